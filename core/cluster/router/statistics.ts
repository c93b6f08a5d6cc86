// The sizes of collections, shard by shard and summed.
import { scatterPaced } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, integer } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { CollectionStats, MeasuredCollection } from "../../shard/messages.ts";
import { type CollectionHolder, holdersOf } from "./catalog.ts";
import type { Operation } from "./operation.ts";
import { unrouted } from "./route.ts";
import type { Router } from "./router.ts";
import { sendRequest } from "./shard-request.ts";

export interface ShardStats extends CollectionHolder {
  readonly stats: MeasuredCollection;
}

/** Returns the figures of each shard that owns a chunk, or that still stores documents. */
export async function statsByShard(router: Router, operation: Operation, ns: string): Promise<ShardStats[]> {
  const { shards } = router.route(operation, ns);
  const measured = await measure(operation, await holdersOf(router, operation, ns));
  return measured.filter(({ shard, stats }) => stats.count > 0 || shards.includes(shard));
}

/** Returns the figures of each collection that the shard has in the database, or in all databases. */
export async function statsOfDatabase(operation: Operation, shard: Shard, db?: string): Promise<ShardStats[]> {
  const infos = await shard.send({ kind: "listCollections", db, member: operation.client.member?.id });
  const holders = infos.map((info) => ({ shard, info }));
  return measure(operation, holders);
}

async function measure(operation: Operation, holders: readonly CollectionHolder[]): Promise<ShardStats[]> {
  const measured = await scatterPaced(holders, ({ shard, info: { ns } }) =>
    sendRequest("collectionStats", operation, unrouted(ns), shard, {}),
  );
  return measured.flatMap((stats, at) => (stats ? [{ ...holders[at], stats }] : []));
}

export function totalStats(parts: readonly ShardStats[]): CollectionStats {
  const indexBytes = new Map<string, number>();
  for (const { stats } of parts) {
    for (const [name, bytes] of stats.indexBytes) indexBytes.set(name, (indexBytes.get(name) ?? 0) + bytes);
  }
  const total = (name: Exclude<keyof CollectionStats, "indexBytes">): number =>
    sum(parts.map(({ stats }) => stats[name]));
  return {
    count: total("count"),
    dataBytes: total("dataBytes"),
    storageBytes: total("storageBytes"),
    orphanCount: total("orphanCount"),
    indexBytes,
  };
}

export function indexBytesOf(stats: CollectionStats): number {
  return sum([...stats.indexBytes.values()]);
}

/** Returns the fields of `collStats`, and of `storageStats` in `$collStats`. */
export function describeStorage(stats: CollectionStats, options: Doc | undefined, scale: number): Doc {
  const scaled = (bytes: number): number | bigint => integer(Math.floor(bytes / scale));
  const indexBytes = indexBytesOf(stats);
  return doc({
    size: scaled(stats.dataBytes),
    count: integer(stats.count),
    avgObjSize: stats.count > 0 ? Math.floor(stats.dataBytes / stats.count) : undefined,
    numOrphanDocs: integer(stats.orphanCount),
    storageSize: scaled(stats.storageBytes),
    capped: options?.get("capped") === true,
    max: options?.get("max"),
    maxSize: options?.get("size"),
    nindexes: stats.indexBytes.size,
    totalIndexSize: scaled(indexBytes),
    indexSizes: new Map(Array.from(stats.indexBytes, ([name, bytes]) => [name, scaled(bytes)])),
    totalSize: scaled(stats.storageBytes + indexBytes),
    scaleFactor: scale,
  });
}
