// mongosh's `getShardDistribution`: each shard's share of a collection.
import type { Document } from "bson";
import { tableLines } from "../../../base/display/text.ts";
import { printable } from "../../../base/format.ts";
import type { AggregationCursor } from "../cursor/aggregation-cursor.ts";
import { serverError } from "../errors.ts";

/** The report needs only these methods of a client. */
interface PipelineRunner {
  db(name: string): { collection(name: string): { aggregate(pipeline: Document[]): AggregationCursor } };
}

export interface ShardFigures {
  /** Documents that the shard owns; orphans are counted apart. */
  docs: number;
  dataBytes: number;
  chunks: number;
  orphans: number;
}

export interface ShardDistribution {
  namespace: string;
  shards: (ShardFigures & { shard: string; docsPercent: number; dataPercent: number })[];
  totals: ShardFigures;
}

export async function shardDistribution(client: PipelineRunner, db: string, name: string): Promise<ShardDistribution> {
  const namespace = `${db}.${name}`;
  const [entry] = await aggregate(client, "config", "collections", [{ $match: { _id: namespace } }]);
  if (!entry || entry.unsplittable) throw serverError("NamespaceNotSharded", `Collection ${namespace} is not sharded`);
  const chunks = await chunkCounts(client, entry);
  const stats = await aggregate(client, db, name, [{ $collStats: { storageStats: {} } }]);
  const shares = stats.map(({ shard, storageStats }) => {
    const { count, size, numOrphanDocs: orphans = 0, avgObjSize = 0 } = storageStats;
    const dataBytes = Math.max(0, Math.round(size - orphans * avgObjSize));
    return { shard: shard as string, docs: count - orphans, dataBytes, chunks: chunks.get(shard) ?? 0, orphans };
  });
  const total = (field: keyof ShardFigures): number => shares.reduce((sum, share) => sum + share[field], 0);
  const totals = {
    docs: total("docs"),
    dataBytes: total("dataBytes"),
    chunks: total("chunks"),
    orphans: total("orphans"),
  };
  const shards = shares
    .sort((a, b) => a.shard.localeCompare(b.shard, "en", { numeric: true }))
    .map((share) => ({
      ...share,
      docsPercent: percent(share.docs, totals.docs),
      dataPercent: percent(share.dataBytes, totals.dataBytes),
    }));
  return withText({ namespace, shards, totals }, describe);
}

/** Returns how many chunks each shard has, for an entry of `config.collections`. */
export async function chunkCounts(client: PipelineRunner, { uuid }: Document): Promise<Map<string, number>> {
  const pipeline = [{ $match: { uuid } }, { $group: { _id: "$shard", count: { $sum: 1 } } }, { $sort: { _id: 1 } }];
  const groups = await aggregate(client, "config", "chunks", pipeline);
  return new Map(groups.map(({ _id, count }) => [_id, count]));
}

function aggregate(client: PipelineRunner, db: string, name: string, pipeline: Document[]): Promise<Document[]> {
  return client.db(db).collection(name).aggregate(pipeline).toArray();
}

function percent(part: number, whole: number): number {
  return whole ? Math.round((part / whole) * 10_000) / 100 : 0;
}

function describe({ namespace, shards, totals }: ShardDistribution): string {
  const row = (name: string, { docs, dataBytes, chunks, orphans }: ShardFigures, share: number): string[] =>
    [name, docs, `${share.toFixed(1)}%`, dataBytes, chunks, orphans].map(String);
  const rows = [
    ["shard", "documents", "share", "bytes", "chunks", "orphans"],
    ...shards.map((share) => row(share.shard, share, share.docsPercent)),
    row("total", totals, totals.docs ? 100 : 0),
  ];
  return [printable(namespace), ...tableLines(rows, [1, 2, 3, 4, 5])].join("\n");
}

/** Gives a result a text form, for `String(result)`, and leaves its fields as they are. */
export function withText<T extends object>(result: T, describe: (result: T) => string): T {
  return Object.defineProperty(result, "toString", { value: () => describe(result) });
}
