// The snapshots that reads with the read concern "snapshot" have opened. Each is named by a cluster time.
import type { Timer } from "../../base/clock.ts";
import { compareTimestamps } from "../../base/compare.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { andThen, attempt, finishing, type MaybePromise, release, scatter } from "../../base/pace.ts";
import { type Binary, doc, type Numeric, type Timestamp, toNumber } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import { sessionKey } from "../../replication/statements.ts";
import type { Retention } from "../../shard/transactions/messages.ts";
import { chooseEvictions, FINISHED_BYTES, isMeasuringDue, type Usage } from "../../shard/transactions/retention.ts";
import type { RouterCursors } from "../router/cursors.ts";
import type { Interruptible } from "../router/interruptible.ts";
import type { ClusterSnapshot, MutableEnvelope, Operation } from "../router/operation.ts";
import type { Route } from "../router/route.ts";
import type { Router } from "../router/router.ts";
import type { Coordinator } from "./coordinator.ts";
import type { RoutingSnapshot } from "./routing-snapshot.ts";

const MAX_SNAPSHOTS = 1000;
const MEASURE_EVERY_MS = 1000;
const NOTHING_RETAINED: Retention = { snapshots: [], liveBytes: 0 };
const SYNCED_BY_MAJORITY = doc({ w: "majority", j: true });

export function tooOld({ t, i }: Timestamp): DatabaseError {
  const rule =
    "Only the moments of snapshot reads are kept, for minSnapshotHistoryWindowInSeconds and while there is room";
  return new DatabaseError("SnapshotTooOld", `Read timestamp Timestamp(${t}, ${i}) is not available. ${rule}`);
}

export class Snapshot implements ClusterSnapshot {
  standing: Usage = "finished";
  /** This is the key of the session whose read took the snapshot. */
  session: string | undefined;
  usedMs = 0;
  runningReads = 0;
  cursorIds: bigint[] = [];
  expiry: Timer | undefined;
  private readonly committedOn = new Set<Shard>();

  constructor(
    readonly id: number,
    readonly time: Timestamp,
    readonly shards: readonly Shard[],
    private readonly routing: RoutingSnapshot,
  ) {}

  route(present: Route): Route {
    return this.routing.route(present);
  }

  /** Waits until no failover or power loss can take back what the operation has read. */
  awaitMajority(operation: Interruptible, shards: readonly Shard[]): MaybePromise<unknown> {
    const unsure = shards.filter((shard) => !this.committedOn.has(shard));
    const request = { kind: "awaitWriteConcern", concern: SYNCED_BY_MAJORITY, operationId: operation.id } as const;
    const waits = scatter(unsure, (shard) => andThen(shard.send(request), () => this.confirmOn(shard)));
    return waits instanceof Promise ? operation.waitFor(waits) : waits;
  }

  direct(request: MutableEnvelope): void {
    request.transaction = this.id;
    request.member = undefined;
    request.readPreference = undefined;
    request.readConcern = undefined;
  }

  /** Checks that the primary which waited for the majority is the one that opened the snapshot. Any other refuses. */
  private confirmOn(shard: Shard): MaybePromise<unknown> {
    return andThen(shard.send({ kind: "describeCollection", ns: "", transaction: this.id }), () =>
      this.committedOn.add(shard),
    );
  }
}

export class Snapshots {
  /** The least recently used snapshot comes first. */
  private readonly byTime = new Map<bigint, Snapshot>();
  /** Each session's latest snapshot. */
  private readonly bySession = new Map<string, Snapshot>();
  private takesSinceMeasured = 0;
  private isMeasuring = false;
  private measureTimer: Timer | undefined;

  constructor(
    private readonly router: Router,
    private readonly cursors: RouterCursors,
    private readonly coordinator: Coordinator,
  ) {}

  /** Runs a read on the snapshot of that time or, without one, on the present, of which it opens one. */
  read<T>(
    operation: Operation,
    time: Timestamp | undefined,
    work: (snapshot: Snapshot) => MaybePromise<T>,
  ): MaybePromise<T> {
    const found = time ? this.revisit(time) : this.take(operation.session.id);
    return andThen(found instanceof Promise ? operation.waitFor(found) : found, (snapshot) => {
      snapshot.runningReads++;
      return finishing(
        () => work(snapshot),
        () => {
          snapshot.runningReads--;
          snapshot.usedMs = this.router.clock.now();
        },
      );
    });
  }

  endSession(sessionId: Binary): void {
    this.finish(sessionKey(sessionId));
  }

  close(): void {
    for (const snapshot of this.byTime.values()) this.drop(snapshot);
  }

  /** A staged commit has timestamps from before it shows, so no snapshot may be named while one is under way. */
  private take(sessionId: Binary | undefined): MaybePromise<Snapshot> {
    const { shards } = this.router.topology;
    return andThen(shards[0].send({ kind: "getParameters" }), (parameters) => {
      const windowSeconds = toNumber(parameters.get("minSnapshotHistoryWindowInSeconds") as Numeric);
      return this.coordinator.betweenLargeCommits(shards, () => this.openSnapshot(windowSeconds, sessionId));
    });
  }

