// The commands that split, merge and move chunks.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, integer, Timestamp } from "../../base/values.ts";
import type { ConfigStore } from "../../cluster/config/config-store.ts";
import { MEGABYTE } from "../../cluster/config/settings.ts";
import { extendBound, formatBounds, isHighest, parseShardKey, wholeRange } from "../../cluster/placement/bounds.ts";
import {
  type ChunkChoice,
  chooseChunk,
  chunksIn,
  mergeChunks,
  rangeRequest,
  setJumbo,
  splitAt,
  splitAtMedian,
} from "../../cluster/placement/chunks.ts";
import {
  ownedSizeOn,
  requireCollection,
  requireDatabase,
  requireShard,
  shardedTable,
  trackedTable,
} from "../../cluster/placement/holdings.ts";
import { supportingIndex } from "../../cluster/placement/key-indexes.ts";
import type { MigrationOptions } from "../../cluster/placement/migration.ts";
import { completeRange } from "../../cluster/placement/migrations.ts";
import { awaitDeletions } from "../../cluster/placement/orphans.ts";
import type { Operation } from "../../cluster/router/operation.ts";
import { MAJORITY } from "../../replication/set/write-concern.ts";
import { lenient, onCollection, type ReplyFields, type ShardingCall } from "../admin.ts";
import { boolean, count, flag, nonEmpty, object, objects, type Parsed, required, text } from "../arguments.ts";
import { type Call, type Commands, command, reply } from "../command.ts";

const CHOICE = { find: object, bounds: objects };
const SPLIT = { find: nonEmpty, bounds: objects, middle: nonEmpty };
const MOVE_OPTIONS = {
  forceJumbo: flag,
  waitForDelete: flag,
  _waitForDelete: flag,
  secondaryThrottle: flag,
  _secondaryThrottle: flag,
};
const MOVE_CHUNK = { ...CHOICE, ...MOVE_OPTIONS, to: required(text) };
const MOVE_RANGE = { ...MOVE_OPTIONS, toShard: required(text), min: object, max: object };
const SPLIT_VECTOR = {
  keyPattern: required(object),
  min: nonEmpty,
  max: nonEmpty,
  maxChunkSize: count,
  maxChunkSizeBytes: count,
  maxChunkObjects: count,
  maxSplitPoints: count,
  force: flag,
};
const MAX_SPLIT_POINTS = 250_000;

function checkChoice({ find, bounds }: ChunkChoice): void {
  if (!find && !bounds) fail("InvalidOptions", "need to specify query or bounds");
  if (find && bounds) fail("InvalidOptions", "cannot specify bounds and query at the same time");
}

/** The command's write concern counts only with the secondary throttle. */
function migrationOptions({ concerns }: Operation, args: Parsed<typeof MOVE_OPTIONS>): MigrationOptions {
  return {
    forceJumbo: args.forceJumbo,
    waitForDelete: args.waitForDelete || args._waitForDelete,
    throttle: args.secondaryThrottle || args._secondaryThrottle ? (concerns.write ?? MAJORITY) : undefined,
  };
}

/** Returns the keys that cut a range into pieces of half the given size, or with `force` into two. */
async function splitVector({ router, operation, ns }: Call, args: Parsed<typeof SPLIT_VECTOR>): Promise<Reply> {
  const key = parseShardKey(args.keyPattern);
  if (!args.min !== !args.max) fail("InvalidOptions", "either provide both min and max or leave both empty");
  const { min = wholeRange(key).min, max = wholeRange(key).max } = args;
  const bounds = { min: extendBound(key, min), max: isHighest(max) ? wholeRange(key).max : extendBound(key, max) };
  const { table, shards } = router.route(operation, ns);
  const isItsKey = table?.key.fields.every(({ path }, at) => key.fields[at]?.path === path);
  const chunks =
    table && isItsKey ? chunksIn(table, { min: extendBound(table.key, min), max: extendBound(table.key, max) }) : [];
  const owners = chunks.length > 0 ? shards.filter(({ name }) => chunks.some(({ shard }) => shard === name)) : shards;
  if (owners.length > 1)
    fail("InvalidOptions", `The range ${formatBounds(bounds)} of ${ns} must be owned by one shard`);
  const [shard] = owners;
  if (!supportingIndex(key, await requireCollection(shard, ns))) {
    fail("IndexNotFound", `couldn't find index over splitting key ${formatValue(key.pattern)}`);
  }
  const range = rangeRequest(operation, shard, { ns, key }, bounds);
  const splitKeys = async (everyDocuments: number, maxPoints: number): Promise<Reply> =>
    reply({ splitKeys: await shard.send({ kind: "splitPoints", ...range, everyDocuments, maxPoints }) });
  if (args.force) return splitKeys((await shard.send({ kind: "measureRange", ...range })).count >> 1, 1);
  const maxBytes = args.maxChunkSizeBytes || (args.maxChunkSize ?? 0) * MEGABYTE;
  if (!maxBytes)
    fail("InvalidOptions", "need to specify the desired max chunk size (maxChunkSize or maxChunkSizeBytes)");
  const { bytes, averageBytes } = await ownedSizeOn(shard, ns);
  if (bytes < maxBytes) return reply({ splitKeys: [] });
  const everyDocuments = Math.min(Math.floor(maxBytes / 2 / averageBytes), args.maxChunkObjects || Infinity);
  return splitKeys(everyDocuments, args.maxSplitPoints || MAX_SPLIT_POINTS);
}

