// A shard of several members. Reads go where their preference says; all else goes to the primary, once there is one.

import { afterWait } from "../../base/call-queue.ts";
import type { Clock } from "../../base/clock.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { andThen, attempt, finishing, type MaybePromise, release } from "../../base/pace.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import type { Inspection, InspectRequest } from "../../shard/inspection.ts";
import { Member } from "../../shard/member.ts";
import { MemberBase } from "../../shard/member-base.ts";
import type * as message from "../../shard/messages.ts";
import type { PinRequest, Retention } from "../../shard/transactions/messages.ts";
import type {
  CollectionHash,
  CompactRequest,
  HashRequest,
  ValidateRequest,
  Validation,
} from "../../shard/upkeep/messages.ts";
import { LoggedMember } from "../logged-member.ts";
import { type EventBatch, isUnsettled, type StreamPosition } from "../oplog/events.ts";
import { compareOpTimes, NO_OPTIME } from "../oplog/optime.ts";
import type { EventWait, HistoryRequest, SessionHistory, Shard } from "../shard.ts";
import { type SetConfig, storedConfig } from "./config.ts";
import { Controls, requirePrimary } from "./controls.ts";
import { Doubts } from "./doubts.ts";
import { Elections } from "./elections.ts";
import { Flow } from "./flow.ts";
import { Group, type MemberHome } from "./group.ts";
import { type Pin, PinnedCursors } from "./pins.ts";
import { type Reading, Reads, readable, selectionWait } from "./reads.ts";
import { Replica } from "./replica.ts";
import type { Control, SetStatus } from "./state.ts";
import { recordTerm } from "./terms.ts";
import { COMMITTED, type Demand, demandOf, isSatisfied } from "./write-concern.ts";

/** A writer that asks for no secondary still lets them apply this much before it goes on. */
const MAX_UNAPPLIED_BYTES = 256 * 1024;

const NO_HISTORY: SessionHistory = { txnNumber: -1n, statements: [] };

type Request = Partial<message.Envelope>;

class ReplicaSet implements Partial<Shard> {
  private readonly flow: Flow;
  private readonly elections: Elections;
  private readonly reads: Reads;
  private readonly controls: Controls;
  private readonly ownerships = new Map<string, message.Ownership>();
  private readonly cursors = new Map<number, Reading>();
  private readonly pinnedCursors = new PinnedCursors();
  private readonly doubts: Doubts;
  /** The prepared transactions that have committed, but that a failover could bring back. */
  private readonly decided = new Set<number>();
  private newestWrite = NO_OPTIME;
  private appliedBytes = 0;
  private changes = 0;

  constructor(private readonly group: Group) {
    this.doubts = new Doubts(group.name);
    this.flow = new Flow(group);
    this.elections = new Elections(group, this.flow);
    this.reads = new Reads(group, this.flow);
    this.controls = new Controls(group, this.flow, this.elections, (replica, member) => this.admit(replica, member));
    this.elections.onElected = (primary) => this.brief(primary);
    group.onChange = () => this.review();
  }

  get name(): string {
    return this.group.name;
  }

  /** With `primary`, that member has been the shard alone, and goes on without a pause. */
  async start(members: ReadonlyMap<number, LoggedMember>, primary?: LoggedMember): Promise<void> {
    const { group } = this;
    group.replicas = group.config.members.map((config) => new Replica(config));
    if (![...members.values()].some(({ log }) => log && log.oplog.last !== NO_OPTIME)) {
      const first = members.get(group.replicas[0].id) as LoggedMember;
      first.requireLog(false).recorder.note(doc({ msg: "initiating set" }));
      first.dataset.commit();
    }
    for (const replica of group.replicas) this.admit(replica, members.get(replica.id) as LoggedMember, !primary);
    if (primary) {
      group.replicas[0].becomePrimary(group.clock.now());
      return this.review();
    }
    this.review();
    await this.elections.act();
    await this.flow.settle();
  }

