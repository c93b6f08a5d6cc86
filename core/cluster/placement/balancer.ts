// The balancer and the auto-merger. They do not poll: a round that finds nothing to do leaves no timer, and the next
// write or change of routing asks for another.
//
// For each collection the balancer first empties draining shards, then obeys zones, and then evens out the data size.
import { elapsedMs, type Timer } from "../../base/clock.ts";
import { hasCode } from "../../base/errors.ts";
import { scatter } from "../../base/pace.ts";
import { type Doc, doc, isDoc, isTruthy } from "../../base/values.ts";
import { MAJORITY } from "../../replication/set/write-concern.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { Chunk, RoutingTable } from "../config/routing-table.ts";
import {
  allowsMigrations,
  balancerSettings,
  chunkSizeOf,
  isBalancerOn,
  msUntilWindow,
  numberParameter,
} from "../config/settings.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { compareBounds, isHighest, wholeRange } from "./bounds.ts";
import { chunkFrom, chunksIn, mergeableRuns, mergeRuns, splitAt, splitOrMarkJumbo } from "./chunks.ts";
import { openShards, ownedSizeOn } from "./holdings.ts";
import { hasKeyIndex } from "./key-indexes.ts";
import { completeRange, type Migrations } from "./migrations.ts";
import { shardsInZone, zoneRangesOf, zonesAndGaps } from "./zones.ts";

/** Changes gather for this long before a round looks at them. */
const QUIET_MS = 1000;
/** Measuring shards with many orphans is slow, so the wait is at least this multiple of the last measuring time. */
const QUIET_FACTOR = 100;
const RETRY_MS = 10_000;

export class Balancer {
  rounds = 0;
  private round: Promise<void> | undefined;
  private next: { readonly timer: Timer; readonly dueMs: number } | undefined;
  private lastMergeMs: number;
  private lookingMs = 0;
  private isClosed = false;

  constructor(
    private readonly router: Router,
    private readonly migrations: Migrations,
  ) {
    this.lastMergeMs = router.clock.now();
    router.config.onRoutingChange(this.notice);
    router.topology.onMembersChange(this.notice);
    this.notice();
  }

  get isOn(): boolean {
    return isBalancerOn(balancerSettings(this.router.config));
  }

  get isInRound(): boolean {
    return this.round !== undefined;
  }

  /** Turns the balancer on or off. Turning it off waits for the round under way. */
  async switchTo(operation: Operation, isOn: boolean): Promise<void> {
    const { config } = this.router;
    const settings = new Map([...balancerSettings(config), ...doc({ mode: isOn ? "full" : "off", stopped: !isOn })]);
    await config.commit(() => config.documents("settings").put(settings));
    if (isOn) this.wake();
    else if (this.round !== undefined) await operation.waitFor(this.round);
  }

  /** Asks for a round, within the delay. */
  wake(delayMs = 0): void {
    const { clock } = this.router;
    const dueMs = clock.now() + delayMs;
    if (this.isClosed || (this.next && this.next.dueMs <= dueMs)) return;
    this.next?.timer.cancel();
    this.next = { dueMs, timer: clock.after(delayMs, () => this.startRound()) };
  }

  close(): void {
    this.isClosed = true;
    this.next?.timer.cancel();
  }

  nextActionFor(table: RoutingTable): Promise<BalancerAction | undefined> {
    const { config } = this.router;
    return nextAction(config, table, isTruthy(balancerSettings(config).get("attemptToBalanceJumboChunks")));
  }

  /** Merges the neighbours that have been on their shard for longer than MongoDB's snapshot history. */
  async mergeSettled(ns: string, shard?: string): Promise<void> {
    const { config, clock, topology } = this.router;
    const historySeconds = await numberParameter(topology.shards[0], "minSnapshotHistoryWindowInSeconds");
    const table = config.table(ns);
    const runs = table ? mergeableRuns(config, table, clock.now() - historySeconds * 1000) : [];
    await mergeRuns(config, ns, shard === undefined ? runs : runs.filter(([first]) => first.shard === shard));
  }

