// Creating, changing, measuring and compacting collections.
import { UUID } from "bson";
import { compactStore, estimateFreedBytes } from "../../../bindings/engine/compaction.ts";
import { fail } from "../../base/errors.ts";
import type { Binary, Doc } from "../../base/values.ts";
import type { IndexDefinition } from "../../query/indexes/definition.ts";
import { idIndexDefinition, readIndexSpec } from "../../query/indexes/spec.ts";
import type { Steps } from "../job.ts";
import type { Envelope, MeasuredCollection, ModifyRequest, RenameRequest } from "../messages.ts";
import { type Collection, CollectionRuntime, IndexRuntime, type StoredIndex } from "./collection.ts";
import type { Dataset } from "./dataset.ts";
import type { Origin } from "./observer.ts";

export const PROFILE_SUFFIX = ".system.profile";
export const RELOCATION_PREFIX = "system.resharding.";

/** Returns true for a database's `system.profile`, which has no index and is not replicated. */
export function isProfile(ns: string): boolean {
  return ns.endsWith(PROFILE_SUFFIX) && ns.indexOf(".") === ns.length - PROFILE_SUFFIX.length;
}

/** Returns true for the temporary copy that resharding or moving a collection makes. */
export function isRelocationCopy(ns: string): boolean {
  return ns.startsWith(RELOCATION_PREFIX, ns.indexOf(".") + 1);
}

export function emptyIndex(definition: IndexDefinition, tree: number): StoredIndex {
  return { definition, tree, arrayPaths: new Set(), runtime: new IndexRuntime() };
}

export function addCollection(
  dataset: Dataset,
  ns: string,
  origin: Origin,
  options: Doc = new Map(),
  uuid: Binary = new UUID(),
): Collection {
  if (dataset.find(ns)) fail("NamespaceExists", `Collection ${ns} already exists.`);
  dataset.guard?.admitCreation(ns);
  const { view } = dataset;
  const definitions =
    options.has("viewOn") || isProfile(ns) ? [] : [idIndexDefinition(options.get("collation") as Doc | undefined)];
  const records = view.createTree("records");
  const indexes = definitions.map((definition) => emptyIndex(definition, view.createTree("plain")));
  const entry = { ns, uuid, options, records, indexes, hasUntrackedOrphans: false, runtime: new CollectionRuntime() };
  return dataset.define(undefined, entry, origin);
}

/** Returns the collection that a write goes to, and creates it if need be. Throws for a view. */
export function collectionToWrite(dataset: Dataset, ns: string, origin: Origin): Collection {
  const collection = dataset.find(ns) ?? addCollection(dataset, ns, origin);
  if (collection.options.has("viewOn"))
    fail("CommandNotSupportedOnView", `Namespace ${ns} is a view, not a collection`);
  return collection;
}

export function modifyCollection(dataset: Dataset, request: ModifyRequest): void {
  const collection = dataset.require(request.ns);
  const { options = collection.options, index: spec } = request;
  const changed = spec && collection.indexNamed(spec.get("name") as string);
  const indexes = collection.indexes.map((index) => {
    if (!spec || index !== changed) return index;
    const definition = readIndexSpec(spec);
    // The entries of a unique index are laid out differently.
    if (definition.unique !== index.definition.unique) {
      fail("InvalidOptions", `To make ${definition.name} unique or not, drop it and create it again`);
    }
    return { ...index, definition };
  });
  dataset.define(collection, { ...collection, options, indexes }, { request });
}

export function changeNamespace(dataset: Dataset, request: RenameRequest): void {
  const collection = dataset.require(request.ns);
  const target = dataset.find(request.to);
  if (target === collection) fail("IllegalOperation", "Can't rename a collection to itself");
  if (target && !request.dropTarget) fail("NamespaceExists", `target namespace exists: ${request.to}`);
  if (target) dataset.drop(target, { request });
  dataset.define(collection, { ...collection, ns: request.to }, { request });
}

export function removeIndexes(
  dataset: Dataset,
  collection: Collection,
  names: readonly string[],
  origin: Origin,
): void {
  const dropped = new Set(names.map((name) => collection.indexNamed(name)));
  if (dropped.has(collection.indexes[0])) fail("InvalidOptions", "cannot drop _id index");
  for (const { tree } of dropped) dataset.view.dropTree(tree);
  dataset.define(
    collection,
    { ...collection, indexes: collection.indexes.filter((index) => !dropped.has(index)) },
    origin,
  );
}

export function measureCollection({ view }: Dataset, collection: Collection): Omit<MeasuredCollection, "orphanCount"> {
  const { count, valueBytes, storageBytes } = view.stats(collection.records);
  const indexBytes = new Map(
    collection.indexes.map(({ definition, tree }) => [definition.name, view.stats(tree).storageBytes]),
  );
  const indexUses = new Map(
    collection.indexes.map(({ definition, runtime }) => [
      definition.name,
      { count: runtime.uses, sinceMs: runtime.builtMs },
    ]),
  );
  return { count, dataBytes: valueBytes, storageBytes, indexBytes, indexUses, scans: collection.runtime.scans };
}

export interface CompactRequest extends Envelope {
  readonly dryRun?: boolean;
}

/** A store's collections share its files, so the free space of all of them is given back. */
export function* compactCollection(dataset: Dataset, { ns, dryRun }: CompactRequest): Steps<number | undefined> {
  const { store } = dataset;
  const collection = dataset.find(ns);
  if (!collection) return undefined;
  if (dryRun) return estimateFreedBytes(store, collection.records);
  const before = store.fileBytes();
  yield* compactStore(store, [collection.records, ...collection.indexes.map(({ tree }) => tree)]);
  return Math.max(before - store.fileBytes(), 0);
}
