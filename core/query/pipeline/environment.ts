// What a running pipeline asks of the cluster around it. Namespaces are whole: "db.collection".

import { type DatabaseError, fail } from "../../base/errors.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { RowSource } from "../rows/rows.ts";
import type { MemorySettings } from "../spill/budget.ts";
import type { Pipeline, Probe } from "./stage.ts";

/** The facts by which `$lookup` chooses its method. A view has those of its collection. */
export interface CollectionSummary {
  /** The count and the size may be estimates. */
  readonly count: number;
  readonly dataBytes: number;
  /** The index specs, as `listIndexes` shows them. */
  readonly indexes: readonly Doc[];
  readonly shardKey?: Doc;
  /** Returns the path in the stored documents by which a filter on this one is served, if a view lets it through. */
  storedPath(path: string): string | undefined;
}

/** A temporary collection with the target's options and indexes, which `$out` fills. */
export interface Replacement {
  /** Throws the first write error. */
  insert(documents: Doc[]): MaybePromise<void>;
  /** Renames it over the target. */
  commit(): MaybePromise<void>;
  /** Drops it. Called after any failure, that of `commit` included. */
  abort(): MaybePromise<void>;
}

/** An update of one document, with no upsert, under the command's collation. */
export interface MergeUpdate {
  readonly filter: Doc;
  readonly update: Doc | Pipeline;
  readonly variables: ReadonlyMap<string, Value> | undefined;
}

/** The collection that `$merge` writes to. */
export interface MergeTarget {
  /** Creates the collection if need be, and gives the first error. If `ordered`, it stops there. */
  insert(documents: Doc[], ordered: boolean): MaybePromise<{ inserted: number; error?: DatabaseError }>;
  /** Returns true if a document matched. Throws a write error. */
  update(request: MergeUpdate): MaybePromise<boolean>;
}

export interface PipelineEnvironment extends MemorySettings {
  /** The database in which stages look for the collections that they name. */
  readonly db: string;
  /** Within the sub-pipeline of a `$lookup`, this keeps the joins of its stages from one run to the next. */
  readonly joins?: Map<object, { close(): void }>;
  /** Throws once the operation is killed or out of time. */
  checkInterrupt(): void;
  /**
   * Runs stages on a collection or a view (a missing one is empty), under the command's collation. `variables` are all
   * that are in scope, the command's among them. With `paths`, the rest of each result may be left out. A list of
   * stages is planned once, however often it is run.
   */
  aggregate(
    ns: string,
    pipeline: Pipeline,
    variables: ReadonlyMap<string, Value> | undefined,
    paths?: readonly string[],
  ): MaybePromise<RowSource>;
  /** Runs the probe for each set of parameters, which lie back to back. Returns undefined if no index serves it. */
  probe(ns: string, probe: Probe, values: readonly Value[]): MaybePromise<RowSource | undefined>;
  summarize(ns: string): MaybePromise<CollectionSummary>;
  /** Refuses a target that is a view, sharded or capped. */
  openReplacement(ns: string): MaybePromise<Replacement>;
  /** Refuses a target that is a view. */
  openMergeTarget(ns: string): MaybePromise<MergeTarget>;
  /** Returns the documents of a first stage that reports the server's state, such as `$collStats` or `$currentOp`. */
  serverState(stageName: string, operand: Doc): MaybePromise<RowSource>;
}

function refuse(): never {
  return fail("IllegalOperation", "This stage reaches beyond one shard's collection, so it must run on the router");
}

/** Returns a shard's environment, which reaches nothing but the pipeline's input. */
export function localEnvironment(
  settings: Pick<PipelineEnvironment, "db" | keyof MemorySettings | "checkInterrupt">,
): PipelineEnvironment {
  return {
    aggregate: refuse,
    probe: refuse,
    summarize: refuse,
    openReplacement: refuse,
    openMergeTarget: refuse,
    serverState: refuse,
    ...settings,
  };
}
