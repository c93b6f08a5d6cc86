// How much is stored, and where.
import { statfs } from "node:fs/promises";
import { elapsedMs } from "../base/clock.ts";
import { fail } from "../base/errors.ts";
import { scatter, scatterPaced } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { sum } from "../base/sum.ts";
import { type Doc, doc, double, MIN_KEY } from "../base/values.ts";
import { databaseOf, isInternalDatabase } from "../cluster/config/namespace.ts";
import { refuseView } from "../cluster/router/route.ts";
import { sendCopy } from "../cluster/router/shard-request.ts";
import {
  describeStorage,
  indexBytesOf,
  type ShardStats,
  statsByShard,
  statsOfDatabase,
  totalStats,
} from "../cluster/router/statistics.ts";
import type { ReplyTo, Shard } from "../replication/shard.ts";
import { visibleTo } from "./access/guard.ts";
import { adminCommand } from "./admin.ts";
import { type Argument, count, flag, nonEmpty, object } from "./arguments.ts";
import { matching } from "./collections.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

const scale: Argument<number | undefined> = {
  parse(value, owner, name) {
    const factor = count.parse(value, owner, name);
    return factor === 0 ? fail("BadValue", "scale has to be at least 1") : factor;
  },
};

/** Returns the shards that may hold a part of the database. */
function shardsOf({ router, operation }: Call, db: string): readonly Shard[] {
  return isInternalDatabase(db) ? [router.primaryOf(operation, db)] : router.visibleShards(operation);
}

function bytesOnDisk(parts: readonly ShardStats[]): number {
  return sum(parts.map(({ stats }) => stats.storageBytes + indexBytesOf(stats)));
}

/** Asks each shard once for all its collections, since a request for one database's also goes through all of them. */
async function statsByDatabase({ router, operation }: Call): Promise<Map<string, ShardStats[]>> {
  const byDatabase = new Map<string, ShardStats[]>();
  for (const parts of await scatter(router.visibleShards(operation), (shard) => statsOfDatabase(operation, shard))) {
    for (const part of parts) {
      const db = databaseOf(part.info.ns);
      if (!byDatabase.get(db)?.push(part)) byDatabase.set(db, [part]);
    }
  }
  return byDatabase;
}

async function describeDatabase(call: Call, name: string, known: readonly ShardStats[] = []): Promise<Doc | undefined> {
  const { router, operation } = call;
  operation.checkInterrupt();
  const shards = shardsOf(call, name);
  const byShard = isInternalDatabase(name)
    ? [await statsOfDatabase(operation, shards[0], name)]
    : shards.map((shard) => known.filter((part) => part.shard === shard));
  const parts = byShard.flat();
  if (parts.length === 0 && name !== "admin") return undefined;
  const sizes = byShard.flatMap((own, at) =>
    own.length > 0 ? [[shards[at].name, BigInt(bytesOnDisk(own))] as const] : [],
  );
  const spread = router.actsAsMongos(operation) ? new Map(sizes) : undefined;
  return doc({ name, sizeOnDisk: BigInt(bytesOnDisk(parts)), empty: parts.length === 0, shards: spread });
}

function describeDatabaseStats(db: string, parts: readonly ShardStats[], views: number, factor: number): Doc {
  const total = totalStats(parts);
  const indexBytes = indexBytesOf(total);
  const collections = new Map(parts.map(({ info }) => [info.ns, info]));
  return doc({
    db,
    collections: BigInt(collections.size),
    views: BigInt(views),
    objects: BigInt(total.count),
    avgObjSize: double(total.count > 0 ? total.dataBytes / total.count : 0),
    dataSize: double(total.dataBytes / factor),
    storageSize: double(total.storageBytes / factor),
    indexes: BigInt(sum([...collections.values()].map(({ indexes }) => indexes.length))),
    indexSize: double(indexBytes / factor),
    totalSize: double((total.storageBytes + indexBytes) / factor),
    scaleFactor: BigInt(factor),
  });
}

/** A page that a tree frees goes back to the store at once, so no part of a database's own storage is ever free. */
function describeFreeStorage(): Doc {
  return doc({ freeStorageSize: double(0), indexFreeStorageSize: double(0), totalFreeStorageSize: double(0) });
}

/** Returns the sizes of the file system that holds the directory. */
async function describeDisk({ service: { options } }: Call, factor: number): Promise<Doc> {
  if (options.directory === undefined || options.disk) return doc();
  const { blocks, bavail, bsize } = await statfs(options.directory);
  return doc({
    fsUsedSize: double(((blocks - bavail) * bsize) / factor),
    fsTotalSize: double((blocks * bsize) / factor),
  });
}

