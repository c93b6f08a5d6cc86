// A transaction's writes, and how they are repeated on the main dataset or on a stage of it. They name documents by
// `_id`, since another member may be the one to repeat them.
import { type Batch, cutBatch, splitBatch } from "../../base/batch.ts";
import { fail } from "../../base/errors.ts";
import type { Binary, Doc } from "../../base/values.ts";
import { readIndexSpec } from "../../query/indexes/spec.ts";
import { addCollection, emptyIndex } from "../data/catalog.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Origin, ReplacedDocument, Versions } from "../data/observer.ts";
import { deleteRecords, findById, insertLeading, recordByIndexKey, replaceRecord } from "../data/records.ts";
import type { Steps } from "../job.ts";
import { documentIdOf, idKeyOf } from "./keys.ts";

/**
 * `size` is what it counts for against the limits, in bytes. Of deleted documents it needs only the `_id`s. relay.ts
 * uses `isRelayed`, an insert's cluster `time`, and the kind "event", which changes no data.
 */
export type TransactionChange = { readonly ns: string; readonly size: number; readonly isRelayed?: boolean } & (
  | { readonly kind: "insert" | "delete"; readonly documents: Batch; readonly time?: bigint }
  | ({ readonly kind: "event" } & Versions)
  | ({ readonly kind: "replace" } & Pick<ReplacedDocument, "after" | "diff">)
  | { readonly kind: "create"; readonly uuid: Binary; readonly options: Doc }
  | { readonly kind: "index"; readonly specs: Doc[] }
);

const STEP_DOCUMENTS = 256;
const STEP_BYTES = 256 * 1024;

/** Repeats one change. The transaction's intents make sure that no change is refused. */
export function* applyChange(dataset: Dataset, change: TransactionChange, given: Origin): Steps<void> {
  const origin: Origin = change.isRelayed ? { ...given, relay: "original" } : given;
  // Reading one large change may have filled the slice already.
  if (change.size > STEP_BYTES) yield;
  if (change.kind === "create") addCollection(dataset, change.ns, origin, change.options, change.uuid);
  else if (change.kind === "insert") yield* insertAll(dataset, change.ns, change.documents, origin);
  else applyToCollection(dataset, dataset.require(change.ns), change, origin);
  yield;
}

function applyToCollection(dataset: Dataset, collection: Collection, change: TransactionChange, origin: Origin): void {
  if (change.kind === "replace") {
    const { after, diff } = change;
    const { recordKey, bytes: before } = findById(dataset, collection, documentIdOf(after)) ?? gone(collection);
    replaceRecord(dataset, collection, { recordKey, before, after, diff }, collection.indexes.length > 1, origin);
  } else if (change.kind === "event") {
    for (const observer of dataset.observers) observer.relayed?.(collection, change, origin);
  } else if (change.kind === "index") {
    const added = change.specs.map((spec) => emptyIndex(readIndexSpec(spec), dataset.view.createTree("plain")));
    dataset.define(collection, { ...collection, indexes: [...collection.indexes, ...added] }, origin);
  } else if (change.kind === "delete") {
    // The statement deleted these in one slice too.
    const recordKeys = splitBatch(change.documents).map(
      (document) => recordByIndexKey(dataset, collection.indexes[0], idKeyOf(collection, document)) ?? gone(collection),
    );
    deleteRecords(dataset, collection, recordKeys, origin);
  }
}

function* insertAll(dataset: Dataset, ns: string, documents: Batch, origin: Origin): Steps<void> {
  for (let rest = documents; rest.count > 0; yield) {
    const [slice] = cutBatch(rest, STEP_DOCUMENTS, STEP_BYTES);
    rest = cutBatch(rest, insertLeading(dataset, ns, slice, origin))[1];
  }
}

function gone({ ns }: Collection): never {
  return fail("InternalError", `A document of ${ns} that a transaction holds is gone`);
}
