// A member's `local.oplog.rs`: a capped collection without indexes, whose timestamps rise with its record ids.

import { UUID } from "bson";
import { nthRecord, recordKeyIn, recordNumber, treeKeyAfter, treeKeyOf } from "../../../bindings/engine/record-key.ts";
import type { TreeEntry, View } from "../../../bindings/engine/view.ts";
import { type Batch, EMPTY_BATCH, joinDocuments } from "../../base/batch.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { assert } from "../../base/errors.ts";
import { doc, integer, Timestamp } from "../../base/values.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { conjunctsOf } from "../../query/plan/predicates.ts";
import { type Collection, CollectionRuntime } from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import { EventArchive } from "./archive.ts";
import { type MemoryBudget, OplogShare } from "./budget.ts";
import { databasesBefore } from "./entry.ts";
import { compareOpTimes, NO_OPTIME, type OpTime, readOpTime } from "./optime.ts";
import type { Scopes } from "./scopes.ts";
import { type StreamPosition, type Subscriber, Subscribers } from "./subscribers.ts";

export const OPLOG_NS = "local.oplog.rs";
const AFTER_ALL_RECORDS = "\xff";
const PAGE_ENTRIES = 2048;
/** An oplog that is over its size is cut to this share of it, so that not every write has to delete. */
const TRIMMED_SHARE = 0.99;
/** One step of trimming drops this much, and twice what has just been appended. */
const TRIM_STEP_BYTES = 2 * 2 ** 20;
/** An oplog may outgrow its size by this much for members that have yet to apply its entries. */
const MAX_HELD_BYTES = 2 ** 30;

export interface OplogPage {
  readonly entries: Batch;
  /** These are the record id and the optime of the page's last entry. */
  readonly recordId: number;
  readonly last: OpTime;
}

/** The oplog only appends, so an entry's record id is its position: the first is 1, and each next one is 1 more. */
function recordIdOf({ key }: TreeEntry): number {
  return recordNumber(recordKeyIn(key));
}

export class Oplog {
  last = NO_OPTIME;
  bytes = 0;
  /** This much has been appended since the oplog was opened. */
  appendedBytes = 0;
  /** The records up to this one have been dropped. */
  trimmedUpTo = 0;
  /** Gives the oldest record that another member still needs. */
  oldestNeeded: () => number = () => Number.POSITIVE_INFINITY;
  readonly subscribers = new Subscribers();
  readonly archive: EventArchive;
  /** The ends of the latest pages are remembered, since most readers go on from there. */
  private bookmarks: OplogPage[] = [];
  private share: OplogShare | undefined;
  private lastRecordId = 0;
  private lastMigratedRecordId = 0;

  /** An oplog in memory takes a share of the budget, until it is given a size of its own. */
  constructor(
    private readonly dataset: Dataset,
    budget: MemoryBudget | undefined,
  ) {
    this.archive = new EventArchive(dataset, this, this.subscribers, budget);
    this.share = budget && new OplogShare(budget);
    this.reload();
    // The archive may have been kept for a migration.
    if (this.archive.lostUpTo) this.lastMigratedRecordId = this.lastRecordId;
  }

  static create(dataset: Dataset, maxBytes: number, budget: MemoryBudget | undefined): Oplog {
    const options = doc({ capped: true, size: integer(maxBytes) });
    const records = dataset.view.createTree("records");
    const runtime = new CollectionRuntime();
    dataset.define(undefined, {
      ns: OPLOG_NS,
      uuid: new UUID(),
      options,
      records,
      indexes: [],
      hasUntrackedOrphans: false,
      runtime,
    });
    const oplog = new Oplog(dataset, budget);
    oplog.archive.clear();
    return oplog;
  }

  get collection(): Collection {
    return this.dataset.require(OPLOG_NS);
  }

  get first(): OpTime {
    const [entry] = this.entriesAfter(0, 1);
    return entry ? readOpTime(entry) : NO_OPTIME;
  }

  get isTrimmed(): boolean {
    return this.trimmedUpTo > 0;
  }

  get maxBytes(): number {
    return this.collection.capped?.maxBytes ?? Number.POSITIVE_INFINITY;
  }

  get limitBytes(): number {
    return this.share ? Math.min(this.maxBytes, this.share.limitBytes) : this.maxBytes;
  }

  get holdsMigration(): boolean {
    return this.lastMigratedRecordId > this.trimmedUpTo;
  }

  /** Reads its state again, after the collection has been cut or replaced. */
  reload(): void {
    const { view } = this.dataset;
    const { records, runtime } = this.collection;
    const [first] = view.readEntries(records, "", false, 1);
    const [last] = view.readEntries(records, AFTER_ALL_RECORDS, true, 1);
    const { valueBytes, lastRecordId } = view.stats(records);
    this.last = last ? readOpTime(last.value) : NO_OPTIME;
    this.bytes = valueBytes;
    this.trimmedUpTo = first ? recordIdOf(first) - 1 : 0;
    this.lastRecordId = lastRecordId;
    this.lastMigratedRecordId = Math.min(this.lastMigratedRecordId, lastRecordId);
    this.bookmarks = [];
    this.subscribers.clear();
    runtime.startAfter = (filter, reader) => {
      const from = lowestTimestamp(filter);
      return from && nthRecord(lastRecordWhere(reader, records, (ts) => compareTimestamps(ts, from) < 0));
    };
  }

