// Applies another member's oplog entries. They go into the member's own oplog in the same journal record.
import { cutBatch, joinDocuments } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";
import { type Binary, type Doc, doc, firstName } from "../../base/values.ts";
import { applyDiff } from "../../query/update/diff.ts";
import { createCollection, dropIndexes, modifyCollection, renameCollection } from "../../shard/data/catalog.ts";
import type { Collection } from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import type { Origin } from "../../shard/data/observer.ts";
import { deleteRecords, findById, insertSome, replaceRecord } from "../../shard/data/records.ts";
import type { Steps } from "../../shard/job.ts";
import { createIndexes } from "../../shard/write/index-build.ts";
import { changesDocument, type Entry, idOf, sessionOf } from "../oplog/entry.ts";
import { readOpTime } from "../oplog/oplog.ts";
import { noteCleanup } from "./orphan-reads.ts";
import type { Replica } from "./replica.ts";

export const OWN_WORK: Origin = { request: {} };

/** Only an index build makes it pause. */
export function* applyEntries(replica: Replica, entries: readonly Entry[]): Steps<void> {
  const { member, oplog } = replica;
  let logged = 0;
  const logUpTo = (end: number): void => {
    if (end === logged) return;
    const batch = joinDocuments(entries.slice(logged, end).map(({ bytes }) => bytes));
    oplog.append(batch, readOpTime(entries[end - 1].bytes));
    logged = end;
  };
  for (let at = 0; at < entries.length; ) {
    const entry = entries[at];
    const end = changesDocument(entry) ? endOfRun(entries, at) : at + 1;
    if (entry.op === "c") {
      logUpTo(at);
      yield* applyCommand(member.dataset, entry, replica.config.buildIndexes);
    } else if (changesDocument(entry)) applyRun(replica, entries.slice(at, end));
    at = end;
  }
  logUpTo(entries.length);
}

export function insertAll(dataset: Dataset, ns: string, documents: readonly Buffer[], origin: Origin): void {
  for (let rest = joinDocuments(documents); rest.count > 0; ) {
    const position = documents.length - rest.count;
    const { count, refusal } = insertSome(dataset, dataset.require(ns), rest, { ...origin, position });
    if (refusal) throw refusal;
    rest = cutBatch(rest, count)[1];
  }
}

/** Inserts, or deletes, that one call can make. */
function endOfRun(entries: readonly Entry[], start: number): number {
  const { op, ns, lsid, txnNumber, stmtId, fromMigrate } = entries[start];
  if (op === "u" || (op === "d" && stmtId !== undefined)) return start + 1;
  let end = start + 1;
  for (; end < entries.length; end++) {
    const next = entries[end];
    const isAlike = next.op === op && next.ns === ns && next.fromMigrate === fromMigrate;
    if (!isAlike || (next.stmtId === undefined) !== (stmtId === undefined)) break;
    if (stmtId !== undefined && (next.txnNumber !== txnNumber || !next.lsid?.equals(lsid as Buffer))) break;
  }
  return end;
}

function originOf(run: readonly Entry[]): Origin {
  const [{ txnNumber, stmtId, needsRetryImage }] = run;
  if (stmtId === undefined) return OWN_WORK;
  const returning = needsRetryImage && (needsRetryImage === "preImage" ? "before" : "after");
  const stmtIds = run.map((entry) => entry.stmtId as number);
  const request = { lsid: sessionOf(run[0]), txnNumber, stmtId, stmtIds, returning };
  return { request };
}

function applyRun({ member }: Replica, run: readonly Entry[]): void {
  const { dataset } = member;
  const [first] = run;
  const origin = originOf(run);
  if (first.op === "i") {
    insertAll(
      dataset,
      first.ns,
      run.map(({ o }) => o),
      origin,
    );
    return;
  }
  const collection = dataset.require(first.ns);
  const targets = run.map(
    (entry) => findById(dataset, collection, idOf(entry)) ?? fail("NoMatchingDocument", `${first.ns} lacks a document`),
  );
  if (first.op === "u") {
    const [{ recordId, bytes: before }] = targets;
    replaceRecord(dataset, collection, { recordId, before, after: updated(before, first.o) }, true, origin);
    return;
  }
  noteCleanup(member, first, targets);
  deleteRecords(
    dataset,
    collection,
    targets.map(({ recordId }) => recordId),
    origin,
  );
}

/** A whole document starts with `_id`, and a diff with `$v`. */
function updated(before: Buffer, change: Buffer): Buffer {
  if (change[5] !== "$".charCodeAt(0)) return change;
  return encode(applyDiff(decode(before), decode(change).get("diff") as Doc));
}

function* applyCommand(dataset: Dataset, entry: Entry, buildsIndexes: boolean): Steps<void> {
  const whole = decode(entry.bytes);
  const fields = whole.get("o") as Doc;
  const details = (whole.get("o2") ?? new Map()) as Doc;
  const name = firstName(fields) as string;
  const subject = fields.get(name) as string;
  const ns = `${entry.ns.slice(0, entry.ns.indexOf("."))}.${subject}`;
  fields.delete(name);
  switch (name) {
    case "create":
      fields.delete("idIndex");
      createCollection(dataset, ns, OWN_WORK, fields, whole.get("ui") as Binary);
      return;
    case "drop":
      return dataset.drop(dataset.require(ns), OWN_WORK);
    case "renameCollection":
      return renameCollection(dataset, { ns: subject, to: fields.get("to") as string, dropTarget: true });
    case "createIndexes":
      // Otherwise it would take the collection's collation.
      if (!fields.has("collation") && dataset.require(ns).collator) fields.set("collation", doc({ locale: "simple" }));
      if (buildsIndexes) yield* createIndexes(dataset, { ns, specs: [fields] });
      return;
    case "dropIndexes":
      if (buildsIndexes) dropIndexes(dataset, dataset.require(ns), [fields.get("index") as string], OWN_WORK);
      return;
    case "collMod":
      return modify(dataset, dataset.require(ns), details, buildsIndexes);
  }
}

function modify(dataset: Dataset, { ns }: Collection, details: Doc, buildsIndexes: boolean): void {
  const index = buildsIndexes ? (details.get("indexSpec") as Doc | undefined) : undefined;
  modifyCollection(dataset, { ns, index, options: details.get("collectionOptions") as Doc | undefined });
}
