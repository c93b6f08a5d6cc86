// The chunks that a key would have, as a routing table of the router's own.
import { hasCode } from "../../base/errors.ts";
import type { Key } from "../../base/keys.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, ObjectId, Timestamp } from "../../base/values.ts";
import { RoutingTable } from "../../cluster/config/routing-table.ts";
import { cutAt, isKeyValue, wholeRange } from "../../cluster/placement/bounds.ts";
import { hashedSplitPoints } from "../../cluster/placement/initial-chunks.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import type { Sample } from "./sample.ts";

/** The documents that share one value of the key, and that no chunk bound can part. */
export interface KeyGroup {
  readonly key: Key;
  /** This is any one of the group's documents. */
  readonly document: Doc;
  /** These are the documents' positions in the sample. */
  readonly positions: number[];
  bytes: number;
}

export function shardName(position: number): string {
  return `shard${position}`;
}

/** Returns the groups in key order. A document with an array in the key is in none. */
export function groupByKey(key: ShardKey, { specimens }: Sample): KeyGroup[] {
  const groups = new Map<Key, KeyGroup>();
  for (const [position, { document, bytes }] of specimens.entries()) {
    try {
      const encoded = key.keyOf(document);
      const group = groups.get(encoded) ?? { key: encoded, document, positions: [], bytes: 0 };
      groups.set(encoded, group);
      group.positions.push(position);
      group.bytes += bytes;
    } catch (error) {
      if (!hasCode(error, "ShardKeyNotFound")) throw error;
    }
  }
  return [...groups.values()].sort((left, right) => (left.key < right.key ? -1 : 1));
}

/** Cuts between the ascending groups, wherever that comes nearest to an equal part of what is left. */
function evenSplitPoints(key: ShardKey, groups: readonly KeyGroup[], shards: number): Doc[] {
  const points: Doc[] = [];
  let remaining = sum(groups.map(({ bytes }) => bytes));
  let filled = 0;
  for (const [at, { document, bytes }] of groups.entries()) {
    const open = shards - points.length;
    const isFull = filled + bytes / 2 > remaining / open || groups.length - at < open;
    const bound = filled > 0 && open > 1 && isFull ? key.boundOf(document) : undefined;
    if (bound && [...bound.values()].every(isKeyValue) && key.keyOfBound(bound) < key.keyOfBound(wholeRange(key).max)) {
      points.push(bound);
      remaining -= filled;
      filled = 0;
    }
    filled += bytes;
  }
  return points;
}

/** Returns one chunk for each shard. A key that starts with a hash gets the chunks that `shardCollection` makes. */
export function layOut(ns: string, key: ShardKey, groups: readonly KeyGroup[], shards: number): RoutingTable {
  const points = key.fields[0].hashed ? hashedSplitPoints(key, shards) : evenSplitPoints(key, groups, shards);
  const lastmod = new Timestamp({ t: 1, i: 0 });
  const chunks = cutAt(wholeRange(key), points).map(({ min, max }, at) => ({
    min,
    max,
    ...key.rangeOf(min, max),
    shard: shardName(at),
    id: new ObjectId(),
    lastmod,
    onCurrentShardSince: lastmod,
  }));
  return new RoutingTable(doc({ _id: ns }), key, chunks, 1);
}

/** The ids that documents will get lie above any bound that could be chosen before they have them. */
export function startsWithMadeId(key: ShardKey, hasMadeIds: boolean): boolean {
  return hasMadeIds && key.fields[0].path === "_id";
}

export function commandsFor({ ns, key, chunks }: RoutingTable, hasMadeIds: boolean): Doc[] {
  const sharding = doc({ shardCollection: ns, key: key.pattern });
  if (key.fields[0].hashed || startsWithMadeId(key, hasMadeIds)) return [sharding];
  return [
    sharding,
    ...chunks.slice(1).map(({ min }) => doc({ split: ns, middle: min })),
    ...chunks.map(({ min, max, shard }) => doc({ moveRange: ns, min, max, toShard: shard, waitForDelete: true })),
  ];
}
