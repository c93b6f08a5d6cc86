// A member with what replication adds to its store: an oplog, once it has one, and the record of retryable writes.

import { EMPTY_BATCH } from "../base/batch.ts";
import { startDelay } from "../base/clock.ts";
import { compareTimestamps } from "../base/compare.ts";
import { DatabaseError, fail } from "../base/errors.ts";
import { finishing, type MaybePromise } from "../base/pace.ts";
import { type Doc, doc, type Timestamp } from "../base/values.ts";
import type { Context } from "../shard/context.ts";
import type { Dataset } from "../shard/data/dataset.ts";
import type { Steps } from "../shard/job.ts";
import { Member } from "../shard/member.ts";
import type { MemberOptions } from "../shard/member-base.ts";
import type { Envelope, RenameRequest } from "../shard/messages.ts";
import { OPLOG_NS, Oplog, readOpTime } from "./oplog/oplog.ts";
import { isReplicated, Recorder } from "./oplog/recorder.ts";
import type { MemberAction } from "./set/state.ts";
import type { HistoryRequest, OplogBatch, OplogRequest, SessionHistory } from "./shard.ts";
import { Statements } from "./statements.ts";
import { WriteLock } from "./write-lock.ts";

export interface Log {
  readonly oplog: Oplog;
  readonly recorder: Recorder;
}

function refuseReserved(ns: string): void {
  if (/^local\.(oplog\.rs$|replset\.|system\.replset$)/.test(ns)) fail("IllegalOperation", `Replication needs ${ns}`);
}

export class LoggedMember extends Member {
  log: Log | undefined;
  readonly statements: Statements;
  /** Readers of the oplog that wait for a majority to have more of it. */
  readonly oplogReaders = new Set<() => void>();

  readonly lock: WriteLock = new WriteLock(this);
  private retryableWrites = 0;
  /** The snapshot that the request which is starting must read. */
  private snapshot: Dataset | undefined;

  constructor(options: MemberOptions) {
    super(options);
    this.statements = new Statements(this.dataset, this.clock);
    if (!this.dataset.find(OPLOG_NS)) return;
    this.adoptOplog(new Oplog(this.dataset));
    this.clusterTime.leap();
  }

  override contextOf(request: Envelope): Context {
    if (request.ns === OPLOG_NS) this.requireLog();
    const context = super.contextOf(request);
    return this.snapshot ? { ...context, dataset: this.snapshot } : context;
  }

  /** The oplog does not say which writes went past the router. */
  override mayHaveOrphans(dataset: Dataset, ns: string): boolean {
    return this.isSecondary || super.mayHaveOrphans(dataset, ns);
  }

  override renameCollection(request: RenameRequest): void {
    refuseReserved(request.ns);
    if (this.log && isReplicated(request.ns) !== isReplicated(request.to)) {
      fail("IllegalOperation", "Cannot rename collections between a replicated and an unreplicated database");
    }
    super.renameCollection(request);
  }

  override dropCollection(request: Envelope): boolean {
    refuseReserved(request.ns);
    return super.dropCollection(request);
  }

  /** Closes it as a crash of the process would. */
  abandon(): void {
    this.stopWork(new DatabaseError("InterruptedAtShutdown", "interrupted at shutdown"));
    this.ownerships.clear();
    this.dataset.store.abandon();
    this.dataset.release();
  }

  /** The requests that `start` makes read the snapshot. */
  reading<T>(snapshot: Dataset, start: () => T): T {
    this.snapshot = snapshot;
    try {
      return start();
    } finally {
      this.snapshot = undefined;
    }
  }

  becomePrimary(term: number): void {
    const { recorder } = this.requireLog();
    recorder.term = term;
    this.isSecondary = false;
    this.dataset.observers.add(recorder);
  }

  /** From now on its oplog gets only the entries that it applies. */
  becomeSecondary(): void {
    this.isSecondary = true;
    this.dataset.observers.delete(this.requireLog().recorder);
    this.dataset.observers.add(this.statements);
  }

  /** Marks the collections that the other has had written past the router. */
  learnOfStrays(other: Member): void {
    for (const { ns, hasStrays } of other.dataset.collections) {
      const own = hasStrays ? this.dataset.find(ns) : undefined;
      if (own && !own.hasStrays) this.dataset.define(own, { ...own, hasStrays });
    }
  }

