// Who is primary. The rules are Raft's, as in MongoDB. Members learn of each other at once, in place of heartbeats, and
// act on it after `electionTimeoutMillis`.
import type { Timer } from "../../base/clock.ts";
import { release } from "../../base/pace.ts";
import { compareOpTimes } from "../oplog/optime.ts";
import type { Group } from "./group.ts";
import type { Replica } from "./replica.ts";
import type { Replicator } from "./replicator.ts";

export class Elections {
  private timer: Timer | undefined;
  private lastTurn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly group: Group,
    private readonly replicator: Replicator,
    /** This is called with a new primary, before it takes a write. */
    private readonly onElected: (primary: Replica) => void,
  ) {}

  /** Spreads the terms, and starts or stops the election timeout. */
  review(): void {
    const { replicas, home, config, closeReason } = this.group;
    for (const replica of replicas) {
      const term = Math.max(...replicas.filter((other) => other.reaches(replica)).map((other) => other.term));
      if (term <= replica.term) continue;
      replica.term = term;
      if (replica.isPrimary) replica.stepDown();
    }
    if (closeReason || !replicas.some((replica) => this.mustStepDown(replica) || this.shouldStand(replica))) {
      this.timer?.cancel();
      this.timer = undefined;
      return;
    }
    this.timer ??= home.clock.after(config.settings.get("electionTimeoutMillis") as number, () => {
      this.timer = undefined;
      // A member that fails in it has been stopped, which starts the timeout again.
      release(() => this.act());
    });
  }

  /** Does what follows the election timeout. */
  async act(): Promise<void> {
    const { group } = this;
    for (const replica of group.replicas) if (this.mustStepDown(replica)) replica.stepDown();
    this.replicator.round();
    // A candidate first takes what it can from those that have come further.
    if (!group.primary) await this.replicator.settle();
    const candidates = group.replicas.filter((replica) => this.shouldStand(replica) && this.isElectable(replica));
    for (const candidate of candidates.sort(byEligibility)) {
      const primary = this.reachablePrimary(candidate);
      if (!primary?.isAhead(candidate) && (await this.elect(candidate, () => this.shouldStand(candidate)))) break;
    }
    group.onChange();
  }

  /** Returns the best of the members that could take over from the primary without losing a write. */
  successorOf(primary: Replica): Replica | undefined {
    const isReady = (each: Replica): boolean =>
      each.reaches(primary) && this.isElectable(each) && !primary.isAhead(each);
    return this.group.replicas.filter(isReady).sort(byEligibility)[0];
  }

  isElectable(replica: Replica): boolean {
    const { state, config, frozenUntilMs, isLocked } = replica;
    return state === "SECONDARY" && config.priority > 0 && !isLocked && frozenUntilMs <= this.group.home.clock.now();
  }

  /** Returns whether the candidate has become primary. */
  elect(candidate: Replica, isWanted: () => boolean = () => true): Promise<boolean> {
    return this.inTurn(async () => !this.group.closeReason && isWanted() && this.stand(candidate));
  }

  /** Elections and changes of the configuration do not overlap. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.lastTurn.then(work);
    this.lastTurn = result.catch(() => undefined);
    return result;
  }

  private async stand(candidate: Replica): Promise<boolean> {
    const { group } = this;
    await candidate.task?.done;
    this.replicator.round();
    const voters = this.reachableVoters(candidate).filter((voter) => !voter.isLocked && !voter.isAhead(candidate));
    if (!this.isElectable(candidate) || voters.length < group.voteMajority) return false;
    const { member } = candidate;
    const term = Math.max(...voters.map((voter) => voter.term)) + 1;
    for (const voter of voters) if (voter.isPrimary) voter.stepDown();
    const votes = await Promise.allSettled(voters.map((voter) => voter.vote(term)));
    for (const [i, vote] of votes.entries()) {
      if (vote.status === "rejected" && voters[i].running?.member.dataset.store.writeRefusal)
        this.replicator.fail(voters[i], vote.reason);
    }
    while (candidate.task) await candidate.task.done;
    const hasWon = votes.filter(({ status }) => status === "fulfilled").length >= group.voteMajority;
    const becomesPrimary =
      hasWon && candidate.running?.member === member && candidate.term === term && this.isElectable(candidate);
    if (becomesPrimary && !group.closeReason) this.install(candidate);
    group.onChange();
    return candidate.isPrimary;
  }

  private install(winner: Replica): void {
    try {
      winner.becomePrimary(this.group.home.clock.now());
      this.onElected(winner);
    } catch (error) {
      this.replicator.fail(winner, error);
    }
  }

  private reachableVoters(replica: Replica): Replica[] {
    return this.group.replicas.filter((other) => other.config.votes > 0 && other.reaches(replica));
  }

  private reachablePrimary(replica: Replica): Replica | undefined {
    return this.group.replicas.find((other) => other.isPrimary && other.reaches(replica));
  }

  private mustStepDown(replica: Replica): boolean {
    return replica.isPrimary && this.reachableVoters(replica).length < this.group.voteMajority;
  }

  /** Returns whether the member has a majority near it, and no primary or one of a lower priority. */
  private shouldStand(replica: Replica): boolean {
    if (replica.isPrimary || this.reachableVoters(replica).length < this.group.voteMajority) return false;
    return replica.config.priority > (this.reachablePrimary(replica)?.config.priority ?? 0);
  }
}

function byEligibility(left: Replica, right: Replica): number {
  return compareOpTimes(right.last, left.last) || right.config.priority - left.config.priority || left.id - right.id;
}
