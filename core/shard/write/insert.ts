// Inserting a batch: validation, empty timestamps, the caps of a capped collection, and errors by position.

import { type RecordKey, recordKeyIn } from "../../../bindings/engine/record-key.ts";
import { type Batch, cutBatch, decodeBatch, EMPTY_BATCH } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import type { DatabaseError } from "../../base/errors.ts";
import { mustYield } from "../../base/pace.ts";
import { type Doc, Timestamp } from "../../base/values.ts";
import { withinDeadline } from "../../query/slicing.ts";
import type { Context } from "../context.ts";
import { collectionToWrite } from "../data/catalog.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { endOfHolder } from "../data/guard.ts";
import type { Origin } from "../data/observer.ts";
import { deleteSome, type Insertion, insertSome, LIMITED_KEYS, withHostKeys } from "../data/records.ts";
import type { Steps } from "../job.ts";
import type { IndexedError, InsertRequest, InsertResult } from "../messages.ts";
import { findNewDuplicate, passes, reportInvalid, unownedError, validatorOf } from "./validation.ts";

const SLICE_DOCUMENTS = 2048;
const SLICE_BYTES = 1 << 20;
/** After a refusal the next slice is short, and grows again, so that many refusals do not cost quadratic time. */
const SLICE_AFTER_REFUSAL = 4;
/** So many growing pages of deletes outnumber a slice of inserts into a capped collection. */
const ROUNDS_IN_ONE_STEP = 8;

export function* insert(context: Context, request: InsertRequest): Steps<InsertResult> {
  const { dataset } = context;
  const errors: IndexedError[] = [];
  let inserted = 0;
  let sliceCount = SLICE_DOCUMENTS;
  for (let rest = request.documents; rest.count > 0; ) {
    const [slice] = cutBatch(rest, sliceCount, SLICE_BYTES);
    let outcome: ReturnType<typeof insertSlice>;
    try {
      outcome = insertSlice(context, request, slice, inserted + errors.length);
    } catch (error) {
      yield endOfHolder(error);
      continue;
    }
    const { count, refusal } = outcome;
    inserted += count;
    if (refusal) errors.push({ index: inserted + errors.length, error: refusal });
    if (refusal && request.ordered) break;
    sliceCount = refusal ? SLICE_AFTER_REFUSAL : Math.min(Math.max(count * 2, SLICE_AFTER_REFUSAL), SLICE_DOCUMENTS);
    rest = cutBatch(rest, refusal ? count + 1 : count)[1];
    if (outcome.isOverCaps) yield* shrinkToCaps(dataset, request.ns);
    if (rest.count > 0 || dataset.store.backlog !== undefined) yield dataset.store.backlog;
  }
  return { inserted, errors };
}

type Settings = Pick<InsertRequest, "ns" | "bypassValidation" | "keepEmptyTimestamps">;

/** Inserts some leading documents, at least one unless it is refused. */
export function insertSlice(
  context: Context,
  request: Settings,
  slice: Batch,
  position?: number,
): { count: number; refusal?: DatabaseError; isOverCaps?: boolean } {
  const { dataset } = context;
  const origin: Origin = { request, position, limitsKeys: true };
  const collection = collectionToWrite(dataset, request.ns, origin);
  let valid = context.fence ? EMPTY_BATCH : validPrefix(context, collection, request, slice);
  if (valid.count === 0) {
    const refusal = withinDeadline(
      () => context.job.checkInterrupt(),
      () => examine(context, collection, request, decode(slice.bytes)),
    );
    if (refusal) return { count: 0, refusal };
    [valid] = cutBatch(slice, 1);
  }
  let insertion: Insertion = insertSome(dataset, collection, valid, origin, !request.keepEmptyTimestamps);
  if (insertion.refusal === "emptyTimestamp" && insertion.count === 0) {
    insertion = insertSome(dataset, dataset.current(collection), withTimestamps(context, slice), origin);
  }
  const { count, refusal } = insertion;
  if (collection.capped && count > 0) {
    // A refused document is tried again, since its duplicate may just have been dropped.
    return { count, isOverCaps: !keepWithinCaps(dataset, dataset.current(collection), { request: {} }) };
  }
  return { count, refusal: refusal === "emptyTimestamp" ? undefined : refusal };
}

