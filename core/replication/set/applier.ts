// Applies another member's oplog entries. They go into the member's own oplog in the same journal record.
import { nthRecord, treeKeyAfter } from "../../../bindings/engine/record-key.ts";
import type { View } from "../../../bindings/engine/view.ts";
import { joinDocuments } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { fail } from "../../base/errors.ts";
import { mustYield } from "../../base/pace.ts";
import { type Binary, type Doc, doc, firstName } from "../../base/values.ts";
import { applyDiff } from "../../query/update/diff.ts";
import { addCollection, changeNamespace, modifyCollection, removeIndexes } from "../../shard/data/catalog.ts";
import type { Collection } from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import type { Origin } from "../../shard/data/observer.ts";
import { deleteSome, findById, insertLeading, replaceRecord } from "../../shard/data/records.ts";
import type { Steps } from "../../shard/job.ts";
import { addIndexes } from "../../shard/write/index-build.ts";
import {
  changedIdOf,
  changesDocument,
  isOfSameTransaction,
  type OplogEntry,
  readEntry,
  sessionIdOf,
} from "../oplog/entry.ts";
import { readOpTime } from "../oplog/optime.ts";
import { type OplogEnd, StagedOplog } from "../oplog/transactions.ts";
import { noteCleanup } from "./orphan-reads.ts";
import type { Replica } from "./replica.ts";

type Target = NonNullable<ReturnType<typeof findById>>;

export const OWN_WORK: Origin = { request: {} };

const MAX_RUN_ENTRIES = 2048;
const MAX_DELETED_BYTES = 2 ** 20;

/** Applies entries. It pauses only where the data matches the oplog's last entry, and never within a transaction. */
export function applyEntries(replica: Replica, entries: readonly OplogEntry[]): Steps<void> {
  return applyTo(replica.member.dataset, replica.oplog, replica, entries);
}

/** Applies the transaction whose entries follow a record of the source's oplog, on a stage, and then shows it whole. */
export function* applyLargeTransaction(replica: Replica, source: Replica, afterRecordId: number): Steps<void> {
  // The source may trim its oplog or roll it back meanwhile.
  const snapshot = source.member.dataset.snapshot();
  const { records } = source.oplog.collection;
  try {
    const stage = yield* replica.member.commits.stages.build(undefined, function* (stage) {
      const oplog = new StagedOplog(replica.oplog, stage);
      for (const entries of pagesOfTransaction(snapshot.view, records, afterRecordId)) {
        // Reading one large document may have filled the slice already.
        yield;
        yield* applyTo(stage.dataset, oplog, replica, entries);
        yield;
      }
    });
    snapshot.release();
    yield* stage.publish();
  } finally {
    snapshot.release();
  }
}

function* pagesOfTransaction(view: View, records: number, afterRecordId: number): Generator<OplogEntry[]> {
  let first: OplogEntry | undefined;
  const isPastIt = (entry: OplogEntry): boolean => !entry.inLargeTxn || !isOfSameTransaction(first ?? entry, entry);
  for (let from = treeKeyAfter(nthRecord(afterRecordId)); ; ) {
    const page = view.readEntries(records, from);
    const entries = page.map(({ value }) => readEntry(value));
    first ??= entries[0];
    const end = entries.findIndex(isPastIt);
    yield end < 0 ? entries : entries.slice(0, end);
    if (end >= 0 || page.length === 0) return;
    from = `${page[page.length - 1].key}\0`;
  }
}

/** Applies entries to a dataset. On a stage, which no reader sees, it may pause anywhere. */
function* applyTo(dataset: Dataset, oplog: OplogEnd, replica: Replica, entries: readonly OplogEntry[]): Steps<void> {
  const isStaged = dataset !== replica.member.dataset;
  let logged = 0;
  const logUpTo = (end: number): void => {
    if (end === logged) return;
    const applied = entries.slice(logged, end);
    const hasMigration = applied.some((entry) => entry.fromMigrate && changesDocument(entry));
    oplog.append(joinDocuments(applied.map(({ bytes }) => bytes)), readOpTime(entries[end - 1].bytes), hasMigration);
    logged = end;
  };
  for (let at = 0; at < entries.length; ) {
    const entry = entries[at];
    if (entry.op === "c") {
      logUpTo(at);
      yield* applyCommand(dataset, entry, replica.config.buildIndexes);
    }
    at += changesDocument(entry) ? applySome(replica, dataset, entries.slice(at, endOfRun(entries, at))) : 1;
    if (at === entries.length || (!isStaged && isOfSameTransaction(entries[at - 1], entries[at])) || !mustYield())
      continue;
    logUpTo(at);
    yield;
  }
  logUpTo(entries.length);
}

