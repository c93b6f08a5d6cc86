// The three changes to documents. Every write comes through here, so that indexes and observers keep in step.
import { type RecordKey, readRecordKey } from "../../../bindings/engine/record-key.ts";
import type { HostKeys, Keying, TakenKey } from "../../../bindings/engine/table.ts";
import { type Batch, cutBatch, splitBatch } from "../../base/batch.ts";
import { collate } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { DatabaseError } from "../../base/errors.ts";
import { encodeKey } from "../../base/keys.ts";
import type { Value } from "../../base/values.ts";
import { MAX_KEY_BYTES, tooManyKeysError } from "../../query/indexes/rows.ts";
import type { Collection, StoredIndex } from "./collection.ts";
import type { Dataset } from "./dataset.ts";
import { duplicateKeyError, HostKeyMaker } from "./index-keys.ts";
import type { Origin, ReplacedDocument } from "./observer.ts";

export interface Insertion {
  /** This many leading documents were inserted. */
  readonly count: number;
  /** This says why the next document was not inserted. Without a refusal, the rest just needs another call. */
  readonly refusal?: DatabaseError | "emptyTimestamp";
}

/** The host's keys take microseconds each, so it makes them for this many documents at a time. */
const HOST_KEYED_DOCUMENTS = 128;
/** A delete that has to read its documents reads about this much at a time. */
const READ_BYTES = 1 << 20;

export const LIMITED_KEYS: Keying = { maxBytes: MAX_KEY_BYTES };
const ANY_KEYS: Keying = {};

/** Inserts some of the documents, at least one unless it is refused. */
export function insertSome(
  dataset: Dataset,
  collection: Collection,
  documents: Batch,
  origin: Origin,
  wantsTimestamps = false,
): Insertion {
  if (dataset.guard) documents = dataset.guard.admitInserts(collection, documents);
  const limit = origin.limitsKeys ? LIMITED_KEYS : ANY_KEYS;
  for (let forAll = false; ; forAll = true) {
    const keyed = forAll || collection.needsHostKeys ? withHostKeys(collection, documents, forAll, limit) : undefined;
    if (keyed?.refusal) return { count: 0, refusal: takenIdError(dataset, collection, documents) ?? keyed.refusal };
    const target = keyed?.maker.recordArrays(dataset) ?? dataset.current(collection);
    const batch = keyed?.documents ?? documents;
    const count = target.table.insert(dataset.view, batch.bytes, wantsTimestamps, keyed ?? limit);
    const obstacle = count < batch.count ? target.table.obstacle : undefined;
    if (count > 0) announceInserts(dataset, target, batch, count, origin);
    if (obstacle === undefined || obstacle === "sliceFull" || (obstacle === "needsHostKeys" && count > 0))
      return { count };
    if (obstacle === "tooManyKeys") return { count, refusal: tooManyKeysError() };
    if (obstacle === "emptyTimestamp") return { count, refusal: obstacle };
    if (obstacle !== "needsHostKeys")
      return { count, refusal: takenKeyError(target, cutBatch(batch, count)[1].bytes, obstacle) };
    collection = target;
  }
}

/**
 * Inserts a slice's worth of documents that should all be accepted, as when a write is replayed, and returns how many.
 * Throws if the first is refused.
 */
export function insertLeading(dataset: Dataset, ns: string, documents: Batch, origin: Origin): number {
  const { count, refusal } = insertSome(dataset, dataset.require(ns), documents, origin);
  if (refusal && count === 0) throw refusal;
  return count;
}

interface Keyed extends Keying {
  readonly maker: HostKeyMaker;
  readonly documents: Batch;
  readonly hostKeys: HostKeys;
  /** This is set if no keys can be made for the very first document. */
  readonly refusal?: DatabaseError;
}

/** Makes the host's keys for as many leading documents as fit in a slice. */
export function withHostKeys(collection: Collection, documents: Batch, forAll: boolean, { maxBytes }: Keying): Keyed {
  const maker = new HostKeyMaker(collection, forAll);
  const keys: HostKeys[number][] = [];
  for (const document of splitBatch(cutBatch(documents, HOST_KEYED_DOCUMENTS)[0])) {
    try {
      keys.push(maker.keysOf(document, maxBytes));
    } catch (error) {
      if (!(error instanceof DatabaseError)) throw error;
      if (keys.length === 0) return { maker, documents, hostKeys: keys, refusal: error };
      break;
    }
    // Once it knows of an array, the engine can probably do the rest.
    if (maker.isFull || (forAll && maker.hasMetNewArrays)) break;
  }
  return { maker, documents: cutBatch(documents, keys.length)[0], hostKeys: keys, maxBytes };
}