async function databaseStats(call: Call, factor: number, free: Doc): Promise<Reply> {
  const { router, operation, db } = call;
  const shards = shardsOf(call, db);
  const parts = await scatter(shards, (shard) => statsOfDatabase(operation, shard, db));
  const views = router.views.of(db).length;
  const body = new Map([
    ...describeDatabaseStats(db, parts.flat(), views, factor),
    ...free,
    ...(await describeDisk(call, factor)),
  ]);
  if (!router.actsAsMongos(operation)) return { body };
  const hosts = new Map(router.topology.entries().map((entry) => [entry.get("_id"), entry.get("host") as string]));
  const raw = shards.map((shard, at) => {
    const own = describeDatabaseStats(db, parts[at], shard === router.primaryOf(operation, db) ? views : 0, factor);
    return [hosts.get(shard.name) ?? shard.name, new Map([...own, ...free]).set("ok", double(1))] as const;
  });
  return { body: body.set("raw", new Map(raw)) };
}

type DataSize = ReplyTo<"measureRange">;

async function measureAll({ router, operation, ns }: Call): Promise<DataSize[]> {
  const parts = await statsByShard(router, operation, ns);
  return parts.map(({ stats }) => ({ count: stats.count, bytes: stats.dataBytes }));
}

async function measureRange({ router, operation, ns }: Call, min: Doc, max: Doc, pattern?: Doc): Promise<DataSize[]> {
  const keyPattern = pattern ?? new Map(Array.from(min.keys(), (path) => [path, 1]));
  const route = router.route(operation, ns);
  const bound = (given: Doc): Doc =>
    new Map(Array.from(keyPattern.keys(), (path) => [path, given.has(path) ? (given.get(path) ?? null) : MIN_KEY]));
  const range = { keyPattern, min: bound(min), max: bound(max) };
  return scatter(route.shards, (shard) => sendCopy("measureRange", operation, route, shard, range));
}

export const statisticsCommands: Commands = {
  listDatabases: adminCommand(
    "listDatabases",
    { filter: object, nameOnly: flag, authorizedDatabases: flag },
    async (call, { filter, nameOnly, authorizedDatabases }) => {
      const isVisible = visibleTo(call, authorizedDatabases ? undefined : { action: "listDatabases" });
      // A replica set has no routing to show, and its tools would try to dump and restore it.
      const internal = call.router.actsAsMongos(call.operation) ? ["admin", "config"] : ["admin", "local"];
      const names = [...internal, ...call.router.config.databases()].filter(isVisible).sort();
      const stats = await statsByDatabase(call);
      const described = (await scatterPaced(names, (name) => describeDatabase(call, name, stats.get(name)))).filter(
        (entry) => entry !== undefined,
      );
      const databases = matching(call, described, filter);
      if (nameOnly) return reply({ databases: databases.map((entry) => ({ name: entry.get("name") })) });
      const totalSize = databases.reduce((total, entry) => total + (entry.get("sizeOnDisk") as bigint), 0n);
      return reply({ databases, totalSize, totalSizeMb: totalSize >> 20n });
    },
  ),

  dbStats: command({
    arguments: { scale, freeStorage: flag },
    privilege: { action: "dbStats", resource: "database" },
    run: (call, { scale: factor = 1, freeStorage }) =>
      databaseStats(call, factor, freeStorage ? describeFreeStorage() : doc()),
  }),

  collStats: command({
    arguments: { scale, verbose: flag },
    privilege: { action: "collStats", resource: "collection" },
    async run({ router, operation, ns }, { scale: factor = 1 }) {
      const { table } = refuseView(router.route(operation, ns));
      const parts = await statsByShard(router, operation, ns);
      const body = new Map([...doc({ ns }), ...describeStorage(totalStats(parts), parts[0]?.info.options, factor)]);
      if (!table) return { body };
      const shards = new Map(
        parts.map(({ shard, info, stats }) => [shard.name, describeStorage(stats, info.options, factor)]),
      );
      return { body: body.set("sharded", true).set("nchunks", table.chunks.length).set("shards", shards) };
    },
  }),

  dataSize: command({
    arguments: { keyPattern: nonEmpty, min: nonEmpty, max: nonEmpty, estimate: flag },
    privilege: { action: "find", resource: "namespace" },
    async run(call, { keyPattern, min, max }) {
      const startedMs = elapsedMs();
      if (call.router.views.get(call.ns))
        fail("CommandNotSupportedOnView", `Namespace ${call.ns} is a view, not a collection`);
      if (!min !== !max) fail("BadValue", "Only one of min or max specified");
      const parts = await (min && max ? measureRange(call, min, max, keyPattern) : measureAll(call));
      return reply({
        size: BigInt(sum(parts.map(({ bytes }) => bytes))),
        numObjects: BigInt(sum(parts.map((part) => part.count))),
        millis: BigInt(Math.round(elapsedMs() - startedMs)),
        estimate: false,
      });
    },
  }),

  listShards: command({
    arguments: { filter: object },
    privilege: { action: "listShards", resource: "cluster" },
    adminOnly: true,
    runsOn: "router",
    run: (call, { filter }) => reply({ shards: matching(call, call.router.topology.entries(), filter) }),
  }),
};