/** Returns the end of the run of inserts, or of deletes, that one call can apply. */
function endOfRun(entries: readonly OplogEntry[], start: number): number {
  const { op, ns, lsid, txnNumber, stmtId, fromMigrate } = entries[start];
  if (op === "u" || (op === "d" && stmtId !== undefined)) return start + 1;
  let end = start + 1;
  for (; end < Math.min(entries.length, start + MAX_RUN_ENTRIES); end++) {
    const next = entries[end];
    const isAlike = next.op === op && next.ns === ns && next.fromMigrate === fromMigrate;
    if (!isAlike || (next.stmtId === undefined) !== (stmtId === undefined)) break;
    if (stmtId !== undefined && (next.txnNumber !== txnNumber || !next.lsid?.equals(lsid as Buffer))) break;
  }
  return end;
}

function originOf(run: readonly OplogEntry[]): Origin {
  const [{ txnNumber, stmtId, needsRetryImage }] = run;
  if (stmtId === undefined) return OWN_WORK;
  const returning = needsRetryImage && (needsRetryImage === "preImage" ? "before" : "after");
  const stmtIds = run.map((entry) => entry.stmtId as number);
  const request = { lsid: sessionIdOf(run[0]), txnNumber, stmtId, stmtIds, returning };
  return { request };
}

/** Applies a slice's worth of the run's leading entries, and returns how many. */
function applySome({ member }: Replica, dataset: Dataset, run: readonly OplogEntry[]): number {
  const [first] = run;
  const origin = originOf(run);
  if (first.op === "i") {
    const documents = joinDocuments(run.map(({ o }) => o));
    return insertLeading(dataset, first.ns, documents, { ...origin, position: 0 });
  }
  const collection = dataset.require(first.ns);
  const targets = leadingTargets(dataset, collection, run);
  if (first.op === "u") {
    const [{ recordKey, bytes: before }] = targets;
    replaceRecord(dataset, collection, { recordKey, before, after: updated(before, first.o) }, true, origin);
    return 1;
  }
  noteCleanup(member, first, targets);
  const recordKeys = targets.map(({ recordKey }) => recordKey);
  return deleteSome(dataset, collection, recordKeys, origin);
}

function leadingTargets(dataset: Dataset, collection: Collection, run: readonly OplogEntry[]): Target[] {
  const targets: Target[] = [];
  for (let bytes = 0; targets.length < run.length && bytes < MAX_DELETED_BYTES; ) {
    const target = findById(dataset, collection, changedIdOf(run[targets.length]));
    targets.push(target ?? fail("NoMatchingDocument", `${collection.ns} lacks a document`));
    bytes += targets[targets.length - 1].bytes.length;
  }
  return targets;
}

/** A whole document starts with `_id`, and a diff with `$v`. */
function updated(before: Buffer, change: Buffer): Buffer {
  if (change[5] !== "$".charCodeAt(0)) return change;
  return encode(applyDiff(decode(before), decode(change).get("diff") as Doc));
}

function* applyCommand(dataset: Dataset, entry: OplogEntry, buildsIndexes: boolean): Steps<void> {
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
      addCollection(dataset, ns, OWN_WORK, fields, whole.get("ui") as Binary);
      return;
    case "drop":
      return dataset.drop(dataset.require(ns), OWN_WORK);
    case "renameCollection":
      return changeNamespace(dataset, { ns: subject, to: fields.get("to") as string, dropTarget: true });
    case "createIndexes":
      // Otherwise it would take the collection's collation.
      if (!fields.has("collation") && dataset.require(ns).collator) fields.set("collation", doc({ locale: "simple" }));
      if (buildsIndexes) yield* addIndexes(dataset, { ns, specs: [fields] });
      return;
    case "dropIndexes":
      if (buildsIndexes) removeIndexes(dataset, dataset.require(ns), [fields.get("index") as string], OWN_WORK);
      return;
    case "collMod": {
      const index = buildsIndexes ? (details.get("indexSpec") as Doc | undefined) : undefined;
      const options = details.get("collectionOptions") as Doc | undefined;
      modifyCollection(dataset, { ns: dataset.require(ns).ns, index, options });
    }
  }
}
