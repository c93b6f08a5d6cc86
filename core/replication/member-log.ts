// What replication adds to a member's store: an oplog, once it has one, and the record of retryable writes.

import { startDelay } from "../base/clock.ts";
import { compareTimestamps } from "../base/compare.ts";
import { type MaybePromise, release } from "../base/pace.ts";
import { doc } from "../base/values.ts";
import type { Steps } from "../shard/job.ts";
import type { Member } from "../shard/member.ts";
import type { MemoryBudget } from "./oplog/budget.ts";
import { type EventBatch, readEvents } from "./oplog/events.ts";
import { OPLOG_NS, Oplog } from "./oplog/oplog.ts";
import { NO_OPTIME, type OpTime } from "./oplog/optime.ts";
import { MainRecorder } from "./oplog/recorder.ts";
import type { StreamPosition, Subscriber } from "./oplog/subscribers.ts";
import type { EventWait } from "./shard.ts";
import { Statements } from "./statements.ts";

export interface OplogOptions {
  /** Only a member in memory has a budget. */
  readonly oplogBudget?: MemoryBudget;
  /** An oplog whose `oplogSizeMB` was given takes no share of the budget. */
  readonly hasOplogSize?: boolean;
}

interface Started {
  readonly oplog: Oplog;
  readonly recorder: MainRecorder;
}

export class MemberLog {
  started: Started | undefined;
  readonly statements: Statements;
  /** These readers wait for a majority to have more of the oplog. */
  readonly readers = new Set<() => void>();
  private retryableWrites = 0;

  constructor(
    private readonly member: Member,
    private readonly options: OplogOptions,
  ) {
    this.statements = new Statements(member.dataset, member.clock);
    if (!member.dataset.find(OPLOG_NS)) return;
    this.adopt(new Oplog(member.dataset, options.oplogBudget));
    member.clusterTime.leap();
  }

  get last(): OpTime {
    return this.started?.oplog.last ?? NO_OPTIME;
  }

  /** Starts the oplog if need be. Without `isFirst` a new one stays empty, for a member that will copy another's. */
  require(isFirst = true): Started {
    if (this.started) return this.started;
    const { dataset, settings } = this.member;
    const started = this.adopt(Oplog.create(dataset, settings.oplogSizeMB * 2 ** 20, this.options.oplogBudget));
    // Change streams must know whose history is incomplete.
    const names = Array.from(dataset.collections, ({ ns }) => ns.slice(0, ns.indexOf(".")));
    const databases = [...new Set(names)].filter((db) => db !== "local");
    if (isFirst)
      started.recorder.note(doc({ msg: "initiating set", databases: databases.length > 0 ? databases : undefined }));
    dataset.commit();
    return started;
  }

  becomePrimary(term: number): void {
    const { recorder } = this.require();
    recorder.term = term;
    this.member.isSecondary = false;
    this.member.dataset.observers.add(recorder);
  }

  /** From now on the oplog gets only the entries that the member applies. */
  becomeSecondary(): void {
    const { observers } = this.member.dataset;
    this.member.isSecondary = true;
    observers.delete(this.require().recorder);
    observers.add(this.statements);
  }

  /** A primary records statements only while a retryable write runs, since any observer makes writes do more. */
  beginRetryableWrite(): void {
    this.retryableWrites++;
    this.member.dataset.observers.add(this.statements);
  }

  readonly endRetryableWrite = (): void => {
    if (--this.retryableWrites === 0 && !this.member.isSecondary) this.member.dataset.observers.delete(this.statements);
  };

  resize(maxBytes: number): MaybePromise<void> {
    const { oplog } = this.require();
    function* steps(): Steps<void> {
      oplog.resize(maxBytes);
      while (oplog.trim()) yield;
    }
    return this.member.newJob({}).run(steps(), this.member.dataset.commit);
  }

  /** Reads a stream's next events. Without `committed`, all entries count as committed. */
  readEvents(position: StreamPosition, committed?: OpTime): MaybePromise<EventBatch> {
    const { oplog } = this.require();
    const subscriber = this.subscribe(position);
    // A staged commit's entries have times from before now, so the stream must not pass them.
    const staged = this.member.awaitStagedCommit();
    if (staged !== undefined) return staged.then(() => this.readEvents(position, committed));
    return readEvents(oplog, subscriber, committed ?? oplog.last, this.member.clusterTime.now());
  }

  awaitEvents(request: EventWait, committed?: OpTime): MaybePromise<void> {
    const { topic } = this.subscribe(request);
    const { after, awaits, awaitMs } = request;
    const isOver =
      awaits === "event" ? topic.mayHaveEventsAfter(after) : !committed || compareTimestamps(committed.ts, after) > 0;
    if (isOver) return;
    return this.member.newJob(request).run(this.waitIn(awaits === "event" ? topic.waiters : this.readers, awaitMs));
  }

  subscribe(position: StreamPosition): Subscriber {
    const { oplog } = this.require();
    const former = oplog.subscribers.get(position.stream)?.after;
    const subscriber = oplog.subscribe(position);
    if (former && oplog.archive.hasEventsAfter(former)) this.tidy(() => oplog.archive.sweep());
    return subscriber;
  }

  closeStream(stream: number): void {
    const oplog = this.started?.oplog;
    const subscriber = oplog?.subscribers.get(stream);
    if (!oplog || !subscriber) return;
    oplog.subscribers.remove(subscriber);
    if (oplog.archive.hasEventsAfter(subscriber.after)) this.tidy(() => oplog.archive.sweep());
  }

  /** Frees storage, unless the member must not write. A failure stays in the store, where the next write finds it. */
  tidy(work: () => void): void {
    const { isLocked, commits, dataset } = this.member;
    if (isLocked || commits.stages.active) return;
    release(() => {
      work();
      dataset.commit();
    });
  }

  private adopt(oplog: Oplog): Started {
    const { member } = this;
    if (this.options.hasOplogSize) oplog.leaveBudget();
    const recorder = new MainRecorder(member, oplog);
    recorder.onPublished = () => release(() => member.newJob({}).run(this.trim(oplog), member.dataset.commit));
    recorder.term = Math.max(oplog.last.term, 1);
    member.clusterTime.advance(oplog.last.ts);
    member.dataset.observers.add(recorder);
    this.started = { oplog, recorder };
    return this.started;
  }

  private *trim(oplog: Oplog): Steps<void> {
    while (!this.member.isLocked && oplog.trim()) yield;
  }

  private *waitIn(waiters: Set<() => void>, awaitMs: number): Steps<void> {
    const delay = startDelay(this.member.clock, awaitMs);
    waiters.add(delay.wake);
    try {
      yield delay.ended;
    } finally {
      delay.cancel();
      waiters.delete(delay.wake);
    }
  }
}