  /** Merges all neighbours at once, and leaves the rest to the usual rounds. */
  async defragment(ns: string): Promise<void> {
    const { config } = this.router;
    await mergeRuns(config, ns, mergeableRuns(config, config.shardedTable(ns), Number.POSITIVE_INFINITY));
  }

  /** Asks for a round soon, as something may have made work for one. */
  readonly notice = (): void => {
    if (this.router.config.hasTables) this.wake(Math.min(Math.max(QUIET_MS, this.lookingMs * QUIET_FACTOR), RETRY_MS));
  };

  private startRound(): void {
    const { operations, gates } = this.router;
    this.next = undefined;
    if (this.round !== undefined) {
      void this.round.then(() => this.wake());
      return;
    }
    // The settings are a collection too, so this also catches a write that switches the balancer on.
    gates.onNextWrite = this.notice;
    if (gates.hasWritesUnderWay) this.notice();
    const operation = operations.start({ db: "admin", body: doc({ balancerRound: 1 }) });
    operation.progress = () => doc({ desc: "Balancer" });
    this.round = operations
      .track(operation, this.runRound(operation))
      .catch(() => this.wake(RETRY_MS))
      .finally(() => {
        this.round = undefined;
      });
  }

  private async runRound(operation: Operation): Promise<void> {
    if (this.isOn) await this.visitCollections(operation).finally(() => this.rounds++);
  }

  private async visitCollections(operation: Operation): Promise<void> {
    const { config, clock, locks } = this.router;
    const closedForMs = msUntilWindow(balancerSettings(config), clock.now());
    if (closedForMs > 0) return this.wake(closedForMs);
    this.lookingMs = 0;
    for (const { ns } of config.tables()) {
      operation.checkInterrupt();
      const table = config.table(ns);
      if (!this.isOn) return;
      if (!table || table.unsplittable || isTruthy(table.entry.get("noBalance")) || !allowsMigrations(table)) continue;
      if (locks.isHeld(ns)) this.wake(QUIET_MS);
      // One collection's trouble must not hold up the others. A failed migration is in the changelog.
      else await this.balance(operation, table).catch(() => this.wake(RETRY_MS));
    }
    await this.autoMerge(operation);
  }

  private async balance(operation: Operation, table: RoutingTable): Promise<void> {
    const { config, topology } = this.router;
    const startMs = elapsedMs();
    const action = topology.shards.length > 1 ? await this.nextActionFor(table) : undefined;
    this.lookingMs += elapsedMs() - startMs;
    if (!action) return;
    if ("splitAt" in action) await splitAt(config, table.ns, action.splitAt);
    else {
      if (!(await hasKeyIndex(topology.shard(action.chunk.shard), table))) return this.wake(RETRY_MS);
      const settings = balancerSettings(config);
      const range = await completeRange(this.router, operation, table, { min: action.chunk.min });
      const options = {
        byBalancer: true,
        forceJumbo: action.violation === "draining" || isTruthy(settings.get("attemptToBalanceJumboChunks")),
        waitForDelete: isTruthy(settings.get("_waitForDelete")),
        throttle: throttleOf(settings),
      };
      await this.migrations.move(operation, table, range, action.to, options).catch((error) => {
        if (!hasCode(error, "ChunkTooBig")) throw error;
        return splitOrMarkJumbo(config, operation, table.ns, range);
      });
    }
    this.wake();
  }

