// A shard of several members. It passes each request to the member that `TRAITS` names for its kind, and intercepts the
// kinds in which the set has a part of its own.

import { afterWait } from "../../base/call-queue.ts";
import { assert, fail, interruptedError, shutdownError } from "../../base/errors.ts";
import { andThen, attempt, finishing, type MaybePromise, release, scatter } from "../../base/pace.ts";
import { doc } from "../../base/values.ts";
import type { Member } from "../../shard/member.ts";
import type { CursorBatch, Envelope, Ownership } from "../../shard/messages.ts";
import type { LoggedMember } from "../logged-member.ts";
import { type EventBatch, isUnsettled } from "../oplog/events.ts";
import { compareOpTimes, NO_OPTIME, type OpTime } from "../oplog/optime.ts";
import type { StreamPosition } from "../oplog/subscribers.ts";
import {
  type Interceptors,
  type LocalShard,
  type ReplyTo,
  type RequestKind,
  type SessionHistory,
  type SetKind,
  type ShardRequest,
  TRAITS,
} from "../shard.ts";
import { storedConfig } from "./config.ts";
import { Controls, requirePrimary } from "./controls.ts";
import { Elections } from "./elections.ts";
import { FailoverGuard } from "./failover-guard.ts";
import type { Group } from "./group.ts";
import { SnapshotCursors } from "./majority-snapshots.ts";
import { type Reading, Reads, readable, selectionWait } from "./reads.ts";
import { Replica } from "./replica.ts";
import { Replicator } from "./replicator.ts";
import { recordTerm } from "./rollback.ts";
import { COMMITTED, requirementOf, type WriteRequirement } from "./write-concern.ts";

/** A writer that asks for no secondary still lets them apply this much before it goes on. */
const MAX_UNAPPLIED_BYTES = 256 * 1024;

const NO_HISTORY: SessionHistory = { txnNumber: -1n, statements: [] };

type Request = Partial<Envelope>;

export class ReplicaSet implements LocalShard {
  readonly name: string;
  private readonly replicator: Replicator;
  private readonly elections: Elections;
  private readonly reads: Reads;
  private readonly controls: Controls;
  private readonly ownerships = new Map<string, Ownership>();
  private readonly snapshotCursors = new SnapshotCursors();
  private readonly failoverGuard: FailoverGuard;
  /** The prepared transactions that have committed, but that a failover could bring back. */
  private readonly decided = new Set<number>();
  private newestWrite = NO_OPTIME;
  private appliedBytes = 0;
  private changes = 0;

  private readonly interceptors: Partial<Interceptors> = {
    find: (request) => this.openCursor(request),
    aggregate: (request) => this.openCursor(request),
    getMore: (request) => this.getMore(request),
    killCursor: ({ cursorId }) => this.killCursor(cursorId),
    listCursors: () => this.group.replicas.flatMap(({ running }) => running?.member.cursors.list() ?? []),
    // The reply says which member gave it.
    explain: (request) =>
      this.read(request, ({ replica, snapshot }) =>
        andThen(replica.logged.send(request, snapshot?.dataset), (reply) => reply.set("member", replica.id)),
      ),
    hashCollections: (request) => this.read({ member: request.member }, ({ replica }) => replica.logged.send(request)),
    compact: (request) =>
      request.member === undefined ? this.toPrimary(request) : this.group.require(request.member).logged.send(request),
    awaitWriteConcern: (request) => {
      const { config, implicitRequirement } = this.group;
      return this.awaitConcern(request.concern ? requirementOf(config, request.concern) : implicitRequirement, request);
    },
    // Only what a majority has synced is sure to survive.
    sync: (request) => this.awaitConcern(COMMITTED, request),
    readEvents: (request) => this.readEvents(request),
    awaitEvents: (request) => {
      if (request.awaits === "commit") this.replicator.round(true);
      return andThen(this.awaitPrimary(request), ({ logged, committed }) => logged.log.awaitEvents(request, committed));
    },
    sessionHistory: (request) => this.sessionHistory(request),
    setOwnership: (request) => {
      this.noteOwnership(request.ns, request.ownership);
      return this.route(request);
    },
    measureRetention: (request) => this.group.primary?.logged.send(request) ?? { snapshots: [], liveBytes: 0 },
    endTransaction: (request) => {
      if (request.commits) this.decided.add(request.id);
      return this.route(request);
    },
    forgetTransaction: ({ id }) => void this.decided.delete(id),
    interrupt: (request) => {
      this.group.interrupt(interruptedError(), request.operationId);
      return this.route(request);
    },
    describeSet: () => {
      const { config, primary, replicas } = this.group;
      const members = replicas.map((each) => each.describe(this.replicator.sourceOf(each)));
      return { config, primary: primary?.id, members };
    },
    awaitSetChange: ({ known }) => this.group.until(() => (this.changes === known ? undefined : this.changes)),
    control: ({ control }) => this.controls.run(control),
  } satisfies Partial<Interceptors> & Interceptors<SetKind>;