  /** `applying` is the batch of another member's entries that it is working on. */
  async act(action: MemberAction, applying?: Promise<void>): Promise<void> {
    const { lock, dataset } = this;
    if (action.kind === "stopWaiting") return lock.stopWaiting();
    if (action.kind === "resizeOplog") {
      if (lock.count > 0) fail("IllegalOperation", "The member is locked by fsync");
      this.requireLog().oplog.resize(action.bytes);
      return dataset.commit();
    }
    if (action.kind === "unlock") {
      lock.unlock();
      if (lock.count === 0 && !this.isSecondary) this.rangeDeleter.resume();
      return;
    }
    if (action.kind === "lock") {
      lock.lock();
      this.rangeDeleter.stop(new DatabaseError("Interrupted", "The member has been locked by fsync"));
      await Promise.allSettled([...this.runningWrites, applying]);
    }
    await dataset.store.checkpoint().catch((error: unknown) => {
      if (action.kind === "lock" && lock.count > 0) lock.unlock();
      throw error;
    });
  }

  /** Without `isFirst` a new oplog stays empty, for a member that will copy another's. */
  requireLog(isFirst = true): Log {
    if (this.log) return this.log;
    const log = this.adoptOplog(Oplog.create(this.dataset, this.settings.oplogSizeMB * 2 ** 20));
    // Change streams must know whose history is incomplete.
    const names = Array.from(this.dataset.collections, ({ ns }) => ns.slice(0, ns.indexOf(".")));
    const databases = [...new Set(names)].filter((db) => db !== "local");
    if (isFirst)
      log.recorder.note(doc({ msg: "initiating set", databases: databases.length > 0 ? databases : undefined }));
    this.dataset.commit();
    return log;
  }

  startOplog(): Timestamp {
    return this.requireLog().oplog.last.ts;
  }

  appendOplog(entry: Doc): void {
    this.log?.recorder.record(entry);
    this.dataset.commit();
  }

  /** `committed` gives the last timestamp that a majority has. Without it, that is all of them. */
  readOplog(request: OplogRequest, committed?: () => Timestamp): MaybePromise<OplogBatch> {
    return this.newJob(request).run(this.awaitEntries(request, committed));
  }

  sessionHistory({ lsid }: HistoryRequest): SessionHistory {
    return this.statements.history(lsid);
  }

  /** Only a retryable write is observed for its statements, since any observer makes writes do more. */
  protected override write<T>(request: Envelope, work: (context: Context) => Steps<T>): MaybePromise<T> {
    if (request.stmtId === undefined) return super.write(request, work);
    const { observers } = this.dataset;
    this.retryableWrites++;
    observers.add(this.statements);
    return finishing(
      () => super.write(request, work),
      () => --this.retryableWrites > 0 || this.isSecondary || observers.delete(this.statements),
    );
  }

  private adoptOplog(oplog: Oplog): Log {
    this.log = { oplog, recorder: new Recorder(this, oplog) };
    this.log.recorder.term = Math.max(oplog.last.term, 1);
    this.clusterTime.advance(oplog.last.ts);
    this.dataset.observers.add(this.log.recorder);
    return this.log;
  }

  private *awaitEntries(request: OplogRequest, committed: (() => Timestamp) | undefined): Steps<OplogBatch> {
    const { oplog } = this.requireLog();
    const { awaitMs = 0 } = request;
    const found = this.entriesAfter(oplog, request, committed?.());
    if (found.entries.count > 0 || awaitMs <= 0) return found;
    const waiters = committed ? this.oplogReaders : oplog.collection.life.waiters;
    const delay = startDelay(this.clock, awaitMs);
    waiters.add(delay.wake);
    try {
      yield delay.ended;
    } finally {
      delay.cancel();
      waiters.delete(delay.wake);
    }
    return this.entriesAfter(oplog, request, committed?.());
  }

  private entriesAfter(oplog: Oplog, request: OplogRequest, committed = oplog.last.ts): OplogBatch {
    const { after, maxCount } = request;
    const isAllCommitted = compareTimestamps(committed, oplog.last.ts) >= 0;
    const end = isAllCommitted ? this.clusterTime.now() : committed;
    if (compareTimestamps(after, committed) >= 0) return { entries: EMPTY_BATCH, upTo: end };
    const from = oplog.recordIdUpTo(after);
    if (from === 0 && oplog.isTrimmed) {
      fail("ChangeStreamHistoryLost", "The oplog no longer has the entries that follow the point to resume from");
    }
    const isCommitted = (entry: Buffer): boolean => compareTimestamps(readOpTime(entry).ts, committed) <= 0;
    const { entries, last } = oplog.readAfter(from, isAllCommitted ? undefined : isCommitted, maxCount);
    return { entries, upTo: entries.count === 0 || compareTimestamps(last.ts, committed) >= 0 ? end : last.ts };
  }
}
