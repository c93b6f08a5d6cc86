// A member's part in transactions and snapshot reads: the snapshots that it keeps for them. commits.ts ends transactions.

import { Latch } from "../../base/clock.ts";
import { assert, DatabaseError, fail } from "../../base/errors.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import type { Context, MemberState } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Reservations } from "../data/guard.ts";
import type { Job } from "../job.ts";
import type { Envelope } from "../messages.ts";
import type { OwnedRanges, Ownerships } from "../ranges/ownership.ts";
import { Query } from "../read/query.ts";
import { Branch } from "./branch.ts";
import { Commits, type RunWrite } from "./commits.ts";
import { type Holder, Intents } from "./intents.ts";
import type { CommitRequest, Retention, SnapshotRequest } from "./messages.ts";
import { Relay } from "./relay.ts";

/** The member's data, and what it owned, at one time. */
interface Snapshot {
  readonly dataset: Dataset;
  readonly ownerships: ReadonlyMap<string, OwnedRanges>;
  readonly branch: Branch | undefined;
}

export class Participant implements Reservations {
  readonly commits: Commits;
  private readonly snapshots = new Map<number, Snapshot>();
  /** The oldest branch comes first. */
  private readonly branches = new Set<Branch>();
  private readonly intents: Intents;

  constructor(
    private readonly member: MemberState,
    private readonly main: Dataset,
    private readonly ownerships: Ownerships,
    run: RunWrite,
  ) {
    this.intents = new Intents(main);
    this.commits = new Commits(member, main, this.intents, run, () => this.releaseUnused());
  }

  /**
   * A new primary that is still catching up with prepared transactions keeps no snapshot, as if it had been elected
   * later.
   */
  openSnapshot({ id, writable }: SnapshotRequest): void {
    assert(!this.snapshots.has(id), "a snapshot is opened once");
    if (!this.commits.isUpToDate) return;
    const { main, intents } = this;
    const branch = writable
      ? new Branch(main, intents, this.member.clusterTime, new Latch(this.member.clock))
      : undefined;
    this.snapshots.set(id, {
      dataset: branch?.dataset ?? main.snapshot(),
      ownerships: this.ownerships.frozen(),
      branch,
    });
    if (!branch) return;
    this.branches.add(branch);
    main.guard = intents;
  }

  /**
   * Returns the context of a request on a snapshot. The router plans as of the same snapshot, so it cannot be stale.
   */
  contextOf({ ns, routingVersion, transaction = 0 }: Envelope, job: Job): Context {
    const { dataset, ownerships } = this.snapshots.get(transaction) ?? this.missing();
    return { member: this.member, dataset, job, owned: routingVersion === undefined ? undefined : ownerships.get(ns) };
  }

  reserve(collection: Collection, document: Buffer): () => void {
    const holder: Holder = { ended: new Latch(this.member.clock), claims: new Map() };
    this.intents.reserve(holder, collection, document);
    this.main.guard = this.intents;
    return () => {
      this.intents.release(holder);
      this.releaseUnused();
    };
  }

  measureRetention(): Retention {
    const snapshots: Retention["snapshots"][number][] = [];
    for (const [id, { dataset, branch }] of this.snapshots) {
      const bytes = branch ? 0 : dataset.view.retainedBytes();
      if (bytes > 0) snapshots.push({ id, bytes });
    }
    return { snapshots, liveBytes: this.main.store.liveBytes() };
  }

  hasChanges(id: number): boolean {
    return this.branch(id).changes.writes > 0;
  }

  relayOf(id: number): Relay {
    return new Relay(this.branch(id), this.main);
  }

  /**
   * Commits a transaction that has written to no other shard. Returns false, having done nothing, if it needs a turn.
   */
  commit(request: CommitRequest): MaybePromise<boolean> {
    const branch = this.branch(request.id);
    if (branch.changes.isLarge && !request.hasTurn) return false;
    // The catalog may change while it waits, so it is checked afterwards.
    const held = this.commits.writeBarrier.wait();
    if (held !== undefined) return held.then(() => this.commit(request));
    branch.checkCommittable();
    if (branch.changes.writes === 0) return andThen(this.end(request.id, false), () => true);
    this.closeSnapshot(request.id);
    return andThen(this.commits.commit(request, branch, branch.changes), () => true);
  }

  /**
   * Prepares the transaction, so that only `end` can end it, even after a crash or failover. Returns whether it is
   * large.
   */
  prepare(request: CommitRequest): MaybePromise<boolean> {
    const branch = this.branch(request.id);
    branch.checkCommittable();
    if (branch.created) {
      const refusal = "Cannot create new collections inside distributed transactions. Create them first.";
      fail("OperationNotSupportedInTransaction", refusal);
    }
    const { changes } = branch;
    const { isLarge } = changes;
    this.closeSnapshot(request.id);
    return andThen(this.commits.prepare(request, branch, changes), () => isLarge);
  }

  /** Releases a snapshot, or commits or aborts a prepared transaction. It may be repeated. */
  end(id: number, commits: boolean): MaybePromise<void> {
    if (!this.snapshots.has(id)) return this.commits.end(id, commits);
    const branch = this.closeSnapshot(id);
    if (!branch) return;
    this.intents.release(branch);
    branch.changes.free();
    this.releaseUnused();
  }

  /** Forgets all but what is stored. */
  stop(): void {
    this.commits.stop();
    for (const id of this.snapshots.keys()) void this.end(id, false);
  }

  /** A failed store keeps no snapshot, and says why: trying the transaction again would not help. */
  private missing(): never {
    this.main.view.checkWritable();
    throw lostTransaction();
  }

  private branch(id: number): Branch {
    return this.snapshots.get(id)?.branch ?? this.missing();
  }

  private closeSnapshot(id: number): Branch | undefined {
    const snapshot = this.snapshots.get(id);
    if (!snapshot) return undefined;
    this.snapshots.delete(id);
    if (snapshot.branch) this.branches.delete(snapshot.branch);
    for (const read of this.member.reads.all()) {
      if (!(read instanceof Query && read.context.dataset === snapshot.dataset)) continue;
      read.kill(snapshot.branch ? lostTransaction() : new DatabaseError("SnapshotTooOld", "The snapshot has expired"));
    }
    snapshot.dataset.release();
    return snapshot.branch;
  }

  /** Drops what no transaction needs any more. */
  private releaseUnused(): void {
    const [oldest] = this.branches;
    this.intents.forgetBefore(oldest?.startSequence ?? this.intents.sequence);
    if (!oldest && this.intents.isEmpty) this.main.guard = undefined;
  }
}

function lostTransaction(): DatabaseError {
  return new DatabaseError("NoSuchTransaction", "The transaction has ended on this shard, or its primary has changed");
}
