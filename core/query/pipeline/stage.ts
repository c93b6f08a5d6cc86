// The logical tree of a pipeline: a list of stages, each of them plain data. A tree depends on no variable's value, no
// collation and no clock, so it can serve many requests and cross to another thread.
import type { DateTime, Doc, Numeric } from "../../base/values.ts";
import type { AccumulatorCall } from "../accumulator/accumulator.ts";
import type { AccumulatorField } from "../accumulator/operators.ts";
import type { TimeUnit } from "../calendar.ts";
import type { Expression } from "../expression/tree.ts";
import type { Condition } from "../filter/condition.ts";
import type { ProjectionTree } from "../projection/parse.ts";
import type { SortOrder } from "../sort.ts";
import type { CollectionName } from "./options.ts";

export type Pipeline = readonly Stage[];

export type Stage = StageNode & StageLabel;
export type StageOf<Kind extends Stage["kind"]> = Extract<Stage, { kind: Kind }>;

export interface StageLabel {
  /** The stage that the user wrote, such as the `$count` of which this is the `$group`. */
  readonly name: string;
  /** The text that `explain` shows. No analysis reads it. */
  readonly spec: Doc;
}

export type StageNode = Readonly<
  /** Emits the documents for which every clause holds. Only a collection's index can answer a `search`. */
  | { kind: "match"; clauses: readonly Clause[]; search?: "text" | "near" }
  /** Emits all but the first `amount` documents. */
  | { kind: "skip"; amount: number }
  /** Emits the first `amount` documents. */
  | { kind: "limit"; amount: number }
  /** Emits the documents in order. The later stages read at most `limit` of them. */
  | { kind: "sort"; order: SortOrder; limit?: number }
  /** Emits `size` documents, chosen at random. */
  | { kind: "sample"; size: number }
  /** Emits each document with fields kept, dropped or computed. */
  | { kind: "project"; projection: ProjectionTree }
  /** Emits the object that `root` gives for each document. */
  | { kind: "replaceRoot"; root: Expression }
  /** Emits the parts of each document that `verdict` keeps. */
  | { kind: "redact"; verdict: Expression }
  /** Emits each document with the distance and the location that a near search found for it. */
  | { kind: "nearFields"; distancePath?: Path; locationPath?: Path; multiplier: number }
  /** Emits a copy of each document for each element of its array. */
  | { kind: "unwind"; path: Path; indexPath?: Path; preservesEmpty: boolean }
  /** Emits a document for each key. A partial group holds accumulators' states, which the merge phase finishes. */
  | { kind: "group"; phase: GroupPhase; key: Expression; fields: readonly AccumulatorField[]; buckets?: Buckets }
  /** Emits `count` groups of about equal size, each for a range of keys. */
  | { kind: "bucketAuto"; key: Expression; fields: readonly AccumulatorField[]; count: number; granularity?: string }
  /** Emits the documents by partition and in order, each with the results of functions over its neighbours. */
  | ({ kind: "window" } & Windows)
  /** Emits the documents in order, and a new one for each step of the range that none has. */
  | ({ kind: "densify" } & Densify)
  /**
   * Emits one document, with the output of each pipeline under its name. The part for a shard emits one for each result
   * instead, with just that result under its pipeline's name.
   */
  | { kind: "facet"; facets: ReadonlyMap<string, Pipeline>; isPartial?: boolean }
  /** Emits each document with an array of those that join it or, with `unwind`, once for each of them. */
  | ({ kind: "lookup" } & Lookup)
  /** Emits each document with an array of those that a breadth-first search reaches from it. */
  | ({ kind: "graphLookup" } & GraphLookup)
  /** Emits its input, and then the output of `pipeline`. Without a collection, that makes its own documents. */
  | ({ kind: "unionWith"; collection?: CollectionName; pipeline: Pipeline } & ForeignRead)
  /** Emits the objects of a constant array. */
  | { kind: "documents"; list: Expression }
  /** Emits the report on the server that the stage's name stands for, such as `$currentOp`. */
  | { kind: "serverState"; options: Doc }
  /** Marks a change stream, or one that splits its large events. The router takes both off and emits the events. */
  | { kind: "changeStream"; options: Doc }
  /** Emits nothing, and replaces the collection with its input. */
  | { kind: "out"; collection: CollectionName }
  /** Emits nothing, and inserts or updates a document of the collection for each one of its input. */
  | ({ kind: "merge" } & Merge)
>;

/** The parts of a dotted path. */
export type Path = readonly string[];
export type GroupPhase = "whole" | "partial" | "merge";
/** The `let` of a stage, which is evaluated for each document. */
export type Bindings = ReadonlyMap<string, Expression>;

/** One of the conditions of a `$match`, which the optimizer moves separately. `spec` is its text, for `explain`. */
export interface Clause {
  readonly condition: Condition;
  readonly spec: Doc;
  /** A copy of the clause has gone ahead of the stage before it. */
  readonly isCopied?: boolean;
}

/** The constants of a `$bucket`. Their order depends on the collation, so they are checked when it is compiled. */
export interface Buckets {
  readonly boundaries: readonly Expression[];
  readonly fallback?: Expression;
}

interface Windows {
  readonly partitionBy: Expression;
  readonly sortBy?: SortOrder;
  readonly outputs: readonly WindowOutput[];
  /** Whether its input comes by partition and in order already. */
  readonly isSorted?: boolean;
}

export interface WindowOutput {
  readonly path: Path;
  readonly call: AccumulatorCall;
  readonly window?: Window;
}

/** Offsets from the current document, by position or by the sort's value. An absent offset is unbounded. */
export interface Window {
  readonly by: "documents" | "range";
  readonly lower?: Expression;
  readonly upper?: Expression;
  readonly unit?: TimeUnit;
}