  private revisit(time: Timestamp): Snapshot {
    const snapshot = this.byTime.get(time.toBigInt());
    if (snapshot) {
      snapshot.standing = "revisited";
      this.byTime.delete(time.toBigInt());
      this.byTime.set(time.toBigInt(), snapshot);
      return snapshot;
    }
    if (compareTimestamps(time, this.router.clusterTime()) <= 0) throw tooOld(time);
    return fail("InvalidOptions", "readConcern atClusterTime value must not be greater than the current clusterTime");
  }

  private openSnapshot(windowSeconds: number, sessionId: Binary | undefined): Snapshot {
    const { coordinator, router } = this;
    const { configShard } = router.topology;
    const { routing } = coordinator;
    if (this.byTime.size >= MAX_SNAPSHOTS) this.makeRoom();
    if (isMeasuringDue(++this.takesSinceMeasured, this.byTime.size)) this.measure();
    const shards = [...routing.shards, configShard];
    // The time moves past the snapshot's name, so that no later write is reported under it.
    const time = configShard.clusterTime.next(2);
    const snapshot = new Snapshot(coordinator.openSnapshot(shards, false), time, shards, routing);
    snapshot.usedMs = router.clock.now();
    snapshot.expiry = router.clock.after(Math.max(windowSeconds, 1) * 1000, () => this.drop(snapshot));
    this.byTime.set(time.toBigInt(), snapshot);
    if (sessionId) this.assign(snapshot, sessionKey(sessionId));
    this.scheduleMeasuring();
    return snapshot;
  }

  /** A driver reuses a session's id without ending the session, so a new snapshot finishes the session's last one. */
  private assign(snapshot: Snapshot, session: string): void {
    this.finish(session);
    snapshot.session = session;
    snapshot.standing = "readOnce";
    this.bySession.set(session, snapshot);
  }

  private finish(session: string): void {
    const snapshot = this.bySession.get(session);
    this.bySession.delete(session);
    if (!snapshot) return;
    snapshot.session = undefined;
    snapshot.standing = "finished";
  }

  /** Drops one of the older snapshots, preferring those that served only one read. */
  private makeRoom(): void {
    const older = [...this.byTime.values()].slice(0, MAX_SNAPSHOTS / 2);
    const first = (standing: Usage): Snapshot | undefined =>
      older.find((snapshot) => this.usageOf(snapshot).standing === standing);
    this.drop(first("finished") ?? first("readOnce") ?? older[0]);
  }

  private scheduleMeasuring(): void {
    this.measureTimer ??= this.router.clock.after(MEASURE_EVERY_MS, () => {
      this.measureTimer = undefined;
      this.scheduleMeasuring();
      this.measure();
    });
  }

  private measure(): void {
    if (this.isMeasuring || this.byTime.size === 0) return;
    this.isMeasuring = true;
    this.takesSinceMeasured = 0;
    const { shards, configShard } = this.router.topology;
    const measured = scatter([...shards, configShard], (shard) =>
      attempt(
        () => shard.send({ kind: "measureRetention" }),
        () => NOTHING_RETAINED,
      ),
    );
    release(() =>
      andThen(measured, (retentions) => {
        this.isMeasuring = false;
        this.evict(retentions);
      }),
    );
  }

  private evict(retentions: readonly Retention[]): void {
    const bytesById = new Map<number, number>();
    let [retainedBytes, liveBytes] = [0, 0];
    for (const retention of retentions) {
      liveBytes += retention.liveBytes;
      for (const { id, bytes } of retention.snapshots) {
        bytesById.set(id, (bytesById.get(id) ?? 0) + bytes);
        retainedBytes += bytes;
      }
    }
    if (retainedBytes <= FINISHED_BYTES) return;
    const candidates = [...this.byTime.values()]
      .map((snapshot) => ({ snapshot, ...this.usageOf(snapshot), bytes: bytesById.get(snapshot.id) ?? 0 }))
      .filter(({ isBusy }) => !isBusy)
      .reverse()
      .sort((left, right) => left.idleMs - right.idleMs);
    for (const { snapshot } of chooseEvictions(candidates, liveBytes)) this.drop(snapshot);
  }

  /** An open cursor keeps its snapshot in use, and each `getMore` counts as a use. */
  private usageOf(snapshot: Snapshot): { standing: Usage; idleMs: number; isBusy: boolean } {
    const cursors = snapshot.cursorIds.flatMap((id) => this.cursors.get(id) ?? []);
    snapshot.cursorIds = cursors.map(({ id }) => id);
    const usedMs = cursors.reduce((latest, { lastUsedMs }) => Math.max(latest, lastUsedMs), snapshot.usedMs);
    return {
      standing: cursors.length > 0 ? "revisited" : snapshot.standing,
      idleMs: this.router.clock.now() - usedMs,
      isBusy: snapshot.runningReads > 0 || cursors.some(({ reader }) => reader),
    };
  }

  private drop(snapshot: Snapshot): void {
    snapshot.expiry?.cancel();
    if (snapshot.session !== undefined) this.bySession.delete(snapshot.session);
    this.byTime.delete(snapshot.time.toBigInt());
    this.coordinator.closeSnapshot(snapshot.shards, snapshot.id);
    if (this.byTime.size > 0) return;
    this.measureTimer?.cancel();
    this.measureTimer = undefined;
  }
}
