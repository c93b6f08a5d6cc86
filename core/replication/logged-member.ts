// A member with what replication adds to its store: an oplog, once it has one, and the record of retryable writes.

import { startDelay } from "../base/clock.ts";
import { compareTimestamps } from "../base/compare.ts";
import { DatabaseError, fail } from "../base/errors.ts";
import { finishing, type MaybePromise, release } from "../base/pace.ts";
import { type Doc, doc, type Timestamp } from "../base/values.ts";
import type { Context } from "../shard/context.ts";
import type { Dataset } from "../shard/data/dataset.ts";
import type { Steps } from "../shard/job.ts";
import { Member } from "../shard/member.ts";
import type { MemberOptions } from "../shard/member-base.ts";
import type { Envelope, RenameRequest } from "../shard/messages.ts";
import type { MemoryBudget } from "./oplog/budget.ts";
import { type EventBatch, readEvents, type StreamPosition } from "./oplog/events.ts";
import { OPLOG_NS, Oplog } from "./oplog/oplog.ts";
import type { OpTime } from "./oplog/optime.ts";
import { isReplicated, MainRecorder } from "./oplog/recorder.ts";
import type { Subscriber } from "./oplog/subscribers.ts";
import type { MemberAction } from "./set/state.ts";
import type { EventWait, HistoryRequest, SessionHistory, StatementPage } from "./shard.ts";
import { Statements } from "./statements.ts";
import { WriteLock } from "./write-lock.ts";

export interface LoggedMemberOptions extends MemberOptions {
  /** Set for a member in memory. */
  readonly oplogBudget?: MemoryBudget;
  /** Whether `oplogSizeMB` was given, so that the oplog takes no share of the budget. */
  readonly hasOplogSize?: boolean;
}

export interface Log {
  readonly oplog: Oplog;
  readonly recorder: MainRecorder;
}

function refuseReserved(ns: string): void {
  if (/^local\.(oplog\.rs$|replset\.|system\.replset$)/.test(ns)) fail("IllegalOperation", `Replication needs ${ns}`);
}

function* resize(oplog: Oplog, maxBytes: number): Steps<void> {
  oplog.resize(maxBytes);
  while (oplog.trim()) yield;
}

export class LoggedMember extends Member {
  log: Log | undefined;
  readonly statements: Statements;
  /** Readers of the oplog that wait for a majority to have more of it. */
  readonly oplogReaders = new Set<() => void>();

  readonly lock: WriteLock = new WriteLock(this);
  private readonly oplogBudget: MemoryBudget | undefined;
  private readonly hasOplogSize: boolean;
  private retryableWrites = 0;
  /** The snapshot that the request which is starting must read. */
  private snapshot: Dataset | undefined;

