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
import { checkGaps, historyLost, syncEvents } from "./history.ts";
import { eventTokens, type StreamTime, timeOf } from "./token.ts";

export interface FeedEntry {
  readonly time: StreamTime;
  readonly token: string;
  readonly bytes: Buffer;
}

/** The feed tails each shard's oplog through one of these. */
interface ShardTail {
  readonly shard: Shard;
  readonly tokenAt: (time: StreamTime) => string;
  /** The entries that have been read and not yet given out, the newest first. */
  entries: FeedEntry[];
  readUpTo: StreamTime;
  awaits: EventBatch["awaits"];
  /** Whether a request is waiting on the shard for its next entry. */
  isWatched: boolean;
}

function newTail(shard: Shard, readUpTo: StreamTime): ShardTail {
  return { shard, tokenAt: eventTokens(shard.name), entries: [], readUpTo, awaits: "nothing", isWatched: false };
}

export class Feed {
  private tails: ShardTail[] = [];
  private shards: readonly Shard[] = [];
  private topologyVersion = -1;
  private isClosed = false;
  private wake: (() => void) | undefined;

  /** The feed gives the entries after `start`. Removed shards' events up to `seen` do not count as missed. */
  constructor(
    private readonly router: Router,
    private readonly operation: Operation,
    private readonly scope: WatchScope,
    private readonly start: StreamTime,
    private readonly seen: StreamTime,
  ) {
    this.followTopology();
  }

  /** Returns the time up to which all entries have been given out. */
  get position(): StreamTime {
    const places = this.tails.map(({ entries, readUpTo }) => (entries.at(-1)?.time ?? readUpTo + 1n) - 1n);
    return places.sort((left, right) => Number(left - right))[0] ?? this.start;
  }

  /** Reads on in each tail that has run dry. Returns whether any had more entries, or may have. */
  async read(): Promise<boolean> {
    this.followTopology();
    const dry = this.tails.filter(({ entries }) => entries.length === 0);
    const found = await this.operation.waitFor(Promise.all(dry.map((tail) => this.readTail(tail))));
    return this.followTopology() || found.includes(true);
  }

  /** Returns the next entry, or undefined if a shard must be read first. */
  take(): FeedEntry | undefined {
    let first: ShardTail | undefined;
    let entry: FeedEntry | undefined;
    for (const tail of this.tails) {
      const head = tail.entries.at(-1);
      if (head && (!entry || head.token < entry.token)) [first, entry] = [tail, head];
    }
    if (!entry) return undefined;
    for (const { entries, readUpTo } of this.tails) if (entries.length === 0 && readUpTo < entry.time) return undefined;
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
      for (const tail of this.tails) if (!tail.isWatched && tail.entries.length === 0) void this.watch(tail, delayMs);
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
    for (const { shard } of this.tails) release(() => shard.send({ kind: "pauseStream", stream: this.operation.id }));
  }

  close(): void {
    const { id } = this.operation;
    this.isClosed = true;
    for (const { shard, isWatched } of this.tails) {
      if (isWatched) release(() => shard.send({ kind: "interrupt", operationId: id }));
      release(() => shard.send({ kind: "closeStream", stream: id }));
    }
  }

  private positionOf({ readUpTo }: ShardTail): StreamPosition {
    return { stream: this.operation.id, scope: this.scope.name ?? CLUSTER, after: new Timestamp(readUpTo) };
  }

  /** The request may outlast the wait that it was made for, and then serves the next. */
  private async watch(tail: ShardTail, awaitMs: number): Promise<void> {
    const awaits = tail.awaits === "commit" ? "commit" : "event";
    tail.isWatched = true;
    try {
      const operationId = this.operation.id;
      await tail.shard.send({ kind: "awaitEvents", ...this.positionOf(tail), awaits, awaitMs, operationId });
    } catch {
      // If the failure lasts, the read that follows reports it.
    }
    tail.isWatched = false;
    this.wake?.();
  }

  private async readTail(tail: ShardTail): Promise<boolean> {
    const { shard, tokenAt } = tail;
    let page: EventBatch;
    try {
      // The operation is not involved with the shard, since that would keep the shard from being removed.
      page = await shard.send({ kind: "readEvents", ...this.positionOf(tail) });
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
    if (entries.length > 0) await syncEvents(this.router, shard);
    tail.entries = entries.reverse();
    tail.awaits = page.awaits;
    if (timeOf(page.upTo) > tail.readUpTo) tail.readUpTo = timeOf(page.upTo);
    return entries.length > 0 || page.awaits === "nothing";
  }

  /** Returns true if the set of shards has changed. A removed shard's tail stays until it is empty. */
  private followTopology(): boolean {
    const { router, tails } = this;
    const isStale = this.topologyVersion !== router.topology.version;
    if (!isStale && tails.length === this.shards.length) return false;
    const { position } = this;
    const readUpTo = (name: string): StreamTime =>
      tails.find(({ shard }) => shard.name === name)?.readUpTo ?? (tails.length > 0 ? position : this.seen);
    if (isStale) checkGaps(router, this.scope, readUpTo);
    this.topologyVersion = router.topology.version;
    this.shards = router.visibleShards(this.operation);
    const kept = tails.filter(({ shard, entries }) => entries.length > 0 || this.shards.includes(shard));
    const added = this.shards
      .filter((shard) => !tails.some((tail) => tail.shard === shard))
      .map((shard) => newTail(shard, position));
    this.tails = [...kept, ...added];
    return kept.length < tails.length || added.length > 0;
  }
}
