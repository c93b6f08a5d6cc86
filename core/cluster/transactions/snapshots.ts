// The moments that reads with the read concern "snapshot" have pinned. Each is named by a cluster time.
import type { Timer } from "../../base/clock.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, scatter } from "../../base/pace.ts";
import { doc, type Numeric, type Timestamp, toNumber } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Moment, OpenEnvelope } from "../../router/moment.ts";
import type { Operation } from "../../router/operation.ts";
import type { Route, Router } from "../../router/router.ts";
import type { Coordinator } from "./coordinator.ts";
import type { Placement } from "./placement.ts";

/** Each keeps the pages that later writes replace. */
const MAX_SNAPSHOTS = 1000;
const APPLIED_BY_MAJORITY = doc({ w: "majority", j: false });

export function tooOld({ t, i }: Timestamp): DatabaseError {
  const rule = "Only the moments of snapshot reads are kept, for minSnapshotHistoryWindowInSeconds";
  return new DatabaseError("SnapshotTooOld", `Read timestamp Timestamp(${t}, ${i}) is not available. ${rule}`);
}

export class Snapshot implements Moment {
  /** Whether it has been needed after its first reply. */
  isRevisited = false;
  expiry: Timer | undefined;
  private readonly committedOn = new Set<Shard>();

  constructor(
    readonly id: number,
    readonly time: Timestamp,
    readonly shards: readonly Shard[],
    private readonly placement: Placement,
  ) {}

  route(present: Route): Route {
    return this.placement.route(present);
  }

  /** What the operation has read may be shown only once no failover can take it back. */
  awaitMajority(operation: Operation): MaybePromise<unknown> {
    const unsure = operation.shards.filter((shard) => !this.committedOn.has(shard));
    const waits = scatter(unsure, (shard) =>
      andThen(shard.awaitWriteConcern(APPLIED_BY_MAJORITY, operation.id), () => this.committedOn.add(shard)),
    );
    return waits instanceof Promise ? operation.waitFor(waits) : waits;
  }

  stamp(request: OpenEnvelope): void {
    request.transaction = this.id;
    request.member = undefined;
    request.readPreference = undefined;
    request.readConcern = undefined;
  }
}

export class Snapshots {
  /** Oldest first. */
  private readonly byTime = new Map<bigint, Snapshot>();

  constructor(
    private readonly router: Router,
    private readonly coordinator: Coordinator,
  ) {}

  /** Pins the present. */
  take(): MaybePromise<Snapshot> {
    return andThen(this.router.topology.shards[0].getParameters(), (parameters) =>
      this.pin(toNumber(parameters.get("minSnapshotHistoryWindowInSeconds") as Numeric)),
    );
  }

  at(time: Timestamp): Snapshot {
    const snapshot = this.byTime.get(time.toBigInt());
    if (snapshot) {
      snapshot.isRevisited = true;
      return snapshot;
    }
    if (compareTimestamps(time, this.router.clusterTime()) <= 0) throw tooOld(time);
    return fail("InvalidOptions", "readConcern atClusterTime value must not be greater than the current clusterTime");
  }

  close(): void {
    for (const snapshot of this.byTime.values()) this.drop(snapshot);
  }

  private pin(windowSeconds: number): Snapshot {
    const { coordinator, router } = this;
    const { configShard } = router.topology;
    const { placement } = coordinator;
    if (this.byTime.size >= MAX_SNAPSHOTS) this.makeRoom();
    const shards = [...placement.shards, configShard];
    // The time moves past the moment's name, so that no later write is reported under it.
    const time = configShard.clusterTime.next(2);
    const snapshot = new Snapshot(coordinator.pin(shards, false), time, shards, placement);
    snapshot.expiry = router.clock.after(Math.max(windowSeconds, 1) * 1000, () => this.drop(snapshot));
    this.byTime.set(time.toBigInt(), snapshot);
    return snapshot;
  }

  /** Most moments serve one read, and nobody comes back to them. */
  private makeRoom(): void {
    const older = [...this.byTime.values()].slice(0, MAX_SNAPSHOTS / 2);
    this.drop(older.find(({ isRevisited }) => !isRevisited) ?? older[0]);
  }

  private drop(snapshot: Snapshot): void {
    snapshot.expiry?.cancel();
    this.byTime.delete(snapshot.time.toBigInt());
    this.coordinator.unpin(snapshot.shards, snapshot.id);
  }
}