  /** Appends entries. The member's own come with `scopes`, the change streams that each of them is an event for. */
  append(entries: Batch, last: OpTime, hasMigration: boolean, scopes?: Scopes): void {
    const { bytes, count } = entries;
    this.assertFollows(last);
    const inserted = this.collection.table.insert(this.dataset.view, bytes, false);
    assert(inserted === count, "the oplog takes a whole batch");
    if (!scopes) this.subscribers.unindexedUpTo = last.ts;
    else if (this.subscribers.topics.size > 0) this.announce(readOpTime(bytes).ts, count, last, scopes);
    this.advance(count, bytes.length, last);
    if (hasMigration) this.lastMigratedRecordId = this.lastRecordId;
    this.trim(2 * bytes.length + TRIM_STEP_BYTES);
  }

  /** Takes note of the entries that a stage has brought. `scopes` are those of any of them. It does not trim. */
  notePublished(
    { first, count, bytes }: { first: Timestamp; count: number; bytes: number },
    last: OpTime,
    scopes?: Scopes,
  ): void {
    this.assertFollows(last);
    if (scopes) this.announce(first, count, last, scopes);
    else this.subscribers.unindexedUpTo = last.ts;
    this.advance(count, bytes, last);
  }

  /** Drops up to about `maxBytes` if the oplog is over its size. Returns whether it dropped anything. */
  trim(maxBytes = TRIM_STEP_BYTES): boolean {
    const { limitBytes, bytes } = this;
    this.share?.noteSize(bytes);
    if (bytes <= limitBytes) return false;
    const floor = Math.max(limitBytes * TRIMMED_SHARE, bytes - maxBytes);
    const needed = bytes > limitBytes + MAX_HELD_BYTES ? Number.POSITIVE_INFINITY : this.oldestNeeded();
    while (this.bytes > floor && this.trimmedUpTo + 1 < needed && this.dropPage(floor, needed));
    this.share?.noteSize(this.bytes);
    return this.bytes < bytes;
  }

  /** Sets the oplog's size. The caller trims it afterwards. */
  resize(maxBytes: number): void {
    const { collection } = this;
    this.dataset.define(collection, { ...collection, options: doc({ capped: true, size: integer(maxBytes) }) });
    this.leaveBudget();
  }

  leaveBudget(): void {
    this.share?.release();
    this.share = undefined;
  }

  /** Returns the time after which the oplog has every event. Earlier ones were trimmed, or came before it began. */
  completeAfter(): Timestamp {
    const [first] = this.entriesAfter(0, 1);
    return first && databasesBefore(first).length > 0 ? readOpTime(first).ts : this.startTime();
  }

  close(): void {
    this.leaveBudget();
    this.archive.close();
  }

  /** Notes how far a change stream has read. It has no need of earlier events from now on. */
  subscribe({ stream, scope, after }: StreamPosition): Subscriber {
    const { subscribers, archive } = this;
    const subscriber =
      subscribers.get(stream) ?? subscribers.add(stream, scope, archive.lostUpTo ?? this.startTime(), this.last.ts);
    subscriber.after = after;
    subscriber.archivedBytes = 0;
    subscriber.isIdle = false;
    return subscriber;
  }

  /** Returns about a megabyte of the entries after a record. */
  entriesAfter(recordId: number, maxCount: number): Buffer[] {
    return this.recordsAfter(recordId, maxCount).map(({ value }) => value);
  }

  /** Returns the record id of the entry with that optime, or undefined if the oplog lacks it. */
  recordIdAt(opTime: OpTime): number | undefined {
    const bookmark = this.bookmarks.find(({ last }) => compareOpTimes(last, opTime) === 0);
    if (bookmark) return bookmark.recordId;
    const recordId = this.recordIdUpTo(opTime.ts);
    const entry = recordId === 0 ? undefined : this.collection.table.read(this.dataset.view, nthRecord(recordId));
    return entry && compareOpTimes(readOpTime(entry), opTime) === 0 ? recordId : undefined;
  }

  lastUpTo(limit: Timestamp): OpTime {
    const recordId = this.recordIdUpTo(limit);
    const entry = recordId === 0 ? undefined : this.collection.table.read(this.dataset.view, nthRecord(recordId));
    return entry ? readOpTime(entry) : NO_OPTIME;
  }

