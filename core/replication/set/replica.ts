// One member's place in its set: its role, its term and how far it has come. It outlives the member's restarts.
import { DatabaseError, fail } from "../../base/errors.ts";
import type { MaybePromise } from "../../base/pace.ts";
import { doc } from "../../base/values.ts";
import { SystemCollection } from "../../shard/data/documents.ts";
import type { Job } from "../../shard/job.ts";
import type { Member } from "../../shard/member.ts";
import type { LoggedMember } from "../logged-member.ts";
import type { Oplog } from "../oplog/oplog.ts";
import { compareOpTimes, NO_OPTIME, type OpTime } from "../oplog/optime.ts";
import type { MemberConfig } from "./config.ts";
import { MajoritySnapshots } from "./majority-snapshots.ts";
import type { MemberStatus, StateName } from "./state.ts";

const ELECTION_NS = "local.replset.election";

export interface Task {
  readonly job: Job;
  /** The member reports this state while the task runs. */
  readonly state: StateName;
  /** The entry that the member will go on from, if it is not its own last one. */
  readonly resumesAt?: OpTime;
  done?: Promise<void>;
}

export class Replica {
  /** This is undefined while the member is down. */
  running: LoggedMember | undefined;
  isPrimary = false;
  /** This is the highest term that the member has heard of. */
  term = 0;
  durable = NO_OPTIME;
  committed = NO_OPTIME;
  readonly snapshots = new MajoritySnapshots();
  task: Task | undefined;
  syncing: Promise<void> | undefined;
  /** A member is damaged if applying an entry failed, so that its data no longer fits its oplog. */
  isDamaged = false;
  side = 0;
  isHeld = false;
  maintenanceCount = 0;
  frozenUntilMs = 0;
  preferredSource: number | undefined;
  /** The version of the configuration in its store. */
  storedVersion = 0;
  startedMs = 0;
  electedMs = 0;
  rollbacks = 0;
  initialSyncs = 0;
  failure: string | undefined;
  /** This is set while the member is down because its store has failed. */
  diskFailure: DatabaseError | undefined;

  constructor(public config: MemberConfig) {}

  get id(): number {
    return this.config.id;
  }

  /** Fails while the member is down, as `member` and `oplog` do. */
  get logged(): LoggedMember {
    return this.running ?? fail("HostUnreachable", `Member ${this.id} is down`);
  }

  get member(): Member {
    return this.logged.member;
  }

  get oplog(): Oplog {
    return this.logged.log.require().oplog;
  }

  get last(): OpTime {
    return this.running?.log.last ?? NO_OPTIME;
  }

  get isLocked(): boolean {
    return this.running?.member.isLocked === true;
  }

  /** Returns whether its data is that of its last entry, so that others may copy from it. */
  get isConsistent(): boolean {
    return this.last !== NO_OPTIME && !this.isDamaged && (this.task?.state ?? "SECONDARY") === "SECONDARY";
  }

  get state(): StateName {
    if (!this.running) return "DOWN";
    if (this.isPrimary) return "PRIMARY";
    if (this.config.arbiterOnly) return "ARBITER";
    if (this.last === NO_OPTIME) return "STARTUP2";
    if (this.isDamaged || this.maintenanceCount > 0) return "RECOVERING";
    return this.task?.state ?? "SECONDARY";
  }

  reaches(other: Replica): boolean {
    return this.running !== undefined && other.running !== undefined && this.side === other.side;
  }

  /** Returns whether the primary hears of this member's progress, and the member has not voted for a successor. */
  follows(primary: Replica): boolean {
    return this.reaches(primary) && this.term === primary.term && !this.isDamaged;
  }

  has(entry: OpTime, isSynced: boolean): boolean {
    return compareOpTimes(isSynced ? this.durable : this.last, entry) >= 0;
  }

  isAhead(other: Replica): boolean {
    return compareOpTimes(this.last, other.last) > 0;
  }

  /** The caller gives the member its role. */
  start(logged: LoggedMember): void {
    const stored = new SystemCollection(logged.member.dataset, ELECTION_NS).get(0);
    this.running = logged;
    this.diskFailure = undefined;
    this.term = Math.max((stored?.get("term") as number | undefined) ?? 0, this.last.term);
    this.isDamaged = stored?.get("isDamaged") === true;
    this.startedMs = logged.startedMs;
  }

  /** Ends the member's work, and returns it for the caller to close. */
  stop(reason: DatabaseError): LoggedMember {
    const { logged } = this;
    this.snapshots.clear();
    this.running = undefined;
    this.task = undefined;
    this.syncing = undefined;
    this.preferredSource = undefined;
    this.isPrimary = false;
    this.durable = NO_OPTIME;
    this.committed = NO_OPTIME;
    this.maintenanceCount = 0;
    this.frozenUntilMs = 0;
    logged.member.stopWork(reason);
    return logged;
  }

  becomePrimary(nowMs: number): void {
    this.isPrimary = true;
    this.electedMs = nowMs;
    this.preferredSource = undefined;
    this.logged.log.becomePrimary(this.term);
    this.member.logger.info("ELECTION", 21450, "Election succeeded, assuming primary role", { term: this.term });
  }

  stepDown(): void {
    this.isPrimary = false;
    this.member.stopWork(new DatabaseError("InterruptedDueToReplStateChange", "operation was interrupted"), true);
    this.logged.log.becomeSecondary();
    this.member.logger.info("REPL", 21358, "Replica set state transition", {
      newState: "SECONDARY",
      oldState: "PRIMARY",
    });
  }

  /** A member votes only by raising its term, and so once in each. The vote counts when this has resolved. */
  async vote(term: number): Promise<void> {
    this.term = term;
    this.saveState();
    await this.member.dataset.store.sync();
  }

  saveState(): void {
    const { dataset } = this.member;
    new SystemCollection(dataset, ELECTION_NS, dataset.commit).put(
      doc({ _id: 0, term: this.term, isDamaged: this.isDamaged }),
    );
  }

  /** Syncs the member, which brings `durable` up to its last entry. */
  sync(): MaybePromise<void> {
    const { member, last } = this;
    const finish = (): void => {
      if (this.running?.member === member) this.durable = last;
    };
    const syncing = member.dataset.store.sync();
    return syncing instanceof Promise ? syncing.then(finish) : finish();
  }

  describe(source: Replica | undefined): MemberStatus {
    const { id, state, term, side, last, durable, committed, startedMs, rollbacks, initialSyncs, failure } = this;
    const electedMs = this.isPrimary ? this.electedMs : undefined;
    const history = { startedMs, electedMs, rollbacks, initialSyncs, failure };
    const lockCount = this.running?.lock.count ?? 0;
    return { id, state, term, side, last, durable, committed, source: source?.id, lockCount, ...history };
  }
}
