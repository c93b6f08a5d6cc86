// The events that a member has trimmed from its oplog and still keeps for change streams. It keeps:
//
// - those that an open stream has yet to read, so that only what a stream watches can leave it behind;
// - while the oplog holds a migration's entries, the latest others too, so that a migration costs no token its history.
//
// They are pages in a system tree. A page's key is the time of its last entry, big-endian, and its value is the entries.
// The empty key is there while the archive is in use. It has the time up to which events have been dropped.
import { splitBatch } from "../../base/batch.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { Timestamp } from "../../base/values.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import type { MemoryBudget } from "./budget.ts";
import { readOpTime } from "./optime.ts";
import { ScopeReader } from "./scopes.ts";
import type { Subscriber, Subscribers } from "./subscribers.ts";

export const ARCHIVE_TREE = "archived events";
const FIRST_PAGE = "\0";
const ONLY_COMMIT_TIME = new Set(["commitTimestamp"]);
const MB = 2 ** 20;
/**
 * The archive keeps this much for one stream between two reads, and for all streams. The largest transaction
 * comes on top, since no stream can read a part of it early. In memory, the archives that are in use share the figures.
 */
const LIMITS = {
  files: { betweenReads: 128 * MB, total: 1024 * MB },
  memory: { betweenReads: 64 * MB, total: 256 * MB },
};
const SWEEP_BYTES = 4 * MB;

/** The archive reads this much of its oplog's state. */
export interface OplogState {
  /** The oplog is trimmed to this size. */
  readonly limitBytes: number;
  /** The oplog was configured with this size, which in memory may be more than its limit. */
  readonly maxBytes: number;
  readonly holdsMigration: boolean;
  completeAfter(): Timestamp;
}

function keyOf({ t, i }: Timestamp): string {
  const bytes = Buffer.alloc(8);
  bytes.writeUInt32BE(t, 0);
  bytes.writeUInt32BE(i, 4);
  return bytes.toString("latin1");
}

function timeOf(key: string): Timestamp {
  return new Timestamp(Buffer.from(key, "latin1").readBigUInt64BE());
}

export class EventArchive {
  /** The state is undefined unless the archive is in use. */
  private state: { readonly tree: number; lostUpTo: Timestamp; newest: Timestamp } | undefined;
  private transaction: { readonly time: Timestamp; bytes: number } | undefined;
  private largestTransactionBytes = 0;

  constructor(
    private readonly dataset: Dataset,
    private readonly oplog: OplogState,
    private readonly subscribers: Subscribers,
    private readonly budget: MemoryBudget | undefined,
  ) {
    const tree = dataset.systemTree(ARCHIVE_TREE);
    const stored = tree === undefined ? undefined : dataset.view.get(tree, "");
    if (tree === undefined || !stored) return;
    const lostUpTo = timeOf(stored.toString("latin1"));
    const [last] = dataset.view.readEntries(tree, "\xff".repeat(9), true, 1);
    this.use({ tree, lostUpTo, newest: last.key ? timeOf(last.key) : lostUpTo });
  }

  /** Returns the time after which the archive and the oplog have every event, if the archive is in use. */
  get lostUpTo(): Timestamp | undefined {
    return this.state?.lostUpTo;
  }

  /** Returns the time of the latest event that the archive has kept or dropped, if it is in use. */
  get reach(): Timestamp | undefined {
    const { state } = this;
    return state && (this.hasEventsAfter(state.lostUpTo) ? state.newest : state.lostUpTo);
  }

  hasEventsAfter(time: Timestamp): boolean {
    return this.state !== undefined && compareTimestamps(time, this.state.newest) < 0;
  }

  /** Returns the entries of the first page that ends after the time. */
  pageAfter(time: Timestamp): Buffer[] {
    if (!this.state || !this.hasEventsAfter(time)) return [];
    const [page] = this.dataset.view.readEntries(this.state.tree, `${keyOf(time)}\0`, false, 1);
    return page ? splitBatch({ bytes: page.value, count: 0 }) : [];
  }

  /** Takes what it must of the entries that the oplog is about to drop. */
  offer(entries: readonly Buffer[]): void {
    const keepsAll = this.oplog.holdsMigration;
    const last = readOpTime(entries[entries.length - 1]).ts;
    const kept = keepsAll || this.subscribers.mayNeedUpTo(last) ? this.select(entries, keepsAll) : [];
    if (!this.state && (keepsAll || kept.length > 0)) this.begin(this.oplog.completeAfter());
    if (!this.state) return;
    const page = Buffer.concat(kept);
    if (kept.length > 0) {
      this.state.newest = readOpTime(kept[kept.length - 1]).ts;
      this.dataset.view.put(this.state.tree, keyOf(this.state.newest), page);
    }
    if (!keepsAll) this.noteLoss(last);
    this.sweep(page.length + SWEEP_BYTES);
  }

