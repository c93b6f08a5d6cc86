// One transaction as the router knows it: its snapshot, what it holds against catalog changes, and how it ends.
import { Latch } from "../../base/clock.ts";
import { assert, DatabaseError, fail, hasCategory } from "../../base/errors.ts";
import { andThen, attempt, type MaybePromise } from "../../base/pace.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { CommitRequest } from "../../shard/transactions/messages.ts";
import { collectionOf } from "../config/namespace.ts";
import type { MemberName } from "../config/topology.ts";
import type { RouterCursors } from "../router/cursors.ts";
import type { IntentLock } from "../router/gates.ts";
import type { ClusterSnapshot, MutableEnvelope, Operation } from "../router/operation.ts";
import type { Route } from "../router/route.ts";
import type { Router } from "../router/router.ts";
import { asAbort, type Coordinator } from "./coordinator.ts";
import type { RoutingSnapshot } from "./routing-snapshot.ts";

/** All transactions of a cluster share these. */
export interface TransactionOwner {
  readonly router: Router;
  readonly cursors: RouterCursors;
  readonly coordinator: Coordinator;
  readonly settings: { readonly lifetimeSeconds: number };
  readonly totals: { committed: number; aborted: number };
  /** This is called once the transaction takes no more statements. */
  onClose(transaction: Transaction): void;
}

export class Transaction implements ClusterSnapshot {
  state: "open" | "committing" | "committed" | "aborted" = "open";
  /** An aborted transaction keeps the cause here. */
  reason = "";
  /** This is set while the first statement waits to open the snapshot. */
  starting: Promise<void> | undefined;
  /** The statements that are waiting for something. */
  readonly running = new Map<Operation, Promise<unknown>>();
  readonly cursorIds: bigint[] = [];
  /** The write concern is awaited on all shards that were read or written, so that what was read lasts too. */
  readonly touched: Shard[] = [];
  /** The commit fills in the shards that the transaction has changed. */
  writers: readonly Shard[] = [];
  readonly txnNumber: bigint;
  readonly readLevel: string;
  readonly expiresMs: number;
  private readonly member: MemberName | undefined;
  private id = 0;
  private routing: RoutingSnapshot;
  private snapshotShards: readonly Shard[] = [];
  private readonly holds: IntentLock[] = [];
  /** A sliced commit on one shard takes many slices, so a failover may come before or after it takes effect. */
  private isSliced = false;
  private isInDoubt = false;
  private readonly ended: Latch;
  private outcome: MaybePromise<void> = undefined;

  /** `opener` is the transaction's first statement, which may be large and is not kept. */
  constructor(
    private readonly owner: TransactionOwner,
    opener: Operation,
  ) {
    this.txnNumber = opener.session.txnNumber ?? 0n;
    this.readLevel = (opener.concerns.read?.get("level") as string | undefined) ?? "local";
    this.member = opener.client.member;
    this.expiresMs = opener.startedMs + owner.settings.lifetimeSeconds * 1000;
    this.routing = owner.coordinator.routing;
    this.ended = new Latch(owner.router.clock);
  }

  /** Returns true if a failover may have lost the commit, so that only the shard can answer a repeated one. */
  get mayHaveBeenUndone(): boolean {
    return this.isInDoubt || (this.state === "committed" && this.writers.length === 1);
  }

  begin(): void {
    if (this.state !== "open") return;
    assert(this.id === 0, "a transaction pins one snapshot");
    const { member } = this;
    this.routing = this.owner.coordinator.routing;
    this.snapshotShards = member ? [this.owner.router.topology.shard(member.shard)] : this.routing.shards;
    this.id = this.owner.coordinator.openSnapshot(this.snapshotShards, true);
  }

  route(present: Route): Route {
    return this.routing.route(present);
  }

  direct(request: MutableEnvelope, shard: Shard, operation: Operation): void {
    if (this.state === "aborted") throw this.abortedError();
    if (shard === this.owner.router.topology.configShard) {
      fail("OperationNotSupportedInTransaction", `Cannot run command against ${request.ns} in a transaction.`);
    }
    if (!this.touched.includes(shard)) this.touched.push(shard);
    request.transaction = this.id;
    request.readPreference = undefined;
    request.readConcern = undefined;
    request.stmtId = undefined;
    if (operation.isWriting) this.hold(request, shard);
  }

  abortedError(): DatabaseError {
    const name = `Transaction with { txnNumber: ${this.txnNumber} }`;
    return new DatabaseError("NoSuchTransaction", `${name} has been aborted: ${this.reason}`);
  }

