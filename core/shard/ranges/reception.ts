// The recipient's side of a migration.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { type Batch, cutBatch, decodeBatch } from "../../base/batch.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { hasCode } from "../../base/errors.ts";
import type { Value } from "../../base/values.ts";
import { indexEntries } from "../../query/indexes/keys.ts";
import type { Dataset } from "../data/dataset.ts";
import { endOfHolder } from "../data/guard.ts";
import { deleteRecords, findById, insertLeading, recordByIndexKey } from "../data/records.ts";
import type { Steps } from "../job.ts";
import type { RangeChanges, RangeRequest } from "../messages.ts";
import { Range } from "./range-records.ts";

const STEP_DOCUMENTS = 512;
const STEP_BYTES = 1 << 20;

export function* receiveChanges(dataset: Dataset, request: RangeRequest, changes: RangeChanges): Steps<void> {
  // An upsert's older self goes first too, so that the upserts go in as one batch.
  for (let rest of [changes.deletes, changes.upserts]) {
    for (; rest.count > 0; yield) {
      const count = deleteByIds(dataset, request, cutBatch(rest, STEP_DOCUMENTS)[0]);
      rest = cutBatch(rest, count)[1];
    }
  }
  yield* receiveDocuments(dataset, request, changes.upserts);
}

/** Deletes the range's documents that have the `_id` of one of the leading ones. Returns how many those are. */
function deleteByIds(dataset: Dataset, request: RangeRequest, documents: Batch): number {
  const range = new Range(request);
  const collection = dataset.require(request.ns);
  const recordKeys = new Set<RecordKey>();
  let count = 0;
  let bytes = 0;
  for (const document of decodeBatch(documents, ONLY_ID)) {
    const found = findById(dataset, collection, document.get("_id") as Value);
    if (found && range.holds(found.bytes)) recordKeys.add(found.recordKey);
    count++;
    bytes += found?.bytes.length ?? 0;
    if (bytes >= STEP_BYTES) break;
  }
  if (recordKeys.size > 0) deleteRecords(dataset, collection, [...recordKeys], { request, fromMigrate: true });
  return count;
}

export function* receiveDocuments(dataset: Dataset, request: RangeRequest, documents: Batch): Steps<void> {
  for (let rest = documents; rest.count > 0; yield) {
    try {
      rest = cutBatch(rest, insertLeading(dataset, request.ns, rest, { request, fromMigrate: true }))[1];
    } catch (error) {
      if (!hasCode(error, "DuplicateKey") || !deleteConflicting(dataset, request, rest.bytes)) yield endOfHolder(error);
    }
  }
}

/**
 * Deletes the range's documents that share a unique key with this one, and returns false if there are none. Such a
 * document is an older version of this one, or has changed on the donor too and will come again.
 */
function deleteConflicting(dataset: Dataset, request: RangeRequest, bytes: Buffer): boolean {
  const collection = dataset.require(request.ns);
  const range = new Range(request);
  const document = decode(bytes);
  const conflicting = new Set<RecordKey>();
  for (const index of collection.indexes.filter(({ definition }) => definition.unique)) {
    for (const key of indexEntries(index.definition, document).keys) {
      const recordKey = recordByIndexKey(dataset, index, key);
      if (recordKey && range.holds(collection.table.read(dataset.view, recordKey) as Buffer))
        conflicting.add(recordKey);
    }
  }
  if (conflicting.size > 0) deleteRecords(dataset, collection, [...conflicting], { request, fromMigrate: true });
  return conflicting.size > 0;
}