export interface Densify {
  readonly path: Path;
  readonly partitionPaths: readonly Path[];
  readonly step: Numeric;
  readonly unit?: TimeUnit;
  readonly bounds: "full" | "partition" | [Numeric | DateTime, Numeric | DateTime];
  /** Whether its input comes in order already. */
  readonly isSorted?: boolean;
}

export interface ForeignRead {
  /** Only these paths of the other collection's documents are needed. Without a list, all are. */
  readonly paths?: readonly string[];
}

/** What the optimizer finds out about a join. */
export interface JoinRead extends ForeignRead {
  /** There is no probe if stages other than a filter come before the join. */
  readonly probe?: Probe;
  /** No variable and no chance has a part in which documents there are to join. */
  readonly isConstant?: boolean;
}

export interface Lookup extends JoinRead {
  /** There is no collection if the sub-pipeline starts with `$documents`. */
  readonly collection?: CollectionName;
  readonly as: Path;
  readonly bindings: Bindings;
  /** The front of the sub-pipeline, which runs once for many documents. */
  readonly shared: Pipeline;
  /** Picks a document's candidates from the output of `shared`: those whose `foreign` fields have its values. */
  readonly on?: { readonly foreign: readonly string[] } & (
    | { readonly local: Path }
    /** Each field must equal its value as in an expression or, with `isList`, be one of its elements. */
    | { readonly values: readonly Expression[]; readonly isList: boolean }
  );
  /** The stages that run on each document's candidates. */
  readonly rest: Pipeline;
  /**
   * What differs for each document: nothing, the values that `rest` reads as it runs, `rest` as it is compiled, or even a
   * first stage that only the collection can run.
   */
  readonly varies: "nothing" | "values" | "rest" | "all";
  /** These do the work of `rest` for many documents in one run, if any stages can. */
  readonly tagged?: TaggedPipeline;
  /** The optimizer has divided the sub-pipeline. Until then it is all in `rest`. */
  readonly isSplit?: boolean;
  readonly unwind?: StageOf<"unwind">;
  /** With `unwind`, these are the top-level fields that later stages read, unless they read all. */
  readonly laterFields?: readonly string[];
}

/** The field in which a row says which document it is a candidate of, and the number's name there. No variable has it. */
export const TAG = { field: "__shardliteTag", owner: "O" };

export interface TaggedPipeline {
  /** After each list of stages, the rows of each document are skipped and limited. */
  readonly parts: readonly { readonly stages: Pipeline; readonly skip: number; readonly limit: number }[];
  /** The variables that the tag must hold. */
  readonly variables: readonly string[];
}

/** One query that a collection runs for each of many keys, through an index. */
export interface Probe {
  /** Each of these paths must equal its part of the key, and the filter must hold too. */
  readonly keyPaths: readonly string[];
  readonly filter: Condition;
  /** Of each key's documents, only the first `limit` in this order are needed. More may come. */
  readonly top?: { readonly sort?: SortOrder; readonly limit: number };
  /** Only these paths of the documents are needed. */
  readonly paths?: readonly string[];
}

export interface GraphLookup extends JoinRead {
  readonly collection: CollectionName;
  readonly as: Path;
  readonly startWith: Expression;
  readonly connectFrom: Path;
  readonly connectTo: string;
  readonly depthPath?: Path;
  readonly maxDepth: number;
  /** A `$match` that the documents found must pass, or nothing. */
  readonly pipeline: Pipeline;
}

export interface Merge {
  readonly collection: CollectionName;
  readonly on?: readonly string[];
  readonly whenMatched: "replace" | "keepExisting" | "merge" | "fail" | Pipeline;
  readonly whenNotMatched: "insert" | "discard" | "fail";
  readonly bindings: Bindings;
}

/** Returns the pipelines directly inside a stage. */
export function subPipelinesOf(stage: Stage): Pipeline[] {
  if (stage.kind === "facet") return [...stage.facets.values()];
  if (stage.kind === "lookup") return [stage.shared, stage.rest];
  if (stage.kind === "merge") return typeof stage.whenMatched === "string" ? [] : [stage.whenMatched];
  return "pipeline" in stage ? [stage.pipeline] : [];
}

/** Returns the stages at every depth, each before those inside it. */
export function allStages(pipeline: Pipeline, found: Stage[] = []): Stage[] {
  for (const stage of pipeline) {
    found.push(stage);
    for (const inner of subPipelinesOf(stage)) allStages(inner, found);
  }
  return found;
}

/** Returns what the `$skip` and `$limit` stages at the front come to, and how many of them there are. */
export function leadingPage(pipeline: Pipeline): { skip: number; limit: number | undefined; length: number } {
  let skip = 0;
  let limit: number | undefined;
  let length = 0;
  for (const stage of pipeline) {
    if (stage.kind === "limit") {
      limit = Math.min(limit ?? stage.amount, stage.amount);
    } else {
      // A limit of zero would mean none to a find, so a skip that leaves nothing stays a stage.
      if (stage.kind !== "skip" || (limit !== undefined && limit <= stage.amount)) break;
      if (limit !== undefined) limit -= stage.amount;
      skip += stage.amount;
    }
    length++;
  }
  return { skip, limit, length };
}

/** Returns how many documents the stages read at most, if a `$limit` at their front says. */
export function demandOf(pipeline: Pipeline): number | undefined {
  const { skip, limit } = leadingPage(pipeline);
  return limit !== undefined && Number.isSafeInteger(skip + limit) ? skip + limit : undefined;
}

/** Returns the text of a `$match`, a `$sort` or a `$project`. */
export function operandOf(stage: StageOf<"match" | "sort" | "project"> | undefined): Doc | undefined {
  return stage?.spec.values().next().value as Doc | undefined;
}