  constructor(private readonly group: Group) {
    this.name = group.home.name;
    this.failoverGuard = new FailoverGuard(this.name);
    this.replicator = new Replicator(group);
    this.elections = new Elections(group, this.replicator, (primary) => this.preparePrimary(primary));
    this.reads = new Reads(group, this.replicator);
    this.controls = new Controls(group, this.replicator, this.elections, this.admit.bind(this));
    group.onChange = () => this.review();
  }

  /** Resolves once the set has a primary, if it can have one, and its secondaries have caught up. */
  async start(members: ReadonlyMap<number, LoggedMember>): Promise<void> {
    this.admitAll(members, true);
    this.review();
    await this.elections.act();
    await this.replicator.settle();
  }

  /** Starts the set from a member that has been the shard alone, and which goes on as the primary without a pause. */
  continueFrom(logged: LoggedMember): void {
    this.admitAll(new Map([[0, logged]]), false);
    this.group.replicas[0].becomePrimary(this.group.home.clock.now());
    for (const [ns, { ownership }] of logged.member.ownerships.frozen()) this.noteOwnership(ns, ownership);
    this.review();
  }

  send<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    const intercept = this.interceptors[request.kind];
    return intercept ? intercept(request) : this.route(request);
  }

  /** Secondaries first get what they can, so that a member's files alone are a whole copy. */
  async close(): Promise<void> {
    const { group } = this;
    if (group.closeReason) return;
    const reason = shutdownError();
    this.replicator.round();
    group.closeReason = reason;
    group.interrupt(reason);
    this.elections.review();
    this.replicator.close();
    for (const { running } of group.replicas) running?.member.stopWork(reason);
    await this.controls.whenIdle();
    const members = group.replicas.flatMap((replica) => (replica.running ? [replica.stop(reason)] : []));
    await scatter(members, (member) => member.close());
  }

  private route<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    const { group } = this;
    const { servedBy } = TRAITS[request.kind];
    if (servedBy === "primary") return this.toPrimary(request);
    if (servedBy === "reader") {
      const primary = this.reads.primaryFor(request);
      return primary ? primary.logged.send(request) : this.toReader(request);
    }
    if (servedBy === "any") return this.memberOrAny(request.member).logged.send(request);
    assert(servedBy !== "set", "the set has intercepted the request");
    // `TRAITS` allows these two only for kinds that have no reply.
    if (servedBy === "presentPrimary") return group.primary?.logged.send(request);
    for (const { running } of group.replicas) void running?.send(request);
  }

  private toPrimary<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    const { group } = this;
    const primary = request.member === undefined ? group.primary : requirePrimary(group.require(request.member));
    if (!primary) return this.toNextPrimary(request);
    if (request.operationId !== undefined) this.failoverGuard.admit(request.operationId, primary.logged);
    return primary.logged.send(request);
  }

  /** The slow paths have methods of their own, since V8 allocates for a method's closures whenever it is called. */
  private toNextPrimary<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    return afterWait(this.awaitPrimary(request), () => this.toPrimary(request));
  }

  private toReader<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    return this.read(request, ({ replica, snapshot }) => replica.logged.send(request, snapshot?.dataset));
  }

  private memberOrAny(id: number | undefined): Replica {
    const { group } = this;
    return id === undefined ? (group.primary ?? group.freshest() ?? group.replicas[0]) : group.require(id);
  }

  private awaitPrimary(request: Request): MaybePromise<Replica> {
    const { group } = this;
    return group.until(() => group.primary, selectionWait(group, request));
  }

  private read<T>(request: Request, work: (reading: Reading) => MaybePromise<T>): MaybePromise<T> {
    const primary = this.reads.primaryFor(request);
    return afterWait<Reading, T>(primary ? { replica: primary } : this.reads.prepare(request), (reading) => {
      const { replica, snapshot } = reading;
      if (snapshot)
        return finishing(
          () => work(reading),
          () => snapshot.release(),
        );
      readable(replica);
      const result = work(reading);
      if (reading.awaitsCommit) return this.reads.onceCommitted(replica, request, result);
      return request.readConcern?.get("level") === "linearizable" ? this.confirm(replica, request, result) : result;
    });
  }

  /** A write that a majority takes proves that the member was still primary, and commits all that the read saw. */
  private async confirm<T>(replica: Replica, request: Request, reading: MaybePromise<T>): Promise<T> {
    const result = await reading;
    const own = { member: replica.id, operationId: request.operationId, maxTimeMs: request.maxTimeMs };
    const entry = doc({ op: "n", ns: "", o: { msg: "linearizable read" } });
    await this.toPrimary({ kind: "appendOplog", entry, ...own });
    await this.awaitConcern(COMMITTED, own);
    return result;
  }

  private openCursor(request: ShardRequest<"find" | "aggregate">): MaybePromise<CursorBatch> {
    const replica = this.reads.primaryFor(request);
    if (!replica) return this.openCursorByPreference(request);
    const first = replica.logged.send(request);
    return first instanceof Promise || first.cursorId !== 0 ? this.hold(first, { replica }) : first;
  }

  private openCursorByPreference(request: ShardRequest<"find" | "aggregate">): MaybePromise<CursorBatch> {
    let cursorId = 0;
    const open = (reading: Reading): MaybePromise<CursorBatch> =>
      andThen(reading.replica.logged.send(request, reading.snapshot?.dataset), (first) => {
        ({ cursorId } = first);
        return this.hold(first, reading);
      });
    return attempt(
      () => this.read(request, open),
      (error) => {
        // The wait for a majority may fail after the cursor has been opened.
        this.killCursor(cursorId);
        throw error;
      },
    );
  }

  /** Adds to a cursor's first batch what its later requests must carry. */
  private hold(opening: MaybePromise<CursorBatch>, reading: Reading): MaybePromise<CursorBatch> {
    const { replica, snapshot, awaitsCommit } = reading;
    return andThen(opening, (first) => {
      if (first.cursorId === 0) return first;
      for (const unused of snapshot ? this.snapshotCursors.add(first.cursorId, snapshot) : []) this.killCursor(unused);
      return { ...first, holder: { member: replica.id, awaitsCommit } };
    });
  }

  private getMore(request: ShardRequest<"getMore">): MaybePromise<CursorBatch> {
    // A cursor without a holder was opened while the first member was the shard alone.
    const { cursorId, holder = { member: 0 } } = request;
    const replica = this.group.replicas.find(({ id }) => id === holder.member);
    if (!replica?.running) {
      this.killCursor(cursorId);
      fail("HostUnreachable", `Member ${holder.member} is down`);
    }
    const { logged } = readable(replica);
    this.snapshotCursors.noteUse(cursorId);
    return finishing(
      () =>
        holder.awaitsCommit ? this.reads.onceCommitted(replica, request, logged.send(request)) : logged.send(request),
      () => logged.member.cursors.has(cursorId) || this.snapshotCursors.remove(cursorId),
    );
  }

  private killCursor(cursorId: number): void {
    void this.route({ kind: "killCursor", cursorId });
    this.snapshotCursors.remove(cursorId);
  }

  private awaitConcern(required: WriteRequirement, request: Request): MaybePromise<void> {
    const { group, replicator } = this;
    const primary = request.member === undefined ? group.primary : group.require(request.member);
    if (!primary) return this.awaitConcernOfNextPrimary(required, request);
    if (request.operationId !== undefined) this.failoverGuard.refuseIfLost(request.operationId);
    const target = primary.last;
    const { term } = primary;
    const appended = primary.running?.log.started?.oplog.appendedBytes ?? 0;
    const isUrgent = required.isJournaled ? !primary.syncing : !this.isMet(required, primary, term, target);
    if (isUrgent || Math.abs(appended - this.appliedBytes) > MAX_UNAPPLIED_BYTES) {
      this.appliedBytes = appended;
      if (required.isJournaled && isUrgent) replicator.syncSoon();
      else replicator.round();
    }
    if (!group.closeReason && this.isMet(required, primary, term, target)) return replicator.throttle(primary);
    return this.awaitMembers(required, primary, term, target, request);
  }

  private awaitConcernOfNextPrimary(required: WriteRequirement, request: Request): MaybePromise<void> {
    return andThen(this.awaitPrimary(request), () => this.awaitConcern(required, request));
  }

  private awaitMembers(
    required: WriteRequirement,
    primary: Replica,
    term: number,
    target: OpTime,
    request: Request,
  ): MaybePromise<void> {
    const { operationId, maxTimeMs } = request;
    const wait = { operationId, maxTimeMs, timeout: required.timeout, needsSync: required.isJournaled };
    const met = this.group.until(() => this.isMet(required, primary, term, target) || undefined, wait);
    return andThen(met, () => this.replicator.throttle(primary));
  }

  private isMet(required: WriteRequirement, primary: Replica, term: number, target: OpTime): boolean {
    if (!primary.isPrimary || primary.term !== term) {
      fail("PrimarySteppedDown", "Primary stepped down while waiting for replication");
    }
    return this.group.satisfies(primary, target, required);
  }

  /** Every member keeps the stream's events, since any may be the next primary. */
  private readEvents(position: StreamPosition): MaybePromise<EventBatch> {
    const { group, replicator } = this;
    for (const { running } of group.replicas) running?.log.subscribe(position);
    return andThen(this.awaitPrimary({}), (primary) => {
      const { last, member, logged, oplog } = primary;
      const read = (): MaybePromise<EventBatch> =>
        member.awaitStagedCommit()?.then(() => this.readEvents(position)) ??
        logged.log.readEvents(position, primary.committed);
      if (!isUnsettled(oplog, logged.log.subscribe(position).topic, primary.committed)) return read();
      const isDone = (): boolean =>
        compareOpTimes(primary.committed, last) >= 0 || !replicator.isFollowedClosely(primary);
      const readOn = (): MaybePromise<EventBatch> => (primary.isPrimary ? read() : this.readEvents(position));
      replicator.round(true);
      return andThen(
        group.until(() => isDone() || undefined, { needsSync: true }),
        readOn,
      );
    });
  }

  private sessionHistory(request: ShardRequest<"sessionHistory">): MaybePromise<SessionHistory> {
    const { group } = this;
    if (group.primary || request.isExpected) return this.route(request);
    const guess = group.freshest()?.logged.log.statements.history(request.lsid) ?? NO_HISTORY;
    if (guess.txnNumber === request.txnNumber) return this.route(request);
    this.failoverGuard.noteGuess(request);
    return guess;
  }

  /** The set keeps each ownership for the members that start later. */
  private noteOwnership(ns: string, ownership: Ownership | undefined): void {
    const { group } = this;
    const [before, after] = [this.ownerships.get(ns), ownership].map((each) => JSON.stringify(each?.ranges));
    if (before !== after || !ownership)
      this.reads.ownedSince.set(ns, (group.primary ?? group.freshest())?.last ?? NO_OPTIME);
    if (ownership) this.ownerships.set(ns, ownership);
    else this.ownerships.delete(ns);
  }

  private review(): void {
    if (this.group.closeReason) return;
    this.changes++;
    this.controls.storeConfig();
    this.elections.review();
    this.replicator.schedule();
    this.group.checkWaiters();
  }

  private admitAll(members: ReadonlyMap<number, LoggedMember>, areSecondaries: boolean): void {
    const { group } = this;
    group.replicas = group.config.members.map((config) => new Replica(config));
    if (![...members.values()].some(({ log }) => log.last !== NO_OPTIME)) {
      const first = members.get(group.replicas[0].id) as LoggedMember;
      first.log.require(false).recorder.note(doc({ msg: "initiating set" }));
      first.member.dataset.commit();
    }
    for (const replica of group.replicas) this.admit(replica, members.get(replica.id) as LoggedMember, areSecondaries);
  }

  private admit(replica: Replica, logged: LoggedMember, isSecondary = true): void {
    const { member, log } = logged;
    const { recorder, oplog } = log.require(false);
    recorder.onAppend = () => {
      if (replica.term >= this.newestWrite.term) this.newestWrite = oplog.last;
      this.replicator.schedule();
    };
    oplog.oldestNeeded = () => this.replicator.oldestNeeded(replica);
    replica.storedVersion = storedConfig(member)?.version ?? 0;
    if (isSecondary) log.becomeSecondary();
    replica.start(logged);
    for (const [ns, ownership] of this.ownerships) if (!member.ownerships.get(ns)) member.ownerships.set(ns, ownership);
  }

  /** Tells a new primary what is not in the oplog. */
  private preparePrimary(primary: Replica): void {
    const { member, oplog } = primary;
    if (oplog.recordIdAt(this.newestWrite) === undefined) this.failoverGuard.noteLostWrites();
    const previous = oplog.last;
    primary.logged.log.require().recorder.note(doc({ msg: "new primary" }));
    recordTerm(member.dataset, primary.term, previous);
    for (const { running } of this.group.replicas) if (running) learnOfStrays(member, running.member);
    member.resumeWork();
    // No read may come between its election and a commit that has been acknowledged, or that other shards show.
    for (const id of this.decided) release(() => member.transactions.end(id, true));
    member.dataset.commit();
  }
}

/** Marks the collections that were written on the other member without going through the router. */
function learnOfStrays({ dataset }: Member, other: Member): void {
  for (const { ns, hasUntrackedOrphans } of other.dataset.collections) {
    const own = hasUntrackedOrphans ? dataset.find(ns) : undefined;
    if (own && !own.hasUntrackedOrphans) dataset.define(own, { ...own, hasUntrackedOrphans });
  }
}
