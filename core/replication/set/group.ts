// What the parts of a replica set share: its configuration, its members, and the requests that wait for them.
import type { Clock } from "../../base/clock.ts";
import { DatabaseError, shutdownError } from "../../base/errors.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Envelope } from "../../shard/messages.ts";
import type { LoggedMember } from "../logged-member.ts";
import type { OpTime } from "../oplog/optime.ts";
import { type SetConfig, satisfiesMode, voteMajority, writeMajority } from "./config.ts";
import type { Replica } from "./replica.ts";
import { COMMITTED, requirementOf, type Timeout, type WriteRequirement } from "./write-concern.ts";

/** A set opens and removes its members' stores through this. */
export interface MemberHome {
  readonly name: string;
  readonly clock: Clock;
  open(id: number): Promise<LoggedMember>;
  remove(id: number): void;
  /** Keeps documents that a rollback is about to undo. It does nothing for a cluster in memory. */
  saveRolledBack(id: number, path: string, documents: Buffer): void;
}

export interface WaitOptions extends Pick<Envelope, "operationId" | "maxTimeMs"> {
  readonly timeout?: Timeout;
  /** This is true if the wait can end only after members sync. */
  readonly needsSync?: boolean;
}

interface Waiter {
  readonly wait: WaitOptions;
  check(): void;
  end(error: unknown): void;
}

export class Group {
  replicas: Replica[] = [];
  voteMajority = 0;
  /** An entry is committed once this many voters have it. */
  writeMajority = 0;
  /** A write without a write concern waits for this. */
  implicitRequirement = COMMITTED;
  /** This is set once the set closes. */
  closeReason: DatabaseError | undefined;
  /** This many waiters need members to sync. */
  syncWaiters = 0;
  /** This is called when a member's role, health or reach has changed. */
  onChange: () => void = () => undefined;
  private readonly waiters = new Set<Waiter>();
  private waitRefusal: DatabaseError | undefined;

  constructor(
    readonly home: MemberHome,
    public config: SetConfig,
  ) {
    this.configure(config);
  }

  /** Works out what the configuration implies, so that no write has to. */
  configure(config: SetConfig): void {
    this.config = config;
    this.voteMajority = voteMajority(config);
    this.writeMajority = writeMajority(config);
    this.implicitRequirement = requirementOf(config, undefined);
  }

  /** A primary that is cut off may not know yet of its successor, which has a higher term. */
  get primary(): Replica | undefined {
    let found: Replica | undefined;
    for (const replica of this.replicas) if (replica.isPrimary && replica.term > (found?.term ?? -1)) found = replica;
    return found;
  }

  /** Returns the consistent member that has come furthest, of all or of those that pass the test. */
  freshest(test: (replica: Replica) => boolean = () => true): Replica | undefined {
    let found: Replica | undefined;
    for (const replica of this.replicas) {
      if (replica.isConsistent && test(replica) && (!found || replica.isAhead(found))) found = replica;
    }
    return found;
  }

  require(id: number): Replica {
    const replica = this.replicas.find((each) => each.id === id);
    if (replica) return replica;
    throw new DatabaseError("NodeNotFound", `${this.home.name} has no member ${id}`);
  }

  followersOf(primary: Replica): Replica[] {
    return this.replicas.filter((each) => each.follows(primary));
  }

  /** Returns whether the members that the write concern asks for have the primary's entries up to `target`. */
  satisfies(primary: Replica, target: OpTime, { w, isJournaled }: WriteRequirement): boolean {
    if (!primary.has(target, isJournaled)) return false;
    if (typeof w === "object") {
      const holders = this.followersOf(primary).filter((each) => each.has(target, isJournaled));
      return satisfiesMode(
        holders.map(({ config }) => config),
        w,
      );
    }
    let missing = w === "majority" ? this.writeMajority : w;
    for (const each of this.replicas) {
      if (each.follows(primary) && each.has(target, isJournaled) && (w !== "majority" || each.config.votes > 0))
        missing--;
    }
    return missing <= 0;
  }

  /** Returns the first result of `look` that is not undefined. It looks again whenever the set has moved on. */
  until<T>(look: () => T | undefined, wait?: WaitOptions): MaybePromise<T> {
    if (this.closeReason) throw this.closeReason;
    const watch = wait ? (): T | undefined => look() ?? this.refuseOutage() : look;
    return watch() ?? new Promise<T>((resolve, reject) => this.enlist(watch, wait ?? {}, resolve, reject));
  }

  stopWaiting(): void {
    this.waitRefusal = shutdownError();
    this.interrupt(this.waitRefusal);
  }

  checkWaiters(): void {
    for (const waiter of this.waiters) waiter.check();
  }

  /** Ends the waits of an operation, or all. */
  interrupt(reason: DatabaseError, operationId?: number): void {
    for (const waiter of this.waiters) {
      if (operationId === undefined || waiter.wait.operationId === operationId) waiter.end(reason);
    }
  }

  /** Throws the disk's failure once that has stopped a majority, so that a request does not wait in vain. */
  private refuseOutage(): undefined {
    const failure = this.replicas.find(({ diskFailure }) => diskFailure)?.diskFailure;
    const voters = this.replicas.filter(({ config, diskFailure }) => config.votes > 0 && !diskFailure);
    if (failure && voters.length < this.voteMajority) throw failure;
  }

  private enlist<T>(
    look: () => T | undefined,
    wait: WaitOptions,
    resolve: (found: T) => void,
    reject: Waiter["end"],
  ): void {
    if (this.waitRefusal) throw this.waitRefusal;
    const { timeout, maxTimeMs, needsSync } = wait;
    const expire = (): void => waiter.end(new DatabaseError("MaxTimeMSExpired", "operation exceeded time limit"));
    const timers = [
      timeout && this.home.clock.after(timeout.ms, () => waiter.end(timeout.error()), true),
      maxTimeMs === undefined ? undefined : this.home.clock.after(maxTimeMs, expire, true),
    ];
    const leave = (): void => {
      if (this.waiters.delete(waiter) && needsSync) this.syncWaiters--;
      for (const timer of timers) timer?.cancel();
    };
    const waiter: Waiter = {
      wait,
      check() {
        try {
          const found = look();
          if (found === undefined) return;
          leave();
          resolve(found);
        } catch (error) {
          waiter.end(error);
        }
      },
      end(error) {
        leave();
        reject(error);
      },
    };
    this.waiters.add(waiter);
    if (needsSync) this.syncWaiters++;
  }
}
