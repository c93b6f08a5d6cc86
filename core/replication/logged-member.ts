// A member with what replication adds to its store: an oplog, once it has one, and the record of retryable writes.
import { EMPTY_BATCH } from "../base/batch.ts";
import { compareTimestamps } from "../base/compare.ts";
import { fail } from "../base/errors.ts";
import type { MaybePromise } from "../base/pace.ts";
import { type Binary, type Doc, doc, type Timestamp } from "../base/values.ts";
import type { Context } from "../shard/context.ts";
import type { Steps } from "../shard/job.ts";
import { Member, type MemberOptions } from "../shard/member.ts";
import type { Envelope } from "../shard/messages.ts";
import { OPLOG_NS, Oplog, readOpTime } from "./oplog/oplog.ts";
import { Recorder } from "./oplog/recorder.ts";
import type { OplogBatch, OplogRequest, SessionHistory } from "./shard.ts";
import { Statements } from "./statements.ts";

export interface Log {
  readonly oplog: Oplog;
  readonly recorder: Recorder;
}

export class LoggedMember extends Member {
  log: Log | undefined;
  readonly statements: Statements;
  /** Readers of the oplog that wait for a majority to have more of it. */
  readonly oplogReaders = new Set<() => void>();

  constructor(options: MemberOptions) {
    super(options);
    this.statements = new Statements(this.dataset, this.clock);
    if (this.dataset.find(OPLOG_NS)) this.adoptOplog(new Oplog(this.dataset));
  }

  override contextOf(request: Envelope): Context {
    if (request.stmtId !== undefined) this.dataset.observers.add(this.statements);
    if (request.ns === OPLOG_NS) this.requireLog();
    return super.contextOf(request);
  }

  /** Without `isFirst` a new oplog stays empty, for a member that will copy another's. */
  requireLog(isFirst = true): Log {
    if (this.log) return this.log;
    const log = this.adoptOplog(Oplog.create(this.dataset, this.settings.oplogSizeMB * 2 ** 20));
    if (isFirst) log.recorder.note(doc({ msg: "initiating set" }));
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

  sessionHistory(lsid: Binary): SessionHistory {
    return this.statements.history(lsid);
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
    let wake = (): void => undefined;
    const woken = new Promise<void>((resolve) => {
      wake = resolve;
    });
    const timer = this.clock.after(awaitMs, wake, true);
    waiters.add(wake);
    try {
      yield woken;
    } finally {
      timer.cancel();
      waiters.delete(wake);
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