  /** Calls the method on the primary, or on the member that the request names, which must be it. */
  forward<T>(request: Request, call: (member: LoggedMember) => MaybePromise<T>): MaybePromise<T> {
    const { group } = this;
    const primary = request.member === undefined ? group.primary : requirePrimary(group.require(request.member));
    if (!primary) return afterWait(this.awaitPrimary(request), () => this.forward(request, call));
    if (request.operationId !== undefined) this.doubts.admit(request.operationId, primary.member);
    return call(primary.member);
  }

  find(request: message.FindRequest): MaybePromise<message.CursorBatch> {
    return this.openCursor(request, (member) => member.find(request));
  }

  aggregate(request: message.AggregateRequest): MaybePromise<message.CursorBatch> {
    return this.openCursor(request, (member) => member.aggregate(request));
  }

  getMore(request: message.GetMoreRequest): MaybePromise<message.CursorBatch> {
    const { cursorId } = request;
    const replica = this.readerOf(cursorId);
    this.pinnedCursors.noteUse(cursorId);
    const { member } = replica;
    const awaitsCommit = this.cursors.get(cursorId)?.awaitsCommit;
    return finishing(
      () =>
        awaitsCommit ? this.reads.onceCommitted(replica, request, member.getMore(request)) : member.getMore(request),
      () => member.cursors.has(cursorId) || this.killCursor(cursorId),
    );
  }

  killCursor(cursorId: number): void {
    for (const { running } of this.group.replicas) running?.killCursor(cursorId);
    this.pinnedCursors.remove(cursorId);
    this.cursors.delete(cursorId);
  }

  listCursors(): message.CursorInfo[] {
    return this.group.replicas.flatMap(({ running }) => running?.listCursors() ?? []);
  }

  count(request: message.CountRequest): MaybePromise<number> {
    return this.read(request, (member) => member.count(request));
  }

  distinct(request: message.DistinctRequest): MaybePromise<Value[]> {
    return this.read(request, (member) => member.distinct(request));
  }

  /** The answer says which `member` gave it. */
  explain(asked: message.ExplainRequest): MaybePromise<Doc> {
    return this.read(asked.request, (member, { replica }) =>
      andThen(member.explain(asked), (answer) => answer.set("member", replica.id)),
    );
  }

  listCollections(request: { db?: string; member?: number }): MaybePromise<message.CollectionInfo[]> {
    return this.read({ ns: "", member: request.member }, (member) => member.listCollections(request));
  }

  describeCollection(request: message.Envelope): MaybePromise<message.CollectionInfo | undefined> {
    return this.read(request, (member) => member.describeCollection(request));
  }

  collectionStats(request: message.Envelope): MaybePromise<message.MeasuredCollection | undefined> {
    return this.read(request, (member) => member.collectionStats(request));
  }

  validate(request: ValidateRequest): MaybePromise<Validation | undefined> {
    return this.read(request, (member) => member.validate(request));
  }

  hashCollections(request: HashRequest): MaybePromise<CollectionHash[]> {
    return this.read({ ns: "", member: request.member }, (member) => member.hashCollections(request));
  }

  compact(request: CompactRequest): MaybePromise<number | undefined> {
    const { member } = request;
    if (member === undefined) return this.forward(request, (primary) => primary.compact(request));
    return this.group.require(member).member.compact(request);
  }

  awaitWriteConcern(concern: Doc | undefined, operationId?: number, member?: number): MaybePromise<void> {
    return this.awaitDemand(demandOf(this.group.config, concern), { operationId, member });
  }

  /** Only what a majority has synced is sure to survive. */
  sync(): MaybePromise<void> {
    return this.awaitDemand(COMMITTED, {});
  }