  /** Returns the record id of the last entry that is not after the timestamp, or zero. */
  recordIdUpTo(limit: Timestamp): number {
    const bookmark = this.bookmarks.find(({ last }) => compareTimestamps(last.ts, limit) === 0);
    const { view } = this.dataset;
    return (
      bookmark?.recordId ?? lastRecordWhere(view, this.collection.records, (ts) => compareTimestamps(ts, limit) <= 0)
    );
  }

  /** Returns about a megabyte of the entries after a record, ending before the first that is not `wanted`. */
  readAfter(recordId: number, wanted?: (entry: Buffer) => boolean): OplogPage {
    const found = this.recordsAfter(recordId, PAGE_ENTRIES);
    const end = wanted ? found.findIndex(({ value }) => !wanted(value)) : -1;
    if (end >= 0) found.length = end;
    const final = found.at(-1);
    if (!final) return { entries: EMPTY_BATCH, recordId, last: NO_OPTIME };
    const place = { recordId: recordIdOf(final), last: readOpTime(final.value) };
    this.bookmarks = [{ ...place, entries: EMPTY_BATCH }, ...this.bookmarks.slice(0, 3)];
    return { ...place, entries: joinDocuments(found.map(({ value }) => value)) };
  }

  *newestFirst(): Generator<{ recordId: number; entry: Buffer }> {
    for (let before = AFTER_ALL_RECORDS; ; ) {
      const page = this.dataset.view.readEntries(this.collection.records, before, true);
      if (page.length === 0) return;
      for (const each of page) yield { recordId: recordIdOf(each), entry: each.value };
      before = page[page.length - 1].key;
    }
  }

  remove(recordIds: readonly number[]): void {
    this.collection.table.delete(this.dataset.view, recordIds.map(nthRecord));
    this.reload();
  }

  private recordsAfter(recordId: number, maxCount: number): TreeEntry[] {
    return this.dataset.view.readEntries(this.collection.records, treeKeyAfter(nthRecord(recordId)), false, maxCount);
  }

  /** Searches by time, replication and rollback all rely on this order. */
  private assertFollows({ ts, term }: OpTime): void {
    assert(term >= this.last.term && compareTimestamps(ts, this.last.ts) > 0, "an oplog's terms and times only rise");
  }

  private advance(count: number, bytes: number, last: OpTime): void {
    const { runtime } = this.collection;
    this.last = last;
    this.lastRecordId += count;
    this.bytes += bytes;
    this.appendedBytes += bytes;
    runtime.writes++;
    if (runtime.waiters.size > 0) for (const wake of runtime.waiters) wake();
  }

  private announce(first: Timestamp, count: number, last: OpTime, scopes: Scopes): void {
    for (const scope of scopes) {
      const topic = this.subscribers.topics.get(scope);
      topic?.add({ afterRecordId: this.lastRecordId, count, first, last: last.ts });
    }
  }

  /** A stream that starts before this time may miss a trimmed event. */
  private startTime(): Timestamp {
    return this.isTrimmed ? this.first.ts : NO_OPTIME.ts;
  }

  /** Drops some of the oldest entries, but not the newest. Returns whether there were any to drop. */
  private dropPage(floorBytes: number, neededRecordId: number): boolean {
    const { view } = this.dataset;
    const { records, table } = this.collection;
    const recordIds: number[] = [];
    const entries: Buffer[] = [];
    let { bytes } = this;
    for (const entry of view.readEntries(records, "")) {
      const recordId = recordIdOf(entry);
      if (bytes <= floorBytes || bytes === entry.value.length || recordId >= neededRecordId) break;
      recordIds.push(recordId);
      entries.push(entry.value);
      bytes -= entry.value.length;
    }
    if (entries.length === 0) return false;
    this.archive.offer(entries);
    table.delete(view, recordIds.map(nthRecord));
    this.bytes = bytes;
    this.trimmedUpTo = recordIds[recordIds.length - 1];
    this.bookmarks = this.bookmarks.filter(({ recordId }) => recordId > this.trimmedUpTo);
    return true;
  }
}

/** Returns the last record for which `holds` is true, by binary search. It must hold for a prefix of the entries. */
function lastRecordWhere(view: View, records: number, holds: (ts: Timestamp) => boolean): number {
  let found = 0;
  for (let high = view.stats(records).lastRecordId; found < high; ) {
    const middle = Math.ceil((found + high) / 2);
    const [entry] = view.readEntries(records, treeKeyOf(nthRecord(middle)), false, 1);
    if (entry && holds(readOpTime(entry.value).ts)) found = recordIdOf(entry);
    else high = middle - 1;
  }
  return found;
}

/** Returns a timestamp below which the filter matches nothing, if it plainly has one. */
function lowestTimestamp(filter: Condition): Timestamp | undefined {
  for (const clause of conjunctsOf(filter)) {
    if (clause.kind !== "compare" || clause.path !== "ts" || clause.operator.startsWith("$lt")) continue;
    if (clause.value instanceof Timestamp) return clause.value;
  }
  return undefined;
}
