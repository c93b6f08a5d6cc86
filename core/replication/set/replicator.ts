// Moves entries from member to member, and the commit point after them.
//
// Nothing runs while nothing is written. A write that needs no sync is applied by the secondaries before it is
// acknowledged, without a promise. Writes that wait for a sync share one batch, and one sync on each member.
import { splitBatch } from "../../base/batch.ts";
import type { Timer } from "../../base/clock.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { DatabaseError, hasCode, toDatabaseError } from "../../base/errors.ts";
import { type MaybePromise, nextSlice } from "../../base/pace.ts";
import type { DateTime } from "../../base/values.ts";
import type { Steps } from "../../shard/job.ts";
import { isOfSameTransaction, isOfTransaction, type OplogEntry, readEntry } from "../oplog/entry.ts";
import { compareOpTimes, NO_OPTIME, type OpTime } from "../oplog/optime.ts";
import { applyEntries, applyLargeTransaction } from "./applier.ts";
import type { Group } from "./group.ts";
import { copyMember, forgetReads } from "./initial-sync.ts";
import type { Replica, Task } from "./replica.ts";
import { historyOf, rollBack } from "./rollback.ts";
import type { StateName } from "./state.ts";

const ONLY_WALL = new Set(["wall"]);
/** With no one waiting, the commit point follows after this long. */
const IDLE_SYNC_MS = 100;
/** Writers are slowed once secondaries keep the primary's oplog this far over its size. */
const THROTTLE_BYTES = 8 * 2 ** 20;
/** A write is held back for at most this many rounds, in which secondaries apply as much as one command writes. */
const THROTTLE_ROUNDS = 64;

export class Replicator {
  private nextRound: Promise<void> | undefined;
  private nextSync: Promise<void> | undefined;
  private syncTimer: Timer | undefined;
  private delay: { readonly timer: Timer; readonly dueMs: number } | undefined;

  constructor(private readonly group: Group) {}

  /** Makes sure that a round follows soon. */
  readonly schedule = (): void => {
    this.nextRound ??= nextSlice().then(() => {
      this.nextRound = undefined;
      this.round();
    });
  };

  /** Starts a sync once the writers that are running now have had their turn. */
  syncSoon(): void {
    this.nextSync ??= Promise.resolve().then(() => {
      this.nextSync = undefined;
      this.round(true);
    });
  }

  /** Gives each secondary one batch. With `syncs`, or if anyone waits for that, the members then sync. */
  round(syncs = false): void {
    const { group } = this;
    if (group.closeReason) return;
    for (const replica of group.replicas) this.feed(replica);
    for (const replica of group.replicas) {
      if (replica.running && replica.isConsistent) this.trim(replica);
      const store = replica.running?.member.dataset.store;
      const refusal = store?.writeRefusal ?? store?.engine.failure;
      if (refusal) this.fail(replica, refusal);
    }
    if (syncs || group.syncWaiters > 0 || group.primary?.running?.log.readers.size) this.syncAll();
    else if (!this.syncTimer && group.replicas.some(needsSync)) {
      this.syncTimer = group.home.clock.after(IDLE_SYNC_MS, () => {
        this.syncTimer = undefined;
        this.round(true);
      });
    }
    this.advance();
  }

  /** Resolves once each member has applied and synced the writes so far, or all of them that it can get. */
  async settle(): Promise<void> {
    const { group } = this;
    const target = group.freshest()?.last ?? NO_OPTIME;
    const isDone = (replica: Replica): boolean =>
      replica.task || replica.syncing || (mayApply(replica) && this.sourceOf(replica)?.isAhead(replica))
        ? replica.isConsistent && compareOpTimes(replica.durable, target) >= 0
        : true;
    for (this.round(true); !group.closeReason && !group.replicas.every(isDone); this.round(true)) {
      const pending = [this.nextRound, ...group.replicas.flatMap(({ task, syncing }) => [task?.done, syncing])];
      if (!pending.some(Boolean)) return;
      await Promise.all(pending);
    }
  }

  /** Returns the oldest record of the source's oplog that a member which is following it still needs. */
  oldestNeeded(source: Replica): number {
    const { oplog } = source;
    // A delayed member is behind by design, and gets no more than the oplog's size.
    const waitsFor = (replica: Replica): boolean =>
      this.isFollowing(replica, source) && (replica.config.secondaryDelaySecs === 0 || oplog.bytes <= oplog.maxBytes);
    const needed = this.group.replicas
      .filter(waitsFor)
      .map(({ task, last }) => oplog.recordIdAt(task?.resumesAt ?? last));
    return Math.min(...needed.filter((recordId) => recordId !== undefined));
  }