function announceInserts(dataset: Dataset, collection: Collection, batch: Batch, count: number, origin: Origin): void {
  const { runtime } = collection;
  runtime.writes++;
  if (runtime.waiters.size > 0) for (const wake of runtime.waiters) wake();
  if (dataset.observers.size === 0) return;
  const keyAt = collection.table.insertedKeys(dataset.view, count);
  const [documents] = cutBatch(batch, count);
  for (const observer of dataset.observers) observer.inserted(collection, documents, keyAt, origin);
}

/** MongoDB tries the `_id` index first, so a duplicate there comes before another index's objection. */
function takenIdError(dataset: Dataset, collection: Collection, { bytes }: Batch): DatabaseError | undefined {
  const key = encodeKey(collate(decode(bytes).get("_id") ?? null, collection.collator));
  if (collection.indexes.length === 0 || recordByIndexKey(dataset, collection.indexes[0], key) === undefined)
    return undefined;
  return takenKeyError(collection, bytes, { indexNumber: 0, key });
}

function takenKeyError(collection: Collection, document: Buffer, { indexNumber, key }: TakenKey): DatabaseError {
  return duplicateKeyError(collection.ns, collection.indexes[indexNumber].definition, decode(document), key);
}

/** Without `reindexes`, the caller knows that no index key changes. */
export function replaceRecord(
  dataset: Dataset,
  collection: Collection,
  change: ReplacedDocument,
  reindexes: boolean,
  origin: Origin,
): void {
  const { recordKey, before, after } = change;
  const limit = origin.limitsKeys ? LIMITED_KEYS : ANY_KEYS;
  let target = collection;
  dataset.guard?.admitReplacement(collection, change);
  for (let forAll = false; ; forAll = true) {
    const maker = reindexes && (forAll || target.needsHostKeys) ? new HostKeyMaker(target, forAll) : undefined;
    const keying = maker ? { ...limit, hostKeys: [maker.keysOf(before), maker.keysOf(after, limit.maxBytes)] } : limit;
    target = maker?.recordArrays(dataset) ?? target;
    if (target.table.replace(dataset.view, recordKey, after, reindexes, keying)) break;
    const { obstacle } = target.table;
    if (obstacle === "tooManyKeys") throw tooManyKeysError();
    if (typeof obstacle !== "string") throw takenKeyError(target, after, obstacle);
  }
  target.runtime.writes++;
  for (const observer of dataset.observers) observer.replaced(target, change, origin);
}

/** Deletes all of the records in one step. Work that can pause calls `deleteSome`. */
export function deleteRecords(
  dataset: Dataset,
  collection: Collection,
  recordKeys: readonly RecordKey[],
  origin: Origin,
): void {
  for (let rest = recordKeys; rest.length > 0; ) rest = rest.slice(deleteSome(dataset, collection, rest, origin));
}

/** Deletes a slice's worth of the leading records, which must exist. Returns how many, which is at least one. */
export function deleteSome(
  dataset: Dataset,
  collection: Collection,
  recordKeys: readonly RecordKey[],
  origin: Origin,
): number {
  const { view, observers } = dataset;
  const { table, needsHostKeys } = collection;
  const documents = observers.size > 0 || dataset.guard ? table.readMany(view, recordKeys, READ_BYTES) : undefined;
  const wanted = documents ? recordKeys.slice(0, documents.count) : recordKeys;
  dataset.guard?.admitDeletes(collection, wanted);
  const count = (needsHostKeys ? 0 : table.delete(view, wanted)) || deleteWithHostKeys(dataset, collection, wanted);
  collection.runtime.writes++;
  if (!documents) return count;
  const [deleted] = cutBatch(documents, count);
  for (const observer of observers) observer.deleted(collection, deleted, wanted.slice(0, count), origin);
  return count;
}

function deleteWithHostKeys({ view }: Dataset, collection: Collection, recordKeys: readonly RecordKey[]): number {
  const { table } = collection;
  const maker = new HostKeyMaker(collection, true);
  const keys: HostKeys[number][] = [];
  for (const document of splitBatch(table.readMany(view, recordKeys.slice(0, HOST_KEYED_DOCUMENTS), READ_BYTES))) {
    keys.push(maker.keysOf(document));
    if (maker.isFull) break;
  }
  return table.delete(view, recordKeys.slice(0, keys.length), keys);
}

/** Returns the record that a unique index has under the key. */
export function recordByIndexKey({ view }: Dataset, index: StoredIndex, key: string): RecordKey | undefined {
  const value = view.get(index.tree, key);
  return value && readRecordKey(value);
}

export function findById(
  dataset: Dataset,
  collection: Collection,
  id: Value,
): { recordKey: RecordKey; bytes: Buffer } | undefined {
  const recordKey = recordByIndexKey(dataset, collection.indexes[0], encodeKey(collate(id, collection.collator)));
  return recordKey === undefined
    ? undefined
    : { recordKey, bytes: collection.table.read(dataset.view, recordKey) as Buffer };
}