  /** Drops the oldest pages that it need not keep, or cannot. */
  sweep(maxBytes = SWEEP_BYTES): void {
    const { state, oplog, subscribers } = this;
    if (!state) return;
    if (!oplog.holdsMigration && !subscribers.mayNeedUpTo(state.newest)) return void this.clear();
    const { view } = this.dataset;
    const spareBytes = oplog.holdsMigration ? oplog.limitBytes / 2 : 0;
    let bytes = view.stats(state.tree).valueBytes;
    for (const floor = Math.max(spareBytes, bytes - maxBytes); bytes > floor; ) {
      const [page] = view.readEntries(state.tree, FIRST_PAGE, false, 1);
      if (!page) return;
      const readers = this.readersOf(page.value);
      if (readers.size > 0 && bytes <= this.limit("total") + this.largestTransactionBytes) return;
      for (const reader of readers) subscribers.remove(reader);
      view.remove(state.tree, page.key);
      this.noteLoss(timeOf(page.key));
      bytes -= page.value.length;
    }
  }

  clear(): void {
    if (!this.state) return;
    this.dataset.setSystemTree(ARCHIVE_TREE);
    this.close();
  }

  close(): void {
    if (this.state) this.budget?.archives.add(-1);
    this.state = undefined;
    this.largestTransactionBytes = 0;
  }

  private begin(lostUpTo: Timestamp): void {
    const tree = this.dataset.setSystemTree(ARCHIVE_TREE);
    this.dataset.view.put(tree, "", Buffer.from(keyOf(lostUpTo), "latin1"));
    this.use({ tree, lostUpTo, newest: lostUpTo });
  }

  private use(state: EventArchive["state"]): void {
    this.state = state;
    this.budget?.archives.add(1);
  }

  private noteLoss(upTo: Timestamp): void {
    const { state } = this;
    if (!state || compareTimestamps(upTo, state.lostUpTo) <= 0) return;
    state.lostUpTo = upTo;
    this.dataset.view.put(state.tree, "", Buffer.from(keyOf(upTo), "latin1"));
  }

  private select(entries: readonly Buffer[], keepsAll: boolean): Buffer[] {
    const { subscribers } = this;
    const scopeReader = new ScopeReader();
    return entries.filter((entry) => {
      const scopes = scopeReader.of(entry);
      const readers = subscribers.areWatching(scopes) ? subscribers.needing(scopes, readOpTime(entry).ts) : [];
      if (readers.length > 0) this.charge(readers, entry);
      return readers.length > 0 || (keepsAll && scopes.length > 0);
    });
  }

  /** A stream that has been left unread for too long is forgotten. If it comes back, it finds its history lost. */
  private charge(readers: readonly Subscriber[], entry: Buffer): void {
    this.measureTransaction(entry);
    const { maxBytes } = this.oplog;
    const betweenReads = this.limit("betweenReads");
    for (const reader of readers) {
      const allowance = reader.isIdle ? Math.min(maxBytes, betweenReads) : betweenReads;
      reader.archivedBytes += entry.length;
      if (reader.archivedBytes > allowance + this.largestTransactionBytes) this.subscribers.remove(reader);
    }
  }

  private measureTransaction(entry: Buffer): void {
    const time = decode(entry, 0, ONLY_COMMIT_TIME).get("commitTimestamp") as Timestamp | undefined;
    if (!time) return;
    if (!this.transaction?.time.equals(time)) this.transaction = { time, bytes: 0 };
    this.transaction.bytes += entry.length;
    this.largestTransactionBytes = Math.max(this.largestTransactionBytes, this.transaction.bytes);
  }

  private readersOf(page: Buffer): Set<Subscriber> {
    const { subscribers } = this;
    const scopeReader = new ScopeReader();
    const readers = new Set<Subscriber>();
    for (const entry of subscribers.topics.size > 0 ? splitBatch({ bytes: page, count: 0 }) : []) {
      for (const reader of subscribers.needing(scopeReader.of(entry), readOpTime(entry).ts)) readers.add(reader);
    }
    return readers;
  }

  private limit(kind: keyof typeof LIMITS.files): number {
    return this.budget ? this.budget.archives.shareOf(LIMITS.memory[kind]) : LIMITS.files[kind];
  }
}
