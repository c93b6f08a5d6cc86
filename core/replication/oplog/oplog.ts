// A member's `local.oplog.rs`: a capped collection without indexes, whose timestamps rise with its record ids.
import { UUID } from "bson";
import { recordKey, type TreeEntry, type View } from "../../../bindings/view.ts";
import { type Batch, EMPTY_BATCH, joinDocuments } from "../../base/batch.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { type Doc, doc, integer, isDoc, Timestamp } from "../../base/values.ts";
import { type Collection, CollectionLife } from "../../shard/data/collection.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import { compareOpTimes, NO_OPTIME, type OpTime, opTimeOf } from "./optime.ts";

export const OPLOG_NS = "local.oplog.rs";
const OPTIME_FIELDS = new Set(["ts", "t"]);
const AFTER_ALL_RECORDS = "\xff";
const PAGE_ENTRIES = 2048;
/** Once it is over its size, it is cut to this share of it, so that not every write has to delete. */
const TRIMMED_SHARE = 0.99;

export interface OplogPage {
  readonly entries: Batch;
  /** Of the last of them. */
  readonly recordId: number;
  readonly last: OpTime;
}

function recordIdOf({ key }: TreeEntry): number {
  return Buffer.from(key, "latin1").readUIntBE(0, key.length);
}

export function readOpTime(entry: Uint8Array): OpTime {
  return opTimeOf(decode(entry, 0, OPTIME_FIELDS));
}

export class Oplog {
  last = NO_OPTIME;
  /** How much has been appended since it was opened. */
  appendedBytes = 0;
  /** Where the latest pages ended, since most readers go on from there. */
  private bookmarks: OplogPage[] = [];
  private bytes = 0;

  constructor(private readonly dataset: Dataset) {
    this.reload();
  }

  static create(dataset: Dataset, maxBytes: number): Oplog {
    const options = doc({ capped: true, size: integer(maxBytes) });
    const records = dataset.view.createTree("records");
    const life = new CollectionLife();
    dataset.define(undefined, {
      ns: OPLOG_NS,
      uuid: new UUID(),
      options,
      records,
      indexes: [],
      hasStrays: false,
      life,
    });
    return new Oplog(dataset);
  }

  get collection(): Collection {
    return this.dataset.require(OPLOG_NS);
  }

  get first(): OpTime {
    const [entry] = this.dataset.view.readEntries(this.collection.records, "", false, 1);
    return entry ? readOpTime(entry.value) : NO_OPTIME;
  }

  /** Whether old entries have been dropped. */
  get isTrimmed(): boolean {
    const [entry] = this.dataset.view.readEntries(this.collection.records, "", false, 1);
    return entry !== undefined && recordIdOf(entry) > 1;
  }

  /** Reads its state again, after the collection has been cut or replaced. */
  reload(): void {
    const { view } = this.dataset;
    const { records, life } = this.collection;
    const [entry] = view.readEntries(records, AFTER_ALL_RECORDS, true, 1);
    this.last = entry ? readOpTime(entry.value) : NO_OPTIME;
    this.bytes = view.stats(records).valueBytes;
    this.bookmarks = [];
    life.startAfter = (filter, reader) => {
      const from = lowestTimestamp(filter);
      return from ? lastRecordWhere(reader, records, (ts) => compareTimestamps(ts, from) < 0) : 0;
    };
  }

  append(entries: Batch, last: OpTime): void {
    const { table, life, capped } = this.collection;
    table.insert(this.dataset.view, entries.bytes, false);
    this.last = last;
    this.bytes += entries.bytes.length;
    this.appendedBytes += entries.bytes.length;
    life.writes++;
    if (capped && this.bytes > capped.maxBytes) this.trim(capped.maxBytes * TRIMMED_SHARE);
    if (life.waiters.size > 0) for (const wake of life.waiters) wake();
  }

  resize(maxBytes: number): void {
    const { collection } = this;
    this.dataset.define(collection, { ...collection, options: doc({ capped: true, size: integer(maxBytes) }) });
    this.trim(maxBytes);
  }

  /** Undefined if it does not have that entry. */
  recordIdAt(opTime: OpTime): number | undefined {
    const bookmark = this.bookmarks.find(({ last }) => compareOpTimes(last, opTime) === 0);
    if (bookmark) return bookmark.recordId;
    const recordId = this.recordIdUpTo(opTime.ts);
    const entry = recordId === 0 ? undefined : this.collection.table.read(this.dataset.view, recordId);
    return entry && compareOpTimes(readOpTime(entry), opTime) === 0 ? recordId : undefined;
  }

  lastUpTo(limit: Timestamp): OpTime {
    const recordId = this.recordIdUpTo(limit);
    const entry = recordId === 0 ? undefined : this.collection.table.read(this.dataset.view, recordId);
    return entry ? readOpTime(entry) : NO_OPTIME;
  }

  /** Of the last entry that is not after the timestamp, or zero. */
  recordIdUpTo(limit: Timestamp): number {
    const bookmark = this.bookmarks.find(({ last }) => compareTimestamps(last.ts, limit) === 0);
    const { view } = this.dataset;
    return (
      bookmark?.recordId ?? lastRecordWhere(view, this.collection.records, (ts) => compareTimestamps(ts, limit) <= 0)
    );
  }

  /** About a megabyte of the entries after a record, ending before the first that is not `wanted`. */
  readAfter(recordId: number, wanted?: (entry: Buffer) => boolean, maxCount = PAGE_ENTRIES): OplogPage {
    const found = this.dataset.view.readEntries(this.collection.records, recordKey(recordId + 1), false, maxCount);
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
    this.collection.table.delete(this.dataset.view, recordIds);
    this.reload();
  }

  /** The newest entry always stays. */
  private trim(maxBytes: number): void {
    const { view } = this.dataset;
    const { records, table } = this.collection;
    for (let left = view.stats(records).count; this.bytes > maxBytes && left > 1; ) {
      const recordIds: number[] = [];
      for (const entry of view.readEntries(records, "")) {
        if (this.bytes <= maxBytes || left === 1) break;
        recordIds.push(recordIdOf(entry));
        this.bytes -= entry.value.length;
        left--;
      }
      table.delete(view, recordIds);
      this.bookmarks = this.bookmarks.filter(({ recordId }) => recordId > recordIds[recordIds.length - 1]);
    }
  }
}

/** A binary search. `holds` must be true of some first entries, and of no others. */
function lastRecordWhere(view: View, records: number, holds: (ts: Timestamp) => boolean): number {
  let found = 0;
  for (let high = view.stats(records).lastRecordId; found < high; ) {
    const middle = Math.ceil((found + high) / 2);
    const [entry] = view.readEntries(records, recordKey(middle), false, 1);
    if (entry && holds(readOpTime(entry.value).ts)) found = recordIdOf(entry);
    else high = middle - 1;
  }
  return found;
}

/** A timestamp below which the filter matches nothing, if it plainly has one. */
function lowestTimestamp(filter: Doc): Timestamp | undefined {
  const condition = filter.get("ts");
  const bounds = isDoc(condition) ? ["$gt", "$gte", "$eq"].map((name) => condition.get(name)) : [condition];
  const own = bounds.find((bound) => bound instanceof Timestamp);
  const parts = filter.get("$and");
  return own ?? (Array.isArray(parts) ? parts.filter(isDoc).map(lowestTimestamp).find(Boolean) : undefined);
}
