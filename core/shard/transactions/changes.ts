// A transaction's writes, in order, and how they are repeated on the main dataset. They name documents by `_id`,
// since another member may be the one to repeat them.
import { type Batch, cutBatch, splitBatch } from "../../base/batch.ts";
import { fail } from "../../base/errors.ts";
import type { Binary, Doc } from "../../base/values.ts";
import { readIndexSpec } from "../../query/indexes/definition.ts";
import { createCollection, emptyIndex } from "../data/catalog.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Origin, Replacement } from "../data/observer.ts";
import { deleteRecords, findById, insertSome, replaceRecord } from "../data/records.ts";
import { idOf } from "./keys.ts";

export type Change = { readonly ns: string } & (
  | { readonly kind: "insert" | "delete"; readonly documents: Batch }
  | ({ readonly kind: "replace" } & Omit<Replacement, "recordId">)
  | { readonly kind: "create"; readonly uuid: Binary; readonly options: Doc }
  | { readonly kind: "index"; readonly specs: Doc[] }
);

export type DocumentChange = Exclude<Change, { kind: "create" | "index" }>;

export function changesDocuments(change: Change): change is DocumentChange {
  return change.kind !== "create" && change.kind !== "index";
}

/** The transaction's intents make sure that no change is refused. */
export function applyChange(dataset: Dataset, change: Change, origin: Origin): void {
  if (change.kind === "create") {
    createCollection(dataset, change.ns, origin, change.options, change.uuid);
    return;
  }
  const collection = dataset.require(change.ns);
  if (change.kind === "replace") {
    const { before, after, diff } = change;
    const recordId = recordIdOf(dataset, collection, before);
    replaceRecord(dataset, collection, { recordId, before, after, diff }, collection.indexes.length > 1, origin);
  } else if (change.kind === "index") {
    const added = change.specs.map((spec) => emptyIndex(readIndexSpec(spec), dataset.view.createTree("plain")));
    dataset.define(collection, { ...collection, indexes: [...collection.indexes, ...added] }, origin);
  } else if (change.kind === "delete") {
    const recordIds = splitBatch(change.documents).map((document) => recordIdOf(dataset, collection, document));
    deleteRecords(dataset, collection, recordIds, origin);
  } else insertAll(dataset, change.ns, change.documents, origin);
}

function insertAll(dataset: Dataset, ns: string, documents: Batch, origin: Origin): void {
  for (let rest = documents; rest.count > 0; ) {
    const { count, refusal } = insertSome(dataset, dataset.require(ns), rest, origin);
    if (refusal) throw refusal;
    rest = cutBatch(rest, count)[1];
  }
}

function recordIdOf(dataset: Dataset, collection: Collection, document: Buffer): number {
  const found = findById(dataset, collection, idOf(document));
  return found?.recordId ?? fail("InternalError", `A document of ${collection.ns} that a transaction holds is gone`);
}