  /** Flow control: keeps a writer that waits for no secondary from outrunning them. */
  throttle(primary: Replica, rounds = THROTTLE_ROUNDS): MaybePromise<void> {
    const oplog = primary.running?.log.started?.oplog;
    if (!oplog || rounds === 0 || oplog.bytes <= oplog.limitBytes + THROTTLE_BYTES) return;
    const isBehind = (replica: Replica): boolean =>
      this.isFollowing(replica, primary) && replica.config.secondaryDelaySecs === 0 && primary.isAhead(replica);
    if (this.group.replicas.some(isBehind)) return nextSlice().then(() => this.throttle(primary, rounds - 1));
  }

  /** Returns whether a majority will soon have whatever the member has. */
  isFollowedClosely(replica: Replica): boolean {
    const { primary, writeMajority } = this.group;
    if (!primary || !replica.reaches(primary)) return false;
    const keepsUp = (each: Replica): boolean =>
      each === primary ||
      (each.isConsistent && mayApply(each) && each.config.secondaryDelaySecs === 0 && this.sourceOf(each) === primary);
    return (
      this.group.followersOf(primary).filter((each) => each.config.votes > 0 && keepsUp(each)).length >= writeMajority
    );
  }

  /** Returns the member that it has been told to follow, or else a primary, or else whichever has come furthest. */
  sourceOf(replica: Replica): Replica | undefined {
    if (replica.isPrimary || replica.config.arbiterOnly) return undefined;
    const serves = (other: Replica): boolean =>
      other !== replica && other.reaches(replica) && (other.config.buildIndexes || !replica.config.buildIndexes);
    const { replicas } = this.group;
    const preferred = replicas.find(({ id }) => id === replica.preferredSource);
    if (preferred?.isConsistent && serves(preferred) && !replica.isAhead(preferred)) return preferred;
    return replicas.find((other) => other.isPrimary && serves(other)) ?? this.group.freshest(serves);
  }

  close(): void {
    this.syncTimer?.cancel();
    this.delay?.timer.cancel();
  }

  private isFollowing(replica: Replica, source: Replica): boolean {
    return mayApply(replica) && this.sourceOf(replica) === source;
  }

  /** Drops the entries that were kept for other members, a step in each round. */
  private trim({ logged, oplog }: Replica): void {
    if (oplog.bytes > oplog.limitBytes) logged.log.tidy(() => oplog.trim() && this.schedule());
  }

  private feed(replica: Replica): void {
    if (replica.isPrimary || replica.task || !mayApply(replica)) return;
    const source = this.sourceOf(replica);
    if (!source || !(source.isAhead(replica) || (replica.isDamaged && !replica.isAhead(source)))) return;
    try {
      // After a failed write it may hold entries that are in no journal.
      source.member.dataset.view.checkWritable();
      this.follow(replica, source);
    } catch (error) {
      this.fail(source, error);
    }
  }

  private follow(replica: Replica, source: Replica): void {
    const { last } = replica;
    const from = last === NO_OPTIME || replica.isDamaged ? undefined : source.oplog.recordIdAt(last);
    if (from !== undefined) {
      const entries = this.readBatch(replica, source, from);
      if (entries[0]?.inLargeTxn) this.start(replica, "SECONDARY", applyLargeTransaction(replica, source, from));
      else if (entries.length > 0) this.start(replica, "SECONDARY", applyEntries(replica, entries));
      return;
    }
    forgetReads(replica);
    const hasDiverged =
      compareTimestamps(last.ts, source.oplog.first.ts) >= 0 || !historyOf(source.member.dataset)(last);
    if (hasDiverged && !replica.isDamaged)
      this.start(replica, "ROLLBACK", rollBack(this.group, replica, source), source.last);
    else this.start(replica, "RECOVERING", copyMember(replica, source), source.last);
  }

  /** A batch never ends within a small transaction. It ends before a large one, or has only that one's first entry. */
  private readBatch(replica: Replica, { oplog }: Replica, from: number): OplogEntry[] {
    const delayMs = replica.config.secondaryDelaySecs * 1000;
    const isDue = delayMs > 0 ? (entry: Buffer): boolean => this.isDue(entry, delayMs) : undefined;
    let page = oplog.readAfter(from, isDue);
    const entries = splitBatch(page.entries).map(readEntry);
    const large = entries.findIndex(({ inLargeTxn }) => inLargeTxn);
    if (large >= 0) return entries.slice(0, large || 1);
    for (let final = entries.at(-1); final && isOfTransaction(final) && page.entries.count > 0; ) {
      page = oplog.readAfter(page.recordId);
      for (const next of splitBatch(page.entries).map(readEntry)) {
        if (next.inLargeTxn || !isOfSameTransaction(final, next)) return entries;
        entries.push(next);
      }
      final = entries.at(-1);
    }
    return entries;
  }

  /** Returns whether a delayed member may apply the entry. If not, it schedules a round for when it may. */
  private isDue(entry: Buffer, delayMs: number): boolean {
    const { clock } = this.group.home;
    const dueMs = (decode(entry, 0, ONLY_WALL).get("wall") as DateTime).ms + delayMs;
    if (dueMs <= clock.now()) return true;
    if (this.delay && this.delay.dueMs <= dueMs) return false;
    this.delay?.timer.cancel();
    const timer = clock.after(dueMs - clock.now(), () => {
      this.delay = undefined;
      this.round();
    });
    this.delay = { timer, dueMs };
    return false;
  }

