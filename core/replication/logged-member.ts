// A member with its log and its fsync lock, and the handlers by which it serves every request as if it were alone.

import { fail } from "../base/errors.ts";
import { lazy } from "../base/lazy.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Dataset } from "../shard/data/dataset.ts";
import { MEMBER_HANDLERS } from "../shard/handlers/all.ts";
import { Member, type MemberOptions } from "../shard/member.ts";
import type { Handlers } from "../shard/requests.ts";
import { MemberLog, type OplogOptions } from "./member-log.ts";
import { OPLOG_NS } from "./oplog/oplog.ts";
import { isReplicated } from "./oplog/recorder.ts";
import { defaultConfig } from "./set/config.ts";
import { isMemberAction, type MemberAction, type SetStatus } from "./set/state.ts";
import { requirementOf } from "./set/write-concern.ts";
import { type ReplyTo, type RequestKind, type ShardCalls, type ShardRequest, TRAITS } from "./shard.ts";
import { WriteLock } from "./write-lock.ts";

const ALONE = lazy(() => defaultConfig(1));

export class LoggedMember {
  readonly member: Member;
  readonly log: MemberLog;
  readonly lock: WriteLock;
  readonly startedMs: number;

  constructor(options: MemberOptions & OplogOptions) {
    this.member = new Member(options);
    this.startedMs = options.clock.now();
    this.log = new MemberLog(this.member, options);
    this.lock = new WriteLock(this.member, (request, snapshot) => this.serve(request, snapshot));
  }

  /** A read that is given a snapshot reads it in place of the present data. */
  send<K extends RequestKind>(request: ShardRequest<K>, snapshot?: Dataset): MaybePromise<ReplyTo<K>> {
    return this.lock.send(request, snapshot);
  }

  /** Locks, unlocks or checkpoints the member. `applying` is the batch of oplog entries that it is working on. */
  async act(action: MemberAction & { readonly member?: number }, applying?: Promise<void>): Promise<void> {
    const { lock, member } = this;
    const { commits } = member;
    switch (action.kind) {
      case "checkpoint":
        return member.dataset.store.checkpoint();
      case "lock":
        // A lock of one member cannot wait for prepared transactions, which may be waiting for another locked member.
        return lock.lock([applying, action.member === undefined ? commits.whenEnded() : commits.writeBarrier.wait()]);
      case "unlock":
        return lock.unlock();
      case "stopWaiting":
        return lock.stopWaiting();
      case "resizeOplog":
        if (member.isLocked) fail("IllegalOperation", "The member is locked by fsync");
        return this.log.resize(action.bytes);
    }
  }

  close(): Promise<void> {
    this.log.started?.oplog.close();
    return this.member.close();
  }

  /** Closes the member as a crash of the process would. */
  abandon(): void {
    this.log.started?.oplog.close();
    this.member.abandon();
  }

  private serve<K extends RequestKind>(request: ShardRequest<K>, snapshot?: Dataset): MaybePromise<ReplyTo<K>> {
    if (request.ns === OPLOG_NS) this.log.require();
    const handle = HANDLERS[request.kind];
    if (request.stmtId === undefined || !TRAITS[request.kind].writes) return handle(this, request, snapshot);
    let reply: MaybePromise<ReplyTo<K>> | undefined;
    this.log.beginRetryableWrite();
    try {
      reply = handle(this, request);
      return reply instanceof Promise ? reply.finally(this.log.endRetryableWrite) : reply;
    } finally {
      if (!(reply instanceof Promise)) this.log.endRetryableWrite();
    }
  }
}

const HANDLERS: Handlers<ShardCalls, LoggedMember> = {
  ...MEMBER_HANDLERS,
  renameCollection(logged, request) {
    refuseReserved(request.ns);
    if (logged.log.started && isReplicated(request.ns) !== isReplicated(request.to)) {
      fail("IllegalOperation", "Cannot rename collections between a replicated and an unreplicated database");
    }
    return MEMBER_HANDLERS.renameCollection(logged, request);
  },
  dropCollection(logged, request) {
    refuseReserved(request.ns);
    return MEMBER_HANDLERS.dropCollection(logged, request);
  },
  startOplog: ({ log }) => log.require().oplog.last.ts,
  readEvents: ({ log }, position) => log.readEvents(position),
  awaitEvents: ({ log }, request) => log.awaitEvents(request),
  eventsTrimmedUpTo({ log }) {
    const { oplog } = log.require();
    return oplog.archive.reach ?? oplog.completeAfter();
  },
  pauseStream({ log }, { stream }) {
    const subscriber = log.started?.oplog.subscribers.get(stream);
    if (subscriber) subscriber.isIdle = true;
  },
  closeStream: ({ log }, { stream }) => log.closeStream(stream),
  appendOplog: ({ member, log }, { entry }) => member.commitWhenWritable(() => log.started?.recorder.record(entry)),
  sessionHistory: ({ log }, { lsid }) => log.statements.history(lsid),
  readStatements: ({ log }, { from }) => log.statements.page(from),
  // Only a set remembers the commits that a failover could undo, and only a set's members change.
  forgetTransaction: () => undefined,
  awaitSetChange: () => 0,
  awaitWriteConcern: ({ member }, { concern }) =>
    concern && requirementOf(ALONE(), concern).isJournaled ? member.dataset.store.sync() : undefined,
  describeSet: describeAlone,
  control: async (logged, { control }) =>
    isMemberAction(control) ? logged.act(control) : fail("NoReplicationEnabled", "The shard is not a replica set"),
};

function describeAlone({ member, log, lock, startedMs }: LoggedMember): SetStatus {
  const last = log.started?.oplog.last ?? { ts: member.clusterTime.now(), term: 1 };
  const progress = { term: last.term, last, durable: last, committed: last, rollbacks: 0, initialSyncs: 0 };
  const status = { id: 0, side: 0, startedMs, electedMs: startedMs, lockCount: lock.count, ...progress };
  return { config: ALONE(), primary: 0, members: [{ ...status, state: "PRIMARY" }] };
}

function refuseReserved(ns: string): void {
  if (/^local\.(oplog\.rs$|replset\.|system\.replset$)/.test(ns)) fail("IllegalOperation", `Replication needs ${ns}`);
}