function examine(
  context: Context,
  collection: Collection,
  request: Settings,
  document: Doc,
): DatabaseError | undefined {
  const unowned = context.fence && unownedError(context.fence, request.ns, document);
  if (unowned) return unowned;
  const validator = validatorOf(collection, request.bypassValidation);
  const refusal = validator && !passes(validator, document) ? reportInvalid(context, collection, document) : undefined;
  return refusal ?? findNewDuplicate(context, collection, document);
}

/** The leading documents that need no closer look. */
function validPrefix(
  { job }: Context,
  collection: Collection,
  { bypassValidation }: Settings,
  documents: Batch,
): Batch {
  if (collection.preparedIndexes.length > 0) return EMPTY_BATCH;
  const validator = validatorOf(collection, bypassValidation);
  if (!validator) return documents;
  const isInvalid = (document: Doc): boolean => !passes(validator, document);
  const firstInvalid = withinDeadline(
    () => job.checkInterrupt(),
    () => decodeBatch(documents, validator.fields).findIndex(isInvalid),
  );
  return firstInvalid < 0 ? documents : cutBatch(documents, firstInvalid)[0];
}

/** The first document, with the present time in place of its empty top-level timestamps. */
function withTimestamps({ member }: Context, documents: Batch): Batch {
  const document = decode(documents.bytes);
  for (const [name, value] of document) {
    if (value instanceof Timestamp && value.t === 0 && value.i === 0 && name !== "_id")
      document.set(name, member.clusterTime.next());
  }
  return { bytes: encode(document), count: 1 };
}

/**
 * Deletes the oldest documents, but never the newest. Returns false if the collection is still too large, as after its
 * caps were lowered. It makes room for a slice of inserts in one step, so that no reader sees more than the caps allow.
 */
export function keepWithinCaps(dataset: Dataset, collection: Collection, origin: Origin): boolean {
  const { maxBytes = Infinity, maxCount = Infinity } = collection.capped ?? {};
  for (let round = 0, pageCount = 2; ; round++, pageCount = Math.min(pageCount * 4, SLICE_DOCUMENTS)) {
    let { count, valueBytes } = dataset.view.stats(collection.records);
    const isOver = (): boolean => count > 1 && (count > maxCount || valueBytes > maxBytes);
    if (!isOver()) return true;
    if (round >= ROUNDS_IN_ONE_STEP && mustYield()) return false;
    const recordKeys: RecordKey[] = [];
    for (const { key, value } of dataset.view.readEntries(collection.records, "", false, pageCount)) {
      if (!isOver()) break;
      recordKeys.push(recordKeyIn(key));
      count--;
      valueBytes -= value.length;
    }
    deleteSome(dataset, collection, recordKeys, origin);
  }
}

function* shrinkToCaps(dataset: Dataset, ns: string): Steps<void> {
  for (let isWithin = false; !isWithin; ) {
    yield dataset.store.backlog;
    const collection = dataset.find(ns);
    isWithin = !collection || keepWithinCaps(dataset, collection, { request: {} });
  }
}

/** How many leading documents are sure to insert. */
export function countInsertable(context: Context, request: InsertRequest): number {
  const { dataset } = context;
  const collection = dataset.find(request.ns);
  if (!collection || dataset.guard?.mayHold(request.ns)) return 0;
  const valid = validPrefix(
    context,
    collection,
    request,
    cutBatch(request.documents, 8 * SLICE_DOCUMENTS, 8 * SLICE_BYTES)[0],
  );
  const sure = collection.needsHostKeys ? 0 : collection.table.countInsertable(dataset.view, valid.bytes, LIMITED_KEYS);
  if (sure > 0 || valid.count === 0) return sure;
  const keyed = withHostKeys(collection, valid, true, LIMITED_KEYS);
  return keyed.refusal ? 0 : collection.table.countInsertable(dataset.view, keyed.documents.bytes, keyed);
}
