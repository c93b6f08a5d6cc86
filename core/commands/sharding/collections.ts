// The commands that give a database or a collection its place: its primary shard, or its shard key.
import { fail, unsupported } from "../../base/errors.ts";
import { checkDatabaseName } from "../../cluster/config/namespace.ts";
import { describeAnalyzable, keyCharacteristics } from "../../cluster/placement/analysis.ts";
import { parseShardKey } from "../../cluster/placement/bounds.ts";
import { requireRecipient, requireShard, trackedTable } from "../../cluster/placement/holdings.ts";
import { checkKeyCollation } from "../../cluster/placement/key-indexes.ts";
import {
  abortResharding,
  moveCollection,
  movePrimary,
  reshardCollection,
  runningResharding,
  unshardCollection,
} from "../../cluster/placement/reshard.ts";
import { refineShardKey, shardCollection } from "../../cluster/placement/shard-collection.ts";
import { lenient, onCluster, onCollection } from "../admin.ts";
import { arrayOf, count, flag, nonEmpty, number, object, refused, required, struct, text } from "../arguments.ts";
import type { Commands } from "../command.ts";

const key = required(object);
const name = required(text);
const zones = arrayOf(struct({ zone: name, min: key, max: key }));
const SHARD = {
  key,
  unique: flag,
  collation: nonEmpty,
  presplitHashedZones: flag,
  // MongoDB ignores this too.
  numInitialChunks: number,
  timeseries: refused,
};
const RESHARD = {
  key,
  unique: flag,
  collation: nonEmpty,
  numInitialChunks: count,
  numSamplesPerChunk: count,
  zones,
  shardDistribution: arrayOf(struct({ shard: name, min: object, max: object })),
  forceRedistribution: flag,
  // This skips a wait that Shardlite does not have.
  demoMode: flag,
};
const ANALYZE = { key, keyCharacteristics: flag, readWriteDistribution: flag, sampleRate: number, sampleSize: count };

const abort = onCollection("reshardCollection", {}, abortResharding);

// Queries are never sampled, so these are what MongoDB reports when it has no samples.
const NO_SAMPLED_QUERIES = {
  readDistribution: { sampleSize: { total: 0n, find: 0n, aggregate: 0n, count: 0n, distinct: 0n } },
  writeDistribution: { sampleSize: { total: 0n, update: 0n, delete: 0n, findAndModify: 0n } },
};

export const placementCommands: Commands = {
  enableSharding: onCluster("enableSharding", { primaryShard: text }, async ({ config, value }, { primaryShard }) => {
    const db = name.parse(value, "enableSharding", "enableSharding");
    checkDatabaseName(db);
    if (db === "admin" || db === "local") fail("InvalidOptions", `Cannot manually create database '${db}'`);
    if (primaryShard !== undefined) (config.primaryOf(db) ? requireShard : requireRecipient)(config, primaryShard);
    const primary = config.ensureDatabase(db, primaryShard);
    if (primaryShard !== undefined && primary.name !== primaryShard) {
      fail("NamespaceExists", `database already created on a primary which is different from ${primaryShard}`);
    }
    await config.sync();
  }),

  shardCollection: lenient(
    onCollection("enableSharding", SHARD, async ({ router, operation, ns }, args) => {
      const key = parseShardKey(args.key);
      await shardCollection(router, operation, { ...args, ns, key, unique: args.unique ?? false });
      return { collectionsharded: ns };
    }),
  ),

  refineCollectionShardKey: onCollection("refineCollectionShardKey", { key }, ({ router, operation, ns }, args) =>
    refineShardKey(router, operation, ns, parseShardKey(args.key)),
  ),

  reshardCollection: onCollection("reshardCollection", RESHARD, (call, args) => {
    if (args.unique) fail("BadValue", "The unique field must be false");
    checkKeyCollation(args.collation, "reshardCollection");
    return reshardCollection(call, { ...args, key: parseShardKey(args.key) });
  }),

  rewriteCollection: onCollection(
    "reshardCollection",
    { numInitialChunks: count, zones, demoMode: flag },
    (call, args) => {
      const { key } = trackedTable(call.config, call.ns);
      return reshardCollection(call, { ...args, key, forceRedistribution: true });
    },
  ),

  unshardCollection: onCollection("unshardCollection", { toShard: text, demoMode: flag }, (call, { toShard }) =>
    unshardCollection(call, toShard),
  ),

  moveCollection: onCollection("moveCollection", { toShard: name, demoMode: flag }, (call, { toShard }) =>
    moveCollection(call, toShard),
  ),

  abortReshardCollection: abort,
  abortUnshardCollection: abort,
  abortMoveCollection: abort,
  abortRewriteCollection: abort,

  // A resharding that ends early removes its own copies, and opening the cluster those of one that a crash ended.
  cleanupReshardCollection: onCollection("reshardCollection", {}, ({ config, ns }) => {
    trackedTable(config, ns);
  }),

  // Resharding commits as soon as it can, so there is only that to wait for.
  commitReshardCollection: onCollection("reshardCollection", {}, (call) =>
    call.operation.waitFor(runningResharding(call).ended),
  ),

  movePrimary: onCluster("moveChunk", { to: name }, ({ router, operation, value }, { to }) =>
    movePrimary(router, operation, name.parse(value, "movePrimary", "movePrimary"), to),
  ),

  analyzeShardKey: onCollection("analyzeShardKey", ANALYZE, async ({ cluster, router, operation, ns }, args) => {
    const { keyCharacteristics: wantsKey = true, readWriteDistribution: wantsQueries = true, sampleRate = 1 } = args;
    if (!wantsKey && !wantsQueries) fail("InvalidOptions", "Cannot skip analyzing all metrics");
    if (args.sampleRate !== undefined && args.sampleSize !== undefined) {
      fail("InvalidOptions", "Cannot specify both 'sampleRate' and 'sampleSize'");
    }
    if (!(sampleRate > 0 && sampleRate <= 1) || args.sampleSize === 0) {
      fail("BadValue", "sampleRate must be above 0 and at most 1, and sampleSize above 0");
    }
    const candidate = parseShardKey(args.key);
    const info = await describeAnalyzable(router.route(operation, ns));
    const found = wantsKey ? await keyCharacteristics(cluster, operation, info, candidate, args) : undefined;
    if (!found && !wantsQueries) {
      fail(
        "IllegalOperation",
        "Cannot analyze the characteristics of a shard key that does not have a supporting index",
      );
    }
    return { keyCharacteristics: found, ...(wantsQueries && NO_SAMPLED_QUERIES) };
  }),

  configureQueryAnalyzer: onCollection(
    "configureQueryAnalyzer",
    { mode: name, samplesPerSecond: number },
    (_call, { mode }) =>
      mode === "off" ? { newConfiguration: { mode } } : unsupported("query sampling (configureQueryAnalyzer)"),
  ),
};