  private async autoMerge(operation: Operation): Promise<void> {
    const { config, clock, topology } = this.router;
    if (config.documents("settings").get("automerge")?.get("enabled") === false) return;
    const tables = config
      .tables()
      .filter(({ entry }) => entry.get("enableAutoMerge") !== false && !isTruthy(entry.get("noBalance")))
      .filter((table) => mergeableRuns(config, table, Number.POSITIVE_INFINITY).length > 0);
    if (tables.length === 0) return;
    const intervalMs = (await numberParameter(topology.shards[0], "autoMergerIntervalSecs")) * 1000;
    if (clock.now() >= this.lastMergeMs + intervalMs) {
      this.lastMergeMs = clock.now();
      for (const { ns } of tables) {
        operation.checkInterrupt();
        await this.mergeSettled(ns);
      }
    }
    this.wake(Math.max(this.lastMergeMs + intervalMs - clock.now(), QUIET_MS));
  }
}

function throttleOf(settings: Doc): Doc | undefined {
  const throttle = settings.get("_secondaryThrottle");
  return isDoc(throttle) ? throttle : isTruthy(throttle) ? MAJORITY : undefined;
}

export type BalancerAction =
  | { readonly violation: "zoneViolation"; readonly splitAt: Doc }
  | {
      readonly violation: "draining" | "zoneViolation" | "chunksImbalance";
      readonly chunk: Chunk;
      readonly to: string;
    };

/** The chunks of one zone, or of none, and the shards that may hold them. */
interface Group {
  readonly chunks: Chunk[];
  readonly shards: readonly string[];
}

/** Shards count as even while they differ by less than this many chunk sizes. */
const TOLERATED_CHUNKS = 3;

async function nextAction(
  config: ConfigStore,
  table: RoutingTable,
  movesJumbo: boolean,
): Promise<BalancerAction | undefined> {
  const zones = zoneRangesOf(config, table.ns);
  const splitAt = zones
    .flatMap(({ min, max }) => [min, max])
    .find((bound) => !isHighest(bound) && compareBounds(chunkFrom(table, bound).min, bound) !== 0);
  if (splitAt) return { violation: "zoneViolation", splitAt };
  const open = openShards(config);
  const groups = new Map<string | undefined, Group>();
  for (const { zone, ...bounds } of zonesAndGaps(wholeRange(table.key), zones)) {
    const shards = zone === undefined ? open : shardsInZone(config, zone).filter((name) => open.includes(name));
    const movable = chunksIn(table, bounds).filter(({ jumbo }) => movesJumbo || !jumbo);
    if (shards.length > 0) groups.set(zone, { shards, chunks: (groups.get(zone)?.chunks ?? []).concat(movable) });
  }
  const shares = await scatter(table.shards, (name) => ownedSizeOn(config.topology.shard(name), table.ns));
  const sizeOf = (shard: string): number => shares[table.shards.indexOf(shard)]?.bytes ?? 0;
  const bySize = [...groups.values()].map(({ chunks, shards }) => ({
    chunks,
    shards: [...shards].sort((left, right) => sizeOf(left) - sizeOf(right)),
  }));
  return (
    misplaced(bySize, "draining", () => open) ??
    misplaced(bySize, "zoneViolation", ({ shards }) => shards) ??
    uneven(bySize, sizeOf, TOLERATED_CHUNKS * chunkSizeOf(config, table))
  );
}

function misplaced(
  groups: readonly Group[],
  violation: "draining" | "zoneViolation",
  allowed: (group: Group) => readonly string[],
): BalancerAction | undefined {
  for (const group of groups) {
    const chunk = group.chunks.find(({ shard }) => !allowed(group).includes(shard));
    if (chunk) return { violation, chunk, to: group.shards[0] };
  }
  return undefined;
}

function uneven(
  groups: readonly Group[],
  sizeOf: (shard: string) => number,
  tolerance: number,
): BalancerAction | undefined {
  for (const { chunks, shards } of groups) {
    const [to] = shards;
    const donors = shards.filter((shard) => sizeOf(shard) - sizeOf(to) >= tolerance).reverse();
    for (const donor of donors) {
      const chunk = chunks.find(({ shard }) => shard === donor);
      if (chunk) return { violation: "chunksImbalance", chunk, to };
    }
  }
  return undefined;
}