  /** Every member keeps the stream's events, since any may be the next primary. */
  readEvents(position: StreamPosition): MaybePromise<EventBatch> {
    const { group, flow } = this;
    for (const { running } of group.replicas) running?.subscribe(position);
    return andThen(this.awaitPrimary({}), (primary) => {
      const { last, member, oplog } = primary;
      const read = (): MaybePromise<EventBatch> =>
        member.awaitStagedCommit()?.then(() => this.readEvents(position)) ??
        member.readEvents(position, primary.committed);
      if (!isUnsettled(oplog, member.subscribe(position).topic, primary.committed)) return read();
      const isDone = (): boolean => compareOpTimes(primary.committed, last) >= 0 || !flow.isFollowedClosely(primary);
      const readOn = (): MaybePromise<EventBatch> => (primary.isPrimary ? read() : this.readEvents(position));
      flow.round(true);
      return andThen(
        group.until(() => isDone() || undefined, { needsSync: true }),
        readOn,
      );
    });
  }

  awaitEvents(request: EventWait): MaybePromise<void> {
    if (request.awaits === "commit") this.flow.round(true);
    return andThen(this.awaitPrimary(request), ({ member, committed }) => member.awaitEvents(request, committed));
  }

  pauseStream(stream: number): void {
    for (const { running } of this.group.replicas) running?.pauseStream(stream);
  }

  closeStream(stream: number): void {
    for (const { running } of this.group.replicas) running?.closeStream(stream);
  }

  sessionHistory(request: HistoryRequest): MaybePromise<SessionHistory> {
    const { group } = this;
    const guess =
      group.primary || request.isExpected
        ? undefined
        : (group.freshest()?.member.sessionHistory(request) ?? NO_HISTORY);
    if (!guess || guess.txnNumber === request.txnNumber)
      return this.forward(request, (member) => member.sessionHistory(request));
    this.doubts.noteGuess(request);
    return guess;
  }

  setOwnership(ns: string, ownership: message.Ownership | undefined): void {
    const { group } = this;
    const [before, after] = [this.ownerships.get(ns), ownership].map((each) => JSON.stringify(each?.ranges));
    if (before !== after || !ownership)
      this.reads.ownedSince.set(ns, (group.primary ?? group.freshest())?.last ?? NO_OPTIME);
    if (ownership) this.ownerships.set(ns, ownership);
    else this.ownerships.delete(ns);
    for (const { running } of group.replicas) running?.setOwnership(ns, ownership);
  }

  /** It never waits for a primary: a later moment would not fit those of the other shards. */
  pin(request: PinRequest): void {
    this.group.primary?.member.pin(request);
  }

  measureRetention(): Retention {
    return this.group.primary?.member.measureRetention() ?? { pins: [], liveBytes: 0 };
  }

  /** The other writers are holding their writes back meanwhile, so it must not wait for an election. */
  stageTransaction(id: number): MaybePromise<void> {
    return this.group.primary?.member.stageTransaction(id);
  }

  awaitStagedCommit(): MaybePromise<void> {
    return this.group.primary?.member.awaitStagedCommit();
  }

  endTransaction(id: number, commits: boolean): MaybePromise<void> {
    if (commits) this.decided.add(id);
    return this.forward({}, (member) => member.endTransaction(id, commits));
  }

  forgetTransaction(id: number): void {
    this.decided.delete(id);
  }

  endDonation(donation: number): void {
    for (const { running } of this.group.replicas) running?.endDonation(donation);
  }

  inspect(request: InspectRequest): Inspection {
    return this.memberOrAny(request.member).inspect(request);
  }

  interrupt(operationId: number): void {
    this.group.interrupt(new DatabaseError("Interrupted", "operation was interrupted"), operationId);
    for (const { running } of this.group.replicas) running?.interrupt(operationId);
  }

  getParameters(member?: number): Doc {
    return this.memberOrAny(member).getParameters();
  }

  setParameter(name: string, value: Value, member?: number): Value {
    return this.memberOrAny(member).setParameter(name, value);
  }

  describeSet(): SetStatus {
    const { config, primary, replicas } = this.group;
    return { config, primary: primary?.id, members: replicas.map((each) => each.describe(this.flow.sourceOf(each))) };
  }