  /** Aborts the transaction, unless its commit has begun. */
  abort(reason: string): void {
    if (this.state !== "open") return;
    this.giveUp(reason);
    this.close();
    for (const operation of this.running.keys()) operation.interrupt(this.abortedError());
    this.owner.coordinator.closeSnapshot(this.snapshotShards, this.id);
    this.releaseHolds();
  }

  /** Commits the transaction. A repeated call has the same outcome. */
  commit(identity: Omit<CommitRequest, "id">): MaybePromise<void> {
    if (this.state === "aborted") throw this.abortedError();
    if (this.state !== "open") return this.outcome;
    if (this.running.size > 0) return Promise.allSettled(this.running.values()).then(() => this.commit(identity));
    this.state = "committing";
    this.close();
    this.outcome = attempt(
      () => andThen(this.findWriters(), (writers) => this.commitOn(writers, { id: this.id, ...identity })),
      (error) => this.failCommit(error),
    );
    return this.outcome;
  }

  releaseHolds(): void {
    for (const hold of this.holds) this.owner.router.gates.holds.delete(hold);
    this.ended.open();
  }

  /** Takes an intent lock, which keeps catalog changes and migrations away from the collection on that shard. */
  private hold({ ns, routingVersion }: MutableEnvelope, shard: Shard): void {
    for (const hold of this.holds) if (hold.shard === shard && hold.ns === ns) return;
    const { gates } = this.owner.router;
    if (collectionOf(ns).startsWith("system."))
      fail(50791, `Cannot write to system collection ${ns} within a transaction.`);
    if (gates.closureOf(ns) !== undefined) {
      gates.refuseIfShut(ns);
      fail("LockTimeout", `Unable to acquire a lock on ${ns}: a catalog change or a migration is waiting for it`);
    }
    if (routingVersion !== undefined && !this.routing.stillHolds(ns, shard)) {
      fail("MigrationConflict", `Data of ${ns} has left ${shard.name} since the transaction began`);
    }
    const hold = { ns, shard, ended: this.ended };
    this.holds.push(hold);
    gates.holds.add(hold);
  }

  /** A write that was sent to several shards may have changed only one. */
  private findWriters(): MaybePromise<Shard[]> {
    const held = this.snapshotShards.filter((shard) => this.holds.some((hold) => hold.shard === shard));
    if (held.length < 2) return held;
    const answers = sendToAll(held, { kind: "transactionHasChanges", id: this.id });
    return andThen(answers, (hasChanges) => held.filter((_, at) => hasChanges[at]));
  }

  private commitOn(writers: readonly Shard[], request: CommitRequest): MaybePromise<void> {
    this.writers = writers;
    const readers = this.snapshotShards.filter((shard) => !writers.includes(shard));
    this.owner.coordinator.closeSnapshot(readers, this.id);
    const committed =
      writers.length > 1
        ? this.owner.coordinator.commitAcross(writers, request, (failure) =>
            failure ? this.ended.fail(failure) : this.releaseHolds(),
          )
        : writers[0] &&
          this.owner.coordinator.commitOn(writers[0], request, () => {
            this.isSliced = true;
          });
    return andThen(committed, () => {
      assert(this.state === "committing", "only a committing transaction commits");
      this.state = "committed";
      this.owner.totals.committed++;
      if (writers.length < 2) this.releaseHolds();
    });
  }

  /** Any failure but a conflict leaves the outcome to the stores, as the next open finds them. */
  private failCommit(thrown: unknown): never {
    const error = this.writers.length < 2 && !this.isSliced ? asAbort(thrown) : thrown;
    if (this.writers.length < 2) {
      this.owner.coordinator.closeSnapshot(this.snapshotShards, this.id);
      this.releaseHolds();
    }
    this.outcome = Promise.reject(error);
    this.outcome.catch(() => undefined);
    this.isInDoubt = this.isSliced && hasCategory(error, "failover");
    if (hasCategory(error, "transactionConflict")) this.giveUp(error.message);
    throw error;
  }

  private giveUp(reason: string): void {
    assert(this.state === "open" || this.state === "committing", "a transaction ends once");
    this.state = "aborted";
    this.owner.totals.aborted++;
    this.reason = reason;
  }

  private close(): void {
    for (const id of this.cursorIds) this.owner.cursors.kill(id);
    this.owner.onClose(this);
  }
}