  private start(replica: Replica, state: StateName, steps: Steps<void>, resumesAt?: OpTime): void {
    const { member } = replica;
    const task: Task = { job: member.newJob({}), state, resumesAt };
    const end = (): void => {
      if (replica.task !== task) return;
      replica.task = undefined;
      member.clusterTime.advance(replica.last.ts);
      if (state !== "SECONDARY") this.group.onChange();
      if (task.done || this.sourceOf(replica)?.isAhead(replica)) this.schedule();
    };
    const recover = (error: unknown): void => {
      const refusal = member.dataset.store.writeRefusal;
      if (replica.task === task && refusal) this.fail(replica, refusal);
      else if (replica.task === task && !isSourceGone(error)) this.fail(replica, error);
      end();
    };
    replica.task = task;
    try {
      const running = task.job.run(markingDamage(replica, state, steps), member.dataset.commit);
      if (running instanceof Promise) task.done = running.then(end, recover);
      else end();
      if (task.done && state !== "SECONDARY") this.group.onChange();
    } catch (error) {
      recover(error);
    }
  }

  /** As mongod does, a member whose disk fails ends itself. */
  fail(replica: Replica, cause: unknown): void {
    if (!replica.running) return;
    const refusal = replica.running.member.dataset.store.writeRefusal;
    replica.diskFailure = refusal && toDatabaseError(refusal);
    replica.failure = toDatabaseError(cause).message;
    replica.stop(new DatabaseError("InterruptedAtShutdown", replica.failure, { cause })).abandon();
    this.group.onChange();
  }

  private syncAll(): void {
    for (const replica of this.group.replicas) {
      if (replica.syncing || !needsSync(replica)) continue;
      const { member } = replica;
      const running = replica.sync();
      if (!(running instanceof Promise)) continue;
      const end = (): void => {
        if (replica.running?.member !== member) return;
        replica.syncing = undefined;
        this.round();
      };
      replica.syncing = running.then(end, (error) =>
        replica.running?.member === member ? this.fail(replica, error) : undefined,
      );
    }
  }

  private advance(): void {
    const { group } = this;
    for (const replica of group.replicas) if (replica.isPrimary) this.commit(replica);
    const { primary } = group;
    const isClose = primary !== undefined && this.isFollowedClosely(primary);
    for (const replica of group.replicas) {
      if (!replica.isConsistent) continue;
      if (isClose && replica.reaches(primary)) replica.snapshots.clear();
      else replica.snapshots.offer(replica.member.dataset, replica.last, replica.committed);
    }
    group.checkWaiters();
  }

  /** An entry is committed once a majority has synced one of the primary's own term that is not before it. */
  private commit(primary: Replica): void {
    const followers = this.group.followersOf(primary);
    const synced = followers.filter(({ config }) => config.votes > 0).map(({ durable }) => durable);
    const point = synced.sort((left, right) => compareOpTimes(right, left))[this.group.writeMajority - 1];
    if (point?.term === primary.term && compareOpTimes(point, primary.committed) > 0) {
      primary.committed = point;
      for (const wake of primary.logged.log.readers) wake();
    }
    const { committed } = primary;
    for (const follower of followers) {
      // Only an entry of this term proves that its oplog is a part of the primary's.
      if (follower.last.term !== primary.term || compareOpTimes(committed, follower.committed) <= 0) continue;
      follower.committed = compareOpTimes(follower.last, committed) < 0 ? follower.last : committed;
    }
  }
}

function mayApply(replica: Replica): boolean {
  return replica.running !== undefined && !replica.isHeld && !replica.isLocked;
}

function needsSync({ last, durable }: Replica): boolean {
  return compareOpTimes(last, durable) > 0;
}

/** Returns whether the source was stopped while it was being copied. */
function isSourceGone(error: unknown): boolean {
  return ["FileNotOpen", "HostUnreachable"].includes(toDatabaseError(error).codeName);
}

/** Marks the member as damaged if a batch fails, since the part that was applied is committed too. */
function* markingDamage(replica: Replica, state: StateName, steps: Steps<void>): Steps<void> {
  const { member } = replica;
  try {
    yield* steps;
  } catch (error) {
    // The applier pauses only where it is consistent, so being stopped there does no damage.
    if (state === "SECONDARY" && hasCode(error, "InterruptedAtShutdown")) return;
    const isIntact = state === "RECOVERING" || isSourceGone(error) || replica.running?.member !== member;
    if (isIntact || member.dataset.store.writeRefusal) throw error;
    replica.failure = toDatabaseError(error).message;
    replica.isDamaged = true;
    replica.saveState();
  }
}