  awaitSetChange(known: number): MaybePromise<number> {
    return this.group.until(() => (this.changes === known ? undefined : this.changes));
  }

  control(control: Control): Promise<void> {
    return this.controls.run(control);
  }

  /** Secondaries first get what they can, so that a member's files alone are a whole copy. */
  async close(): Promise<void> {
    const { group } = this;
    if (group.closure) return;
    const reason = new DatabaseError("InterruptedAtShutdown", "interrupted at shutdown");
    this.flow.round();
    group.closure = reason;
    group.interrupt(reason);
    this.elections.review();
    this.flow.close();
    for (const { running } of group.replicas) running?.stopWork(reason);
    await this.controls.whenIdle();
    const members = group.replicas.flatMap((replica) => (replica.running ? [replica.stop(reason)] : []));
    const outcomes = await Promise.allSettled(members.map((member) => member.close()));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  private review(): void {
    if (this.group.closure) return;
    this.changes++;
    this.controls.storeConfig();
    this.elections.review();
    this.flow.schedule();
    this.group.checkWaiters();
  }

  private admit(replica: Replica, member: LoggedMember, isSecondary = true): void {
    const { recorder, oplog } = member.requireLog(false);
    recorder.onAppend = () => {
      if (replica.term >= this.newestWrite.term) this.newestWrite = oplog.last;
      this.flow.schedule();
    };
    oplog.oldestNeeded = () => this.flow.oldestNeeded(replica);
    replica.storedVersion = storedConfig(member)?.version ?? 0;
    if (isSecondary) member.becomeSecondary();
    replica.start(member, this.group.clock);
    for (const [ns, ownership] of this.ownerships) if (!member.ownerships.get(ns)) member.setOwnership(ns, ownership);
  }

  /** Tells a new primary what is not in the oplog. */
  private brief(primary: Replica): void {
    const { member, oplog } = primary;
    if (oplog.recordIdAt(this.newestWrite) === undefined) this.doubts.noteLostWrites();
    const previous = oplog.last;
    member.requireLog().recorder.note(doc({ msg: "new primary" }));
    recordTerm(member.dataset, primary.term, previous);
    for (const { running } of this.group.replicas) if (running) member.learnOfStrays(running);
    member.resumeWork();
    // No read may come between its election and a commit that has been acknowledged, or that other shards show.
    for (const id of this.decided) release(() => member.endTransaction(id, true));
    member.dataset.commit();
  }

  private awaitPrimary(request: Request): MaybePromise<Replica> {
    const { group } = this;
    return group.until(() => group.primary, selectionWait(group, request));
  }

  private awaitDemand(demand: Demand, request: Request): MaybePromise<void> {
    const { group, flow } = this;
    const { member, operationId, maxTimeMs } = request;
    const primary = member === undefined ? group.primary : group.require(member);
    if (!primary) return andThen(this.awaitPrimary(request), () => this.awaitDemand(demand, request));
    if (operationId !== undefined) this.doubts.refuseDoubtful(operationId);
    const { term, last: target } = primary;
    const look = (): true | undefined => {
      if (!primary.isPrimary || primary.term !== term) {
        fail("PrimarySteppedDown", "Primary stepped down while waiting for replication");
      }
      return isSatisfied(group, primary, target, demand) || undefined;
    };
    const appended = primary.running?.log?.oplog.appendedBytes ?? 0;
    const isUrgent = demand.isJournaled ? !primary.syncing : !look();
    if (isUrgent || Math.abs(appended - this.appliedBytes) > MAX_UNAPPLIED_BYTES) {
      this.appliedBytes = appended;
      if (demand.isJournaled && isUrgent) flow.syncSoon();
      else flow.round();
    }
    return andThen(
      group.until(look, { operationId, maxTimeMs, timeout: demand.timeout, needsSync: demand.isJournaled }),
      () => flow.throttle(primary),
    );
  }

  private memberOrAny(id: number | undefined): LoggedMember {
    const { group } = this;
    return (id === undefined ? (group.primary ?? group.freshest() ?? group.replicas[0]) : group.require(id)).member;
  }

  private readerOf(cursorId: number): Replica {
    const known = this.cursors.get(cursorId)?.replica;
    if (known && !known.running) this.killCursor(cursorId);
    return readable(known ?? this.group.primary ?? fail("CursorNotFound", `cursor id ${cursorId} not found`));
  }

  private openCursor(
    request: message.Envelope,
    open: (member: Member) => MaybePromise<message.CursorBatch>,
  ): MaybePromise<message.CursorBatch> {
    let cursorId = 0;
    const start = (member: Member, reading: Reading): MaybePromise<message.CursorBatch> =>
      andThen(open(member), (first) => {
        ({ cursorId } = first);
        if (cursorId === 0) return first;
        this.cursors.set(cursorId, reading);
        for (const unused of reading.pin ? this.pinnedCursors.add(cursorId, reading.pin) : []) this.killCursor(unused);
        return first;
      });
    return attempt(
      () => this.read(request, start),
      (error) => {
        // The wait for a majority may fail after the cursor has been opened.
        this.killCursor(cursorId);
        throw error;
      },
    );
  }

  private read<T>(
    request: message.Envelope,
    work: (member: LoggedMember, reading: Reading) => MaybePromise<T>,
  ): MaybePromise<T> {
    return afterWait(this.reads.prepare(request), (reading) => {
      const { replica, pin } = reading;
      if (pin) return this.readPinned(replica, pin, (member) => work(member, reading));
      const result = work(readable(replica).member, reading);
      if (reading.awaitsCommit) return this.reads.onceCommitted(replica, request, result);
      return request.readConcern?.get("level") === "linearizable" ? this.confirm(replica, request, result) : result;
    });
  }

  private readPinned<T>(replica: Replica, pin: Pin, work: (member: LoggedMember) => MaybePromise<T>): MaybePromise<T> {
    return finishing(
      () => replica.member.reading(pin.dataset, () => work(replica.member)),
      () => pin.release(),
    );
  }

  /** A write that a majority takes proves that the member was still primary, and commits all that the read saw. */
  private async confirm<T>(replica: Replica, request: Request, reading: MaybePromise<T>): Promise<T> {
    const result = await reading;
    const own = { ...request, member: replica.id };
    await this.forward(own, (member) => member.appendOplog(doc({ op: "n", ns: "", o: { msg: "linearizable read" } })));
    await this.awaitDemand(COMMITTED, own);
    return result;
  }
}

/** Gives the set every other method of a member, as a call on its primary. */
function withPrimaryMethods(set: ReplicaSet): Shard {
  const methods = set as unknown as Record<string, (...parameters: unknown[]) => unknown>;
  const classes = [MemberBase, Member, LoggedMember];
  for (const name of classes.flatMap(({ prototype }) => Object.getOwnPropertyNames(prototype))) {
    methods[name] ??= (...parameters) => {
      const [first] = parameters;
      const request = typeof first === "object" && first !== null ? (first as Request) : {};
      return set.forward(request, (member) => (member as unknown as typeof methods)[name](...parameters));
    };
  }
  return set as unknown as Shard;
}

export interface SetOptions {
  readonly name: string;
  readonly clock: Clock;
  readonly home: MemberHome;
  readonly config: SetConfig;
  /** Those of the configuration, open. */
  readonly members: ReadonlyMap<number, LoggedMember>;
  readonly primary?: LoggedMember;
}

/** Resolves once it has a primary, if it can have one, and its secondaries have caught up. */
export async function openReplicaSet({ name, clock, home, config, members, primary }: SetOptions): Promise<Shard> {
  const set = new ReplicaSet(new Group(name, clock, home, config));
  await set.start(members, primary);
  return withPrimaryMethods(set);
}
