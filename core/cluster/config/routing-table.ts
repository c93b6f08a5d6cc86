// Which shard owns which keys of a sharded collection. A table never changes: a commit makes a new one.
import { fail } from "../../base/errors.ts";
import { AFTER, type Key, type KeyRange } from "../../base/keys.ts";
import {
  type Binary,
  type Doc,
  MAX_KEY,
  type MaxKey,
  MIN_KEY,
  type MinKey,
  type ObjectId,
  type Timestamp,
} from "../../base/values.ts";
import { Partitioner, ShardKey } from "../../shard/shard-key.ts";

/** A caller describes a chunk that it wants by this, and the config store adds the id and the version. */
export interface ChunkSpec {
  readonly min: Doc;
  readonly max: Doc;
  readonly shard: string;
  readonly jumbo?: boolean;
}

export interface Chunk extends ChunkSpec, KeyRange {
  readonly id: ObjectId;
  /** MongoDB's chunk version: `t` rises with each move, `i` with each split or merge. */
  readonly lastmod: Timestamp;
  readonly onCurrentShardSince: Timestamp;
}

export class RoutingTable {
  readonly ns: string;
  readonly uuid: Binary;
  readonly unique: boolean;
  /** The collection has no shard key. Its one chunk only says which shard holds it. */
  readonly unsplittable: boolean;
  readonly defaultCollation: Doc | undefined;
  /** The shards that own a chunk, by name. */
  readonly shards: readonly string[];
  private cachedPartitioner: Partitioner | undefined;
  private cachedHeads: Float64Array | undefined;

  constructor(
    /** The collection's document in `config.collections`. */
    readonly entry: Doc,
    readonly key: ShardKey,
    /** The chunks are in key order, and cover every key once. */
    readonly chunks: readonly Chunk[],
    /** Requests carry this version. It changes when some key's owner does, so a split or a merge keeps it. */
    readonly version: number,
  ) {
    this.ns = entry.get("_id") as string;
    this.uuid = entry.get("uuid") as Binary;
    this.unique = entry.get("unique") === true;
    this.unsplittable = entry.get("unsplittable") === true;
    this.defaultCollation = entry.get("defaultCollation") as Doc | undefined;
    this.shards = [...new Set(chunks.map((chunk) => chunk.shard))].sort(compareShardNames);
  }

  /** Returns the partitioner, which names an owner by its position in `shards`. */
  get partitioner(): Partitioner {
    this.cachedPartitioner ??= new Partitioner(
      this.key,
      this.chunks.map((chunk) => chunk.low),
      this.chunks.map((chunk) => this.shards.indexOf(chunk.shard)),
    );
    return this.cachedPartitioner;
  }

  /** Returns the position of the chunk that holds the key. */
  indexAt(key: Key): number {
    this.cachedHeads ??= new Float64Array(this.chunks.map((chunk) => headOf(chunk.low)));
    const { chunks, cachedHeads: heads } = this;
    const head = headOf(key);
    let first = 0;
    let last = chunks.length - 1;
    while (first < last) {
      const middle = (first + last + 1) >> 1;
      if (heads[middle] < head || (heads[middle] === head && chunks[middle].low <= key)) first = middle;
      else last = middle - 1;
    }
    return first;
  }

  chunkAt(key: Key): Chunk {
    return this.chunks[this.indexAt(key)];
  }

  /** Returns the shards that own a key in one of the ranges. */
  shardsIn(ranges: readonly KeyRange[]): readonly string[] {
    const { chunks, shards } = this;
    const found = new Set<string>();
    for (const { low, high } of ranges) {
      let at = this.indexAt(low);
      do {
        if (found.add(chunks[at].shard).size === shards.length) return shards;
      } while (++at < chunks.length && chunks[at].low < high);
    }
    return shards.filter((shard) => found.has(shard));
  }

  /** Returns the keys that the shard owns, with adjacent chunks joined. */
  rangesOf(shard: string): KeyRange[] {
    const ranges: { low: Key; high: Key }[] = [];
    for (const [at, chunk] of this.chunks.entries()) {
      if (chunk.shard !== shard) continue;
      const high = at === this.chunks.length - 1 ? AFTER : chunk.high;
      if (at > 0 && this.chunks[at - 1].shard === shard) ranges[ranges.length - 1].high = high;
      else ranges.push({ low: at === 0 ? "" : chunk.low, high });
    }
    return ranges;
  }

  /** Returns the highest chunk version. */
  get lastmod(): { t: number; i: number } {
    let { t, i } = this.chunks[0].lastmod;
    for (const { lastmod } of this.chunks) {
      if (lastmod.t > t || (lastmod.t === t && lastmod.i > i)) ({ t, i } = lastmod);
    }
    return { t, i };
  }
}

/** Returns a key's first six bytes as a number. A search compares these, since they lie together in memory. */
function headOf(key: Key): number {
  let head = 0;
  for (let at = 0; at < 6; at++) head = head * 256 + (at < key.length ? key.charCodeAt(at) : 0);
  return head;
}

export function shardKeyOf(entry: Doc): ShardKey {
  return new ShardKey(entry.get("key") as Doc);
}

/** Puts shard2 before shard10. */
export function compareShardNames(left: string, right: string): number {
  return left.length - right.length || (left < right ? -1 : Number(left > right));
}

/** Sorts the chunks, and makes sure that they cover every key once. */
export function orderChunks(ns: string, key: ShardKey, chunks: Chunk[]): Chunk[] {
  chunks.sort((left, right) => (left.low < right.low ? -1 : 1));
  const whole = key.rangeOf(extremeBound(key, MIN_KEY), extremeBound(key, MAX_KEY));
  let reached = whole.low;
  for (const { low, high } of chunks) {
    if (low !== reached || high <= low) fail("InternalError", `The chunks of ${ns} have a gap or an overlap`);
    reached = high;
  }
  if (reached !== whole.high) fail("InternalError", `The chunks of ${ns} do not reach the highest key`);
  return chunks;
}

/** Returns the bound with MinKey, or MaxKey, in every field. */
export function extremeBound(key: ShardKey, value: MinKey | MaxKey): Doc {
  return new Map(key.fields.map(({ path }) => [path, value]));
}
