// A collection as one version of the catalog has it. It never changes: a change to the catalog makes a new one, so a
// snapshot keeps the one that fits its trees.

import type { Engine } from "../../../bindings/engine/engine.ts";
import type { IndexLayout } from "../../../bindings/engine/programs.ts";
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { Table } from "../../../bindings/engine/table.ts";
import type { TreeId, View } from "../../../bindings/engine/view.ts";
import type { Collator } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { type Binary, type Doc, doc, isTruthy, type Numeric, toNumber } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { arrayPathsOf, isOnHost } from "../../query/indexes/keys.ts";
import { readIndexSpec } from "../../query/indexes/spec.ts";
import type { PlannedIndex } from "../../query/plan/plan.ts";
import type { CollectionDescription, IndexFilter } from "../messages.ts";

/** This state stays with an index through all changes to its description. It is not stored. */
export class IndexRuntime {
  /** This counts the queries that have used the index. */
  uses = 0;
  /** The time of the build is undefined if that was before the store opened. */
  builtMs: number | undefined;
}

export interface StoredIndex extends PlannedIndex {
  readonly tree: TreeId;
  readonly runtime: IndexRuntime;
}

/** This state stays with a collection until it is dropped. It is not stored. */
export class CollectionRuntime {
  /** This counter rises with each change to the collection's documents. */
  writes = 0;
  /** This counts the queries that have scanned the collection without an index. */
  scans = 0;
  /** For each query shape, this has the indexes that won the race and the work that they took. */
  readonly plans = new Map<string, { readonly indexNames: string; readonly work: number }>();
  /** The keys are query shapes. */
  readonly indexFilters = new Map<string, IndexFilter>();
  /** The index build that is running. There is one at a time. */
  build: Promise<void> | undefined;
  /** Tailable cursors that are waiting for an insert. */
  readonly waiters = new Set<() => void>();
  /** Only the oplog has this. It returns a record up to which the filter matches nothing, if there is one. */
  startAfter: ((filter: Condition, view: View) => RecordKey | undefined) | undefined;
}

/** The part of a collection that its catalog entry determines. */
export type CollectionEntry = Pick<
  Collection,
  "ns" | "uuid" | "options" | "records" | "indexes" | "hasUntrackedOrphans" | "runtime"
>;

export class Collection {
  readonly ns: string;
  readonly uuid: Binary;
  readonly options: Doc;
  readonly records: TreeId;
  /** The `_id` index comes first. */
  readonly indexes: readonly StoredIndex[];
  /**
   * This is true if the collection may have orphans that no range deletion names, from writes that went past the router.
   * Such writes are now kept to what the shard owns, so only a collection that release 0.1.0 stored can have it set.
   */
  readonly hasUntrackedOrphans: boolean;
  readonly runtime: CollectionRuntime;
  readonly collator: Collator | undefined;
  readonly capped: { readonly maxBytes: number; readonly maxCount: number } | undefined;
  /** Whether the oplog has each document as it was before a change. */
  readonly keepsImages: boolean;
  readonly table: Table;
  /** This is true if the host makes the keys of any of the indexes. */
  readonly needsHostKeys: boolean;
  /** The indexes with `prepareUnique`. */
  readonly preparedIndexes: readonly StoredIndex[];

  constructor(engine: Engine, entry: CollectionEntry) {
    this.ns = entry.ns;
    this.uuid = entry.uuid;
    this.options = entry.options;
    this.records = entry.records;
    this.indexes = entry.indexes;
    this.hasUntrackedOrphans = entry.hasUntrackedOrphans;
    this.runtime = entry.runtime;
    this.collator = makeCollator(entry.options.get("collation") as Doc | undefined);
    const limit = (name: string): number => toNumber((entry.options.get(name) ?? 0) as Numeric) || Infinity;
    this.capped = isTruthy(entry.options.get("capped"))
      ? { maxBytes: limit("size"), maxCount: limit("max") }
      : undefined;
    this.keepsImages = entry.options.has("changeStreamPreAndPostImages");
    this.table = new Table(engine, entry.records, entry.indexes.map(indexLayoutOf));
    this.preparedIndexes = entry.indexes.filter(({ definition }) => definition.spec.has("prepareUnique"));
    this.needsHostKeys = entry.indexes.some(({ definition }) => isOnHost(definition));
  }

  indexNamed(name: string): StoredIndex {
    const index = this.indexes.find(({ definition }) => definition.name === name);
    return index ?? fail("IndexNotFound", `index not found with name [${name}]`);
  }

  info(): CollectionDescription {
    const withArrays = this.indexes.filter(({ arrayPaths }) => arrayPaths.size > 0);
    return {
      ns: this.ns,
      uuid: this.uuid,
      options: this.options,
      indexes: this.indexes.map(({ definition }) => definition.spec),
      arrayPaths: new Map(withArrays.map(({ definition, arrayPaths }) => [definition.name, [...arrayPaths]])),
    };
  }
}

export function indexLayoutOf({ definition, tree, arrayPaths }: StoredIndex): IndexLayout {
  const fields = definition.fields.map(({ path, parts, descending, hashed }) => {
    let arrayDepths = 0;
    for (let depth = 0; depth < Math.min(parts.length, 32); depth++) {
      if (arrayPaths.has(parts.slice(0, depth + 1).join("."))) arrayDepths |= 1 << depth;
    }
    return { path, descending, hashed, arrayDepths };
  });
  return { tree, unique: definition.unique, sparse: definition.sparse, onHost: isOnHost(definition), fields };
}

/** Returns the entry as the catalog's tree has it. */
export function storedForm(entry: CollectionEntry): Doc {
  const { ns, uuid, options, records } = entry;
  const indexes = entry.indexes.map(({ definition, tree, arrayPaths }) => ({
    spec: definition.spec,
    tree,
    arrayPaths: [...arrayPaths],
  }));
  return doc({ ns, uuid, options, records, indexes, hasStrays: entry.hasUntrackedOrphans });
}

export function readStoredForm(stored: Doc): CollectionEntry {
  return {
    ns: stored.get("ns") as string,
    uuid: stored.get("uuid") as Binary,
    options: stored.get("options") as Doc,
    records: stored.get("records") as TreeId,
    indexes: (stored.get("indexes") as Doc[]).map((index) => ({
      definition: readIndexSpec(index.get("spec") as Doc),
      tree: index.get("tree") as TreeId,
      arrayPaths: arrayPathsOf(index.get("arrayPaths") as string[]),
      runtime: new IndexRuntime(),
    })),
    hasUntrackedOrphans: stored.get("hasStrays") === true,
    runtime: new CollectionRuntime(),
  };
}
