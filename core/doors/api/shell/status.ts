// `sh.status()`, with the sections and field names of mongosh's.
import { inspect } from "node:util";
import type { Document } from "bson";
import { printable } from "../../../base/format.ts";
import type { Databases } from "../db.ts";
import { chunkCounts, withText } from "./distribution.ts";

export interface CollectionStatus {
  shardKey: Document;
  unique: boolean;
  balancing: boolean;
  chunkMetadata: { shard: string; nChunks: number }[];
  /** Empty when there are over twenty, unless the status is verbose. */
  chunks: { min: Document; max: Document; "on shard": string; "last modified": unknown; jumbo?: string }[];
  tags: { tag: string; min: Document; max: Document }[];
}

export interface ShardingStatus {
  shardingVersion: Document | null;
  shards: Document[];
  balancer: { "Currently enabled": "yes" | "no"; "Currently running": "yes" | "no"; activeWindow?: Document };
  databases: { database: Document; collections: Record<string, CollectionStatus> }[];
}

const MAX_LISTED_CHUNKS = 20;

export async function shardingStatus(client: Databases, verbose: boolean): Promise<ShardingStatus> {
  const all = (name: string): Promise<Document[]> =>
    client.db("config").collection(name).find().sort({ _id: 1 }).toArray();
  const [versions, shards, databases, collections, settings] = await Promise.all(
    ["version", "shards", "databases", "collections", "settings"].map(all),
  );
  const { mode, inBalancerRound } = await client.db("admin").command({ balancerStatus: 1 });
  const activeWindow = settings.find(({ _id }) => _id === "balancer")?.activeWindow;
  const status: ShardingStatus = {
    shardingVersion: versions[0] ?? null,
    shards,
    balancer: {
      "Currently enabled": mode === "off" ? "no" : "yes",
      "Currently running": inBalancerRound ? "yes" : "no",
      ...(activeWindow && { activeWindow }),
    },
    databases: [],
  };
  for (const database of databases) {
    const own = collections.filter(({ _id, unsplittable }) => _id.startsWith(`${database._id}.`) && !unsplittable);
    const entries = await Promise.all(
      own.map(async (entry) => [entry._id, await collectionStatus(client, entry, verbose)]),
    );
    status.databases.push({ database, collections: Object.fromEntries(entries) });
  }
  return withText(status, describe);
}

async function collectionStatus(client: Databases, entry: Document, verbose: boolean): Promise<CollectionStatus> {
  const sorted = (name: string, filter: Document): Promise<Document[]> =>
    client.db("config").collection(name).find(filter).sort({ min: 1 }).toArray();
  const chunkMetadata = Array.from(await chunkCounts(client, entry), ([shard, nChunks]) => ({ shard, nChunks }));
  const isListed = verbose || chunkMetadata.reduce((sum, { nChunks }) => sum + nChunks, 0) <= MAX_LISTED_CHUNKS;
  const chunks = isListed ? await sorted("chunks", { uuid: entry.uuid }) : [];
  return {
    shardKey: entry.key,
    unique: Boolean(entry.unique),
    balancing: !entry.noBalance,
    chunkMetadata,
    chunks: chunks.map(({ min, max, shard, lastmod, jumbo }) => ({
      min,
      max,
      "on shard": shard,
      "last modified": lastmod,
      ...(jumbo && { jumbo: "yes" }),
    })),
    tags: (await sorted("tags", { ns: entry._id })).map(({ tag, min, max }) => ({ tag, min, max })),
  };
}

function describe({ shards, balancer, databases }: ShardingStatus): string {
  const lines = ["shards"];
  for (const { _id, tags, draining } of shards) {
    lines.push(`  ${_id}${tags?.length ? `  zones: ${tags.join(", ")}` : ""}${draining ? "  draining" : ""}`);
  }
  lines.push(
    `balancer  enabled: ${balancer["Currently enabled"]}  running: ${balancer["Currently running"]}`,
    "databases",
  );
  for (const { database, collections } of databases) {
    lines.push(`  ${database._id}  primary: ${database.primary}`);
    for (const [namespace, { shardKey, chunkMetadata, chunks, tags }] of Object.entries(collections)) {
      const counts = chunkMetadata.map(({ shard, nChunks }) => `${shard} ${nChunks}`).join(", ");
      lines.push(`    ${namespace}  key: ${oneLine(shardKey)}  chunks: ${counts}`);
      for (const chunk of chunks)
        lines.push(`      ${range(chunk)}  on ${chunk["on shard"]}${chunk.jumbo ? "  jumbo" : ""}`);
      for (const zone of tags) lines.push(`      ${range(zone)}  zone ${zone.tag}`);
    }
  }
  return lines.map(printable).join("\n");
}

function range({ min, max }: { min: Document; max: Document }): string {
  return `${oneLine(min)} to ${oneLine(max)}`;
}

/** Returns a value on one line, as mongosh shows it. */
function oneLine(value: unknown): string {
  return inspect(value, { breakLength: Number.POSITIVE_INFINITY, compact: true, depth: null });
}