function split({ config, operation, ns }: ShardingCall, args: Parsed<typeof SPLIT>): Promise<void> {
  shardedTable(config, ns);
  const choice = { ...args, bounds: args.bounds?.length ? args.bounds : undefined };
  const given = (["find", "bounds", "middle"] as const).filter((name) => choice[name]);
  if (choice.bounds?.length === 1) fail("InvalidOptions", "upper bound not specified");
  if (given.length === 0) fail("InvalidOptions", "need to specify find/bounds or middle");
  if (given.length > 1) fail("InvalidOptions", `cannot specify ${given[0]} and ${given[1]} together`);
  return args.middle ? splitAt(config, ns, args.middle) : splitAtMedian(config, operation, ns, choice);
}

async function moveChunk(call: ShardingCall, args: Parsed<typeof MOVE_CHUNK>): Promise<ReplyFields> {
  const { placement, router, config, operation, ns } = call;
  const table = shardedTable(config, ns);
  checkChoice(args);
  await placement.migrations.move(
    operation,
    table,
    chooseChunk(table, args),
    args.to,
    migrationOptions(operation, args),
  );
  return { millis: integer(Math.round(router.clock.now() - operation.startedMs)) };
}

function collectionVersion(config: ConfigStore, ns: string, showsChunks = false): ReplyFields {
  const { lastmod, entry, chunks } = trackedTable(config, ns);
  return {
    version: new Timestamp(lastmod),
    versionEpoch: entry.get("lastmodEpoch"),
    versionTimestamp: entry.get("timestamp"),
    chunks: showsChunks ? chunks.map(({ min, max }): Doc[] => [min, max]) : undefined,
  };
}

/** Returns the highest version among the shard's own chunks. */
function shardVersion(config: ConfigStore, ns: string, shard: string): ReplyFields {
  const own = config.table(ns)?.chunks.filter((chunk) => chunk.shard === shard);
  const highest = own?.reduce((most, { lastmod }) => (lastmod.greaterThan(most) ? lastmod : most), new Timestamp(0n));
  return { global: highest ?? "UNTRACKED" };
}

function databaseVersion(config: ConfigStore, db: string): ReplyFields {
  const primaryShard = requireDatabase(config, db).name;
  return { primaryShard, version: config.documents("databases").get(db)?.get("version") };
}

export const chunkCommands: Commands = {
  split: lenient(onCollection("splitChunk", SPLIT, split)),

  splitVector: command({
    arguments: SPLIT_VECTOR,
    privilege: { action: "splitVector", resource: "namespace" },
    run: splitVector,
  }),

  mergeChunks: onCollection("splitChunk", { bounds: required(objects) }, ({ config, ns }, { bounds }) =>
    mergeChunks(config, ns, bounds),
  ),

  mergeAllChunksOnShard: onCollection(
    "splitChunk",
    // The limits only bound how long MongoDB holds its config server.
    { shard: required(text), maxNumberOfChunksToMerge: count, maxTimeProcessingChunksMS: count },
    ({ placement, config, ns }, { shard }) =>
      placement.balancer.mergeSettled(shardedTable(config, ns).ns, requireShard(config, shard).name),
  ),

  moveChunk: lenient(onCollection("moveChunk", MOVE_CHUNK, moveChunk)),

  moveRange: onCollection("moveChunk", MOVE_RANGE, async ({ placement, router, config, operation, ns }, args) => {
    const table = shardedTable(config, trackedTable(config, ns).ns);
    const range = await completeRange(router, operation, table, args);
    await placement.migrations.move(operation, table, range, args.toShard, migrationOptions(operation, args));
  }),

  clearJumboFlag: onCollection("clearJumboFlag", CHOICE, async ({ config, ns }, args) => {
    const table = shardedTable(config, ns);
    checkChoice(args);
    const chunk = chooseChunk(table, args, { noKey: 51260, noChunk: 51261 });
    if (chunk.jumbo) await setJumbo(config, ns, chunk, false);
  }),

  setAllowMigrations: onCollection(
    "moveChunk",
    { allowMigrations: required(boolean) },
    async (call, { allowMigrations }) => {
      const { placement, config, ns } = call;
      await config.setCollectionFields(shardedTable(config, ns).ns, { permitMigrations: allowMigrations && undefined });
      if (!allowMigrations) await placement.migrations.abort(ns, `Migrations of ${ns} are disabled`);
    },
  ),

  // As in MongoDB, it waits for the deletions that are due and does not hasten them.
  cleanupOrphaned: command({
    arguments: { startingFromKey: object, secondaryThrottle: flag },
    privilege: { action: "cleanupOrphaned", resource: "namespace" },
    runsOn: "member",
    adminOnly: true,
    async run({ router, operation, ns }) {
      const [shard] = router.visibleShards(operation);
      const deletions = await shard.send({ kind: "listRangeDeletions", ns });
      await awaitDeletions(operation, shard, deletions);
      return reply();
    },
  }),

  getShardVersion: command({
    arguments: { fullMetadata: flag },
    privilege: { action: "getShardVersion", resource: "namespaceOrDatabase" },
    adminOnly: true,
    run({ router: { config }, operation: { client }, ns }, { fullMetadata }) {
      if (client.member) return reply(shardVersion(config, ns, client.member.shard));
      return reply(ns.includes(".") ? collectionVersion(config, ns, fullMetadata) : databaseVersion(config, ns));
    },
  }),
};
