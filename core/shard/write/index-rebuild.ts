// Builds indexes anew in the place of those with their names: for `reIndex`, and for making one unique or not, since
// the entries of a unique index are laid out differently.

import { type IndexEntry, type RecordKey, readIndexEntry } from "../../../bindings/engine/record-key.ts";
import { fail } from "../../base/errors.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import { readIndexSpec } from "../../query/indexes/spec.ts";
import type { Context } from "../context.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Steps } from "../job.ts";
import type { CreateIndexesRequest, CreateIndexesResult } from "../messages.ts";
import { documentIdOf } from "../transactions/keys.ts";
import { addIndexes, IndexBuild } from "./index-build.ts";

const MAX_REPORTED_IDS = 1000;

/** Creates or rebuilds, as the request says, and logs each index that comes of it. */
export function* buildIndexes({ dataset, member }: Context, request: CreateIndexesRequest): Steps<CreateIndexesResult> {
  const former = new Set(dataset.find(request.ns)?.indexes.map(({ runtime }) => runtime));
  const result = yield* request.rebuild ? rebuildIndexes(dataset, request) : addIndexes(dataset, request);
  for (const { runtime, definition } of dataset.require(request.ns).indexes) {
    if (former.has(runtime) || runtime.builtMs !== undefined) continue;
    runtime.builtMs = member.clock.now();
    member.logger.info("INDEX", 20345, "Index build: done building", { namespace: request.ns, index: definition.name });
  }
  return result;
}

function* rebuildIndexes(dataset: Dataset, request: CreateIndexesRequest): Steps<CreateIndexesResult> {
  while (dataset.require(request.ns).runtime.build !== undefined) yield dataset.require(request.ns).runtime.build;
  const definitions = request.specs.map(readIndexSpec);
  const collection = dataset.require(request.ns);
  const former = definitions.map(({ name }) => collection.indexNamed(name));
  for (const [at, index] of former.entries()) {
    if (definitions[at].unique && !index.definition.unique) yield* refuseDuplicates(dataset, collection, index);
  }
  if (request.rebuild !== "dryRun") {
    const built = yield* new IndexBuild(dataset, collection).run(definitions);
    replaceIndexes(dataset, dataset.current(collection), built, request);
  }
  return { before: collection.indexes.length, after: collection.indexes.length, createdCollection: false };
}

/** Observers see a changed index dropped and created, which is how a secondary comes to rebuild it too. */
function replaceIndexes(
  dataset: Dataset,
  collection: Collection,
  built: StoredIndex[],
  request: CreateIndexesRequest,
): void {
  const successorOf = ({ definition }: StoredIndex): StoredIndex | undefined =>
    built.find((index) => index.definition.name === definition.name);
  const kept = collection.indexes.filter((index) => !successorOf(index));
  for (const index of collection.indexes) if (successorOf(index)) dataset.view.dropTree(index.tree);
  if (request.rebuild === "same") {
    dataset.define(collection, {
      ...collection,
      indexes: collection.indexes.map((index) => successorOf(index) ?? index),
    });
    return;
  }
  const without = dataset.define(collection, { ...collection, indexes: kept }, { request });
  dataset.define(without, { ...without, indexes: [...kept, ...built] }, { request });
}

/** An entry of an index that is not unique is its key and then its record's key, so equal keys are neighbours. */
function* refuseDuplicates(dataset: Dataset, collection: Collection, { tree }: StoredIndex): Steps<void> {
  const snapshot = dataset.snapshot();
  const idAt = (recordKey: RecordKey): Value =>
    documentIdOf(dataset.current(collection).table.read(snapshot.view, recordKey) as Buffer) ?? null;
  const groups = new Map<string, Value[]>();
  try {
    let [seen, reported] = [0, 0];
    let previous: IndexEntry | undefined;
    for (const stored of snapshot.view.entries(tree)) {
      const entry = readIndexEntry(stored, false);
      if (entry.key === previous?.key) {
        const ids = groups.get(entry.key) ?? [idAt(previous.recordKey)];
        groups.set(entry.key, ids);
        ids.push(idAt(entry.recordKey));
        if (++reported === MAX_REPORTED_IDS) break;
      }
      previous = entry;
      if (++seen % 1024 === 0) yield;
    }
  } finally {
    snapshot.release();
  }
  if (groups.size === 0) return;
  const violations: Doc[] = Array.from(groups.values(), (ids) => doc({ ids }));
  const message = "Cannot convert the index to unique. Resolve the conflicting documents, then run collMod again.";
  fail("CannotConvertIndexToUnique", message, { info: doc({ violations }) });
}
