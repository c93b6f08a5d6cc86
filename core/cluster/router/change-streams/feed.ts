// The oplogs of all shards, merged into one order.
//
// An entry is given out once every other shard is known to have none before it. Each request says how far the feed has
// read, so it outlives the shards' failovers.
import { splitBatch } from "../../../base/batch.ts";
import { startDelay } from "../../../base/clock.ts";
import { hasCode, toDatabaseError } from "../../../base/errors.ts";
import { nextTurn, release } from "../../../base/pace.ts";
import { Timestamp } from "../../../base/values.ts";
import type { EventBatch } from "../../../replication/oplog/events.ts";
import { readOpTime } from "../../../replication/oplog/optime.ts";
import { CLUSTER } from "../../../replication/oplog/scopes.ts";
import type { StreamPosition } from "../../../replication/oplog/subscribers.ts";
import type { Shard } from "../../../replication/shard.ts";
import type { Operation } from "../operation.ts";
import type { Router } from "../router.ts";
import type { WatchScope } from "./events.ts";
import { checkGaps, historyLost, secureEvents } from "./history.ts";
import { eventTokens, type Time, timeOf } from "./token.ts";

export interface FeedEntry {
  readonly time: Time;
  readonly token: string;
  readonly bytes: Buffer;
}

/** One shard's part of the feed. */
interface Lane {
  readonly shard: Shard;
  readonly tokenAt: (time: Time) => string;
  /** The entries that have been read and not yet given out, the newest first. */
  entries: FeedEntry[];
  readUpTo: Time;
  awaits: EventBatch["awaits"];
  /** Whether a request is waiting on the shard for its next entry. */
  isWatched: boolean;
}

function newLane(shard: Shard, readUpTo: Time): Lane {
  return { shard, tokenAt: eventTokens(shard.name), entries: [], readUpTo, awaits: "nothing", isWatched: false };
}

export class Feed {
  private lanes: Lane[] = [];
  private shards: readonly Shard[] = [];
  private topologyVersion = -1;
  private isClosed = false;
  private wake: (() => void) | undefined;

  /** The feed gives the entries after `start`. Removed shards' events up to `seen` do not count as missed. */
  constructor(
    private readonly router: Router,
    private readonly operation: Operation,
    private readonly scope: WatchScope,
    private readonly start: Time,
    private readonly seen: Time,
  ) {
    this.followTopology();
  }

  /** All entries up to and at this time have been given out. */
  get position(): Time {
    const places = this.lanes.map(({ entries, readUpTo }) => (entries.at(-1)?.time ?? readUpTo + 1n) - 1n);
    return places.sort((left, right) => Number(left - right))[0] ?? this.start;
  }

  /** Reads on in each lane that has run dry. Answers whether any had more entries, or may have. */
  async read(): Promise<boolean> {
    this.followTopology();
    const dry = this.lanes.filter(({ entries }) => entries.length === 0);
    const found = await this.operation.waitFor(Promise.all(dry.map((lane) => this.readLane(lane))));
    return this.followTopology() || found.includes(true);
  }

  /** The next entry, unless a lane must be read first. */
  take(): FeedEntry | undefined {
    let first: Lane | undefined;
    let entry: FeedEntry | undefined;
    for (const lane of this.lanes) {
      const head = lane.entries.at(-1);
      if (head && (!entry || head.token < entry.token)) [first, entry] = [lane, head];
    }
    if (!entry) return undefined;
    for (const { entries, readUpTo } of this.lanes) if (entries.length === 0 && readUpTo < entry.time) return undefined;
    return first?.entries.pop();
  }

  /** Resolves when there may be more to read, or after the delay. */
  async wait(delayMs: number): Promise<void> {
    const { clock, topology } = this.router;
    if (this.followTopology()) return;
    const delay = startDelay(clock, delayMs);
    this.wake = delay.wake;
    const unsubscribe = topology.onMembersChange(delay.wake);
    try {
      for (const lane of this.lanes) if (!lane.isWatched && lane.entries.length === 0) void this.watch(lane, delayMs);
      await this.operation.waitFor(delay.ended);
      // The writer's turn ends first, so a burst of writes is read at once.
      await nextTurn();
    } finally {
      delay.cancel();
      unsubscribe();
    }
  }

  /** Tells the shards that nobody is waiting for the next event, and that nobody may ever ask again. */
  pause(): void {
    for (const { shard } of this.lanes) release(() => shard.send({ kind: "pauseStream", stream: this.operation.id }));
  }

  close(): void {
    const { id } = this.operation;
    this.isClosed = true;
    for (const { shard, isWatched } of this.lanes) {
      if (isWatched) release(() => shard.send({ kind: "interrupt", operationId: id }));
      release(() => shard.send({ kind: "closeStream", stream: id }));
    }
  }

  private positionOf({ readUpTo }: Lane): StreamPosition {
    return { stream: this.operation.id, scope: this.scope.name ?? CLUSTER, after: new Timestamp(readUpTo) };
  }

  /** The request may outlast the wait that it was made for, and then serves the next. */
  private async watch(lane: Lane, awaitMs: number): Promise<void> {
    const awaits = lane.awaits === "commit" ? "commit" : "event";
    lane.isWatched = true;
    try {
      const operationId = this.operation.id;
      await lane.shard.send({ kind: "awaitEvents", ...this.positionOf(lane), awaits, awaitMs, operationId });
    } catch {
      // If the failure lasts, the read that follows reports it.
    }
    lane.isWatched = false;
    this.wake?.();
  }

  private async readLane(lane: Lane): Promise<boolean> {
    const { shard, tokenAt } = lane;
    let page: EventBatch;
    try {
      // The operation is not involved with the shard, since that would keep the shard from being removed.
      page = await shard.send({ kind: "readEvents", ...this.positionOf(lane) });
    } catch (error) {
      if (!this.router.visibleShards(this.operation).includes(shard)) return true;
      throw hasCode(error, "ChangeStreamHistoryLost") ? historyLost(toDatabaseError(error).message) : error;
    } finally {
      // A read that waited for a primary has subscribed again.
      if (this.isClosed) release(() => shard.send({ kind: "closeStream", stream: this.operation.id }));
    }
    const entries = splitBatch(page.entries).map((bytes) => {
      const time = timeOf(readOpTime(bytes).ts);
      return { time, token: tokenAt(time), bytes };
    });
    if (entries.length > 0) await secureEvents(this.router, shard);
    lane.entries = entries.reverse();
    lane.awaits = page.awaits;
    if (timeOf(page.upTo) > lane.readUpTo) lane.readUpTo = timeOf(page.upTo);
    return entries.length > 0 || page.awaits === "nothing";
  }

  /** Answers whether the lanes have changed. A removed shard's lane stays until it is empty. */
  private followTopology(): boolean {
    const { router, lanes } = this;
    const isStale = this.topologyVersion !== router.topology.version;
    if (!isStale && lanes.length === this.shards.length) return false;
    const { position } = this;
    const readUpTo = (name: string): Time =>
      lanes.find(({ shard }) => shard.name === name)?.readUpTo ?? (lanes.length > 0 ? position : this.seen);
    if (isStale) checkGaps(router, this.scope, readUpTo);
    this.topologyVersion = router.topology.version;
    this.shards = router.visibleShards(this.operation);
    const kept = lanes.filter(({ shard, entries }) => entries.length > 0 || this.shards.includes(shard));
    const added = this.shards
      .filter((shard) => !lanes.some((lane) => lane.shard === shard))
      .map((shard) => newLane(shard, position));
    this.lanes = [...kept, ...added];
    return kept.length < lanes.length || added.length > 0;
  }
}