  constructor(options: LoggedMemberOptions) {
    super(options);
    this.oplogBudget = options.oplogBudget;
    this.hasOplogSize = options.hasOplogSize === true;
    this.statements = new Statements(this.dataset, this.clock);
    if (!this.dataset.find(OPLOG_NS)) return;
    this.adoptOplog(new Oplog(this.dataset, this.oplogBudget));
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

  override renameCollection(request: RenameRequest): MaybePromise<void> {
    refuseReserved(request.ns);
    if (this.log && isReplicated(request.ns) !== isReplicated(request.to)) {
      fail("IllegalOperation", "Cannot rename collections between a replicated and an unreplicated database");
    }
    return super.renameCollection(request);
  }

  override dropCollection(request: Envelope): MaybePromise<boolean> {
    refuseReserved(request.ns);
    return super.dropCollection(request);
  }

  override close(): Promise<void> {
    this.log?.oplog.close();
    return super.close();
  }

  /** Closes it as a crash of the process would. */
  abandon(): void {
    this.log?.oplog.close();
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
  async act(action: MemberAction & { readonly member?: number }, applying?: Promise<void>): Promise<void> {
    const { lock, dataset } = this;
    if (action.kind === "stopWaiting") return lock.stopWaiting();
    if (action.kind === "resizeOplog") {
      if (lock.count > 0) fail("IllegalOperation", "The member is locked by fsync");
      return this.newJob({}).run(resize(this.requireLog().oplog, action.bytes), dataset.commit);
    }
    if (action.kind === "unlock") {
      lock.unlock();
      if (lock.count === 0 && !this.isSecondary) this.rangeDeleter.resume();
      return;
    }
    if (action.kind === "lock") {
      lock.lock();
      this.rangeDeleter.stop(new DatabaseError("Interrupted", "The member has been locked by fsync"));
      // A lock of one member cannot wait for prepared transactions, which may be waiting for another locked member.
      const commits = action.member === undefined ? this.commits.whenEnded() : this.commits.writeBarrier.wait();
      await Promise.allSettled([...this.runningWrites, applying, commits]);
    }
    await dataset.store.checkpoint().catch((error: unknown) => {
      if (action.kind === "lock" && lock.count > 0) lock.unlock();
      throw error;
    });
  }

  /** Without `isFirst` a new oplog stays empty, for a member that will copy another's. */
  requireLog(isFirst = true): Log {
    if (this.log) return this.log;
    const log = this.adoptOplog(Oplog.create(this.dataset, this.settings.oplogSizeMB * 2 ** 20, this.oplogBudget));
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

  appendOplog(entry: Doc): MaybePromise<void> {
    return this.commitWhenWritable(() => this.log?.recorder.record(entry));
  }

  awaitStagedCommit(): Promise<void> | undefined {
    return this.commits.stages.active && this.commits.writeBarrier.wait();
  }

  /** Without `committed`, a majority has all entries. */
  readEvents(position: StreamPosition, committed?: OpTime): MaybePromise<EventBatch> {
    const { oplog } = this.requireLog();
    const subscriber = this.subscribe(position);
    // A staged commit's entries have times from before now, so the stream must not pass them.
    const staged = this.awaitStagedCommit();
    if (staged !== undefined) return staged.then(() => this.readEvents(position, committed));
    return readEvents(oplog, subscriber, committed ?? oplog.last, this.clusterTime.now());
  }

  awaitEvents(request: EventWait, committed?: OpTime): MaybePromise<void> {
    const { topic } = this.subscribe(request);
    const { after, awaits, awaitMs } = request;
    const isOver =
      awaits === "event" ? topic.mayHaveEventsAfter(after) : !committed || compareTimestamps(committed.ts, after) > 0;
    if (isOver) return;
    return this.newJob(request).run(this.waitIn(awaits === "event" ? topic.waiters : this.oplogReaders, awaitMs));
  }

  subscribe(position: StreamPosition): Subscriber {
    const { oplog } = this.requireLog();
    const former = oplog.subscribers.get(position.stream)?.after;
    const subscriber = oplog.subscribe(position);
    if (former && oplog.archive.hasEventsAfter(former)) this.tidy(() => oplog.archive.sweep());
    return subscriber;
  }

  eventsTrimmedUpTo(): Timestamp {
    const { oplog } = this.requireLog();
    return oplog.archive.reach ?? oplog.completeAfter();
  }

  pauseStream(stream: number): void {
    const subscriber = this.log?.oplog.subscribers.get(stream);
    if (subscriber) subscriber.isIdle = true;
  }

  closeStream(stream: number): void {
    const oplog = this.log?.oplog;
    const subscriber = oplog?.subscribers.get(stream);
    if (!oplog || !subscriber) return;
    oplog.subscribers.remove(subscriber);
    if (oplog.archive.hasEventsAfter(subscriber.after)) this.tidy(() => oplog.archive.sweep());
  }

  /** Frees storage, unless the member must not write. A failure stays in the store, where the next write finds it. */
  tidy(work: () => void): void {
    if (this.isLocked || this.commits.stages.active) return;
    release(() => {
      work();
      this.dataset.commit();
    });
  }

  sessionHistory({ lsid }: HistoryRequest): SessionHistory {
    return this.statements.history(lsid);
  }

  readStatements(from: string): StatementPage {
    return this.statements.page(from);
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
    if (this.hasOplogSize) oplog.leaveBudget();
    this.log = { oplog, recorder: new MainRecorder(this, oplog) };
    this.log.recorder.onPublished = () => release(() => this.newJob({}).run(this.trim(oplog), this.dataset.commit));
    this.log.recorder.term = Math.max(oplog.last.term, 1);
    this.clusterTime.advance(oplog.last.ts);
    this.dataset.observers.add(this.log.recorder);
    return this.log;
  }

  private *trim(oplog: Oplog): Steps<void> {
    while (!this.isLocked && oplog.trim()) yield;
  }

  private *waitIn(waiters: Set<() => void>, awaitMs: number): Steps<void> {
    const delay = startDelay(this.clock, awaitMs);
    waiters.add(delay.wake);
    try {
      yield delay.ended;
    } finally {
      delay.cancel();
      waiters.delete(delay.wake);
    }
  }
}
