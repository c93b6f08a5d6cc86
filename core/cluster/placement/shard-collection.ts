// Gives a collection a shard key, or adds fields to the one that it has.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { scatter } from "../../base/pace.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import type { ConfigStore } from "../config/config-store.ts";
import { collectionOf, databaseOf, isInternalDatabase } from "../config/namespace.ts";
import type { ChunkSpec, RoutingTable } from "../config/routing-table.ts";
import { exclusively } from "../router/catalog.ts";
import { announceSharding } from "../router/change-streams/history.ts";
import type { Operation } from "../router/operation.ts";
import { checkWritable, type Router } from "../router/router.ts";
import { type ChunkBounds, extendRange, extendsKey, isSameKey, wholeRange } from "./bounds.ts";
import {
  awaitWritable,
  DurabilityBarrier,
  openShards,
  ownedSizeOn,
  prepareToOwn,
  REROUTING_TIMEOUT_MS,
  requireCollection,
  shardedTable,
  withCatalogLock,
} from "./holdings.ts";
import { distributeChunks, hashedSplitPoints, presplitPoints } from "./initial-chunks.ts";
import {
  checkKeyCollation,
  checkUniqueIndexes,
  enforcesUniqueness,
  failForIndex,
  indexSpecFor,
  supportingIndex,
} from "./key-indexes.ts";
import { checkZoneFits, replaceZoneRanges, type ZoneRange, zoneRangesOf } from "./zones.ts";

export interface ShardingRequest {
  readonly ns: string;
  readonly key: ShardKey;
  readonly unique: boolean;
  readonly collation?: Doc;
  readonly presplitHashedZones?: boolean;
}

const MAX_NAMESPACE_BYTES = 235;

export function isTrackable(ns: string): boolean {
  return !isInternalDatabase(databaseOf(ns)) && !collectionOf(ns).startsWith("system.");
}

export function checkTrackable(ns: string): void {
  if (!isTrackable(ns)) {
    fail("IllegalOperation", `Special collection '${ns}' can't be registered in the sharding catalog`);
  }
  checkWritable(ns);
}

export function shardCollection(router: Router, operation: Operation, request: ShardingRequest): Promise<void> {
  const { ns, key, unique, collation } = request;
  checkTrackable(ns);
  if (Buffer.byteLength(ns) > MAX_NAMESPACE_BYTES) {
    fail("InvalidNamespace", `The name of a sharded collection has at most ${MAX_NAMESPACE_BYTES} bytes: ${ns}`);
  }
  checkKeyCollation(collation, "shardCollection");
  if (unique && key.fields.some(({ hashed }) => hashed)) {
    fail(
      "InvalidOptions",
      "Hashed shard keys cannot be declared unique. Add a unique index on the same field instead.",
    );
  }
  return exclusively(router, operation, [ns], () => {
    if (router.views.get(ns)) fail("CommandNotSupportedOnView", `Cannot shard '${ns}' because it is a view`);
    const table = router.config.table(ns);
    return table && !table.unsplittable ? checkSameSharding(table, request) : shard(router, operation, request);
  });
}

function checkSameSharding(table: RoutingTable, { ns, key, unique }: ShardingRequest): void {
  if (isSameKey(table.key, key) && table.unique === unique) return;
  const options = formatValue(doc({ key: table.key.pattern, unique: table.unique }));
  fail("AlreadyInitialized", `Collection '${ns}' is already sharded with different options: ${options}`);
}

/** A collection that is ready to be sharded: each owner of a chunk has it, with the key's index. */
interface Prepared {
  readonly primary: Shard;
  readonly home: Shard;
  readonly info: CollectionDescription;
  readonly isEmpty: boolean;
  readonly chunks: readonly ChunkSpec[];
}

function shard(router: Router, operation: Operation, request: ShardingRequest): Promise<void> {
  let prepared: Prepared;
  const prepare = async (): Promise<void> => {
    prepared = await prepareSharding(router, operation, request);
  };
  const closing = { operation, prepare, timeoutMs: REROUTING_TIMEOUT_MS };
  return router.gates.whileClosed(request.ns, () => commitSharding(router, request, prepared), closing);
}

async function prepareSharding(router: Router, operation: Operation, request: ShardingRequest): Promise<Prepared> {
  const { config, topology } = router;
  const { ns, key } = request;
  const primary = config.ensureDatabase(databaseOf(ns));
  const [home] = router.route(operation, ns).shards;
  const isEmpty = (await ownedSizeOn(home, ns)).count === 0;
  const zones = zoneRangesOf(config, ns);
  for (const range of zones) checkZoneFits(key, range);
  const chunks = firstChunks(config, request, zones, isEmpty, home.name);
  const owners = [...new Set(chunks.map((chunk) => topology.shard(chunk.shard)))].filter((each) => each !== home);
  const barrier = await DurabilityBarrier.start([home, ...owners]);
  for (const owner of owners) operation.involve(owner);
  const info = await prepareHome(home, request, isEmpty);
  await scatter(owners, (owner) => prepareToOwn(owner, info, false));
  await awaitWritable(operation, [home]);
  await barrier.waitWithin(operation);
  return { primary, home, info, isEmpty, chunks };
}

async function commitSharding({ config, gates }: Router, request: ShardingRequest, prepared: Prepared): Promise<void> {
  const { ns, key, unique } = request;
  const { primary, home, info, isEmpty, chunks } = prepared;
  const { uuid, options } = info;
  const defaultCollation = options.get("collation") as Doc | undefined;
  const alongside = (): void => {
    const start = { shardKey: key.pattern, collection: ns, primary: primary.name, options };
    config.logChange("shardCollection.start", ns, start, primary.name);
    config.logChange("shardCollection.end", ns, { uuid, empty: isEmpty, numChunks: chunks.length }, primary.name);
  };
  const collection = { ns, uuid, key: key.pattern, unique, defaultCollation, chunks };
  await gates.shutOnFailure(ns, () => config.putCollection(collection, alongside));
  const { presplitHashedZones = false, collation } = request;
  const description = doc({ shardKey: key.pattern, unique, collation, presplitHashedZones, capped: false });
  await announceSharding(home, "shardCollection", info, description);
}

function firstChunks(
  config: ConfigStore,
  { key, presplitHashedZones }: ShardingRequest,
  zones: readonly ZoneRange[],
  isEmpty: boolean,
  home: string,
): ChunkSpec[] {
  if (presplitHashedZones) {
    if (isEmpty && zones.length > 0 && key.fields.some(({ hashed }) => hashed)) {
      return distributeChunks(config, key, presplitPoints(config, key, zones), zones);
    }
    fail(31387, "'presplitHashedZones' needs an empty collection, zones, and a shard key with a hashed field");
  }
  if (isEmpty && zones.length > 0) return distributeChunks(config, key, [], zones);
  if (!isEmpty || !key.fields[0].hashed) return [{ ...wholeRange(key), shard: home }];
  return distributeChunks(config, key, hashedSplitPoints(key, openShards(config).length), []);
}

/** Checks the collection where it is now. An empty one is given the key's index, and a missing one is created. */
async function prepareHome(home: Shard, request: ShardingRequest, isEmpty: boolean): Promise<CollectionDescription> {
  const { ns, key, unique, collation } = request;
  const info =
    (await home.send({ kind: "describeCollection", ns })) ??
    (await home.send({ kind: "createCollection", ns, options: doc() }));
  if (info.options.get("capped") === true) fail("InvalidOptions", "can't shard a capped collection");
  if (info.options.has("collation") && !collation) {
    fail("BadValue", "A collection with a default collation is sharded with collation: {locale: 'simple'}");
  }
  checkUniqueIndexes(key, info);
  if (supportingIndex(key, info)) {
    if (!unique || info.indexes.some((spec) => enforcesUniqueness(key, spec))) return info;
    fail("InvalidOptions", `can't shard collection ${ns}: the index on ${formatValue(key.pattern)} is not unique`);
  }
  if (!isEmpty) failForIndex(key, "sharding");
  await home.send({ kind: "createIndexes", ns, specs: [indexSpecFor(key, unique, info)] });
  const indexed = await requireCollection(home, ns);
  return supportingIndex(key, indexed) ? indexed : failForIndex(key, "sharding");
}

/** Adds fields to the shard key. No document changes its shard, since each bound is only extended. */
export function refineShardKey(router: Router, operation: Operation, ns: string, key: ShardKey): Promise<void> {
  const { config, gates, topology } = router;
  return withCatalogLock(router, operation, ns, async () => {
    if (!config.table(ns)) await requireCollection(router.route(operation, ns).primary, ns);
    const former = shardedTable(config, ns);
    if (isSameKey(key, former.key)) return;
    const shards = former.shards.map((name) => topology.shard(name));
    const prepare = async (): Promise<void> => {
      const barrier = await DurabilityBarrier.start(shards);
      await checkRefinement(router, former, key);
      await awaitWritable(operation, shards.slice(0, 1));
      await barrier.waitWithin(operation);
    };
    const closing = { operation, prepare, timeoutMs: REROUTING_TIMEOUT_MS };
    await gates.whileClosed(ns, () => commitRefinement(config, ns, key, shards[0]), closing);
  });
}

async function commitRefinement(config: ConfigStore, ns: string, key: ShardKey, announcer: Shard): Promise<void> {
  const extend = <T extends ChunkBounds>(range: T): T => ({ ...range, ...extendRange(key, range) });
  const { uuid, unique, defaultCollation, chunks, key: oldKey } = shardedTable(config, ns);
  const refined = { ns, uuid, key: key.pattern, unique, defaultCollation, chunks: chunks.map(extend) };
  await config.putCollection(refined, () => {
    replaceZoneRanges(config, ns, zoneRangesOf(config, ns).map(extend));
    config.logChange("refineCollectionShardKey.start", ns, { oldKey: oldKey.pattern, newKey: key.pattern });
    config.logChange("refineCollectionShardKey.end", ns, {});
  });
  const description = doc({ shardKey: key.pattern, oldShardKey: oldKey.pattern });
  await announceSharding(announcer, "refineCollectionShardKey", refined, description);
}

async function checkRefinement({ topology }: Router, table: RoutingTable, key: ShardKey): Promise<void> {
  if (!extendsKey(key, table.key)) {
    const [wanted, current] = [key, table.key].map(({ pattern }) => formatValue(pattern));
    fail("InvalidOptions", `The shard key ${wanted} does not extend the current shard key ${current}`);
  }
  await scatter(table.shards, async (name) => {
    const info = await requireCollection(topology.shard(name), table.ns);
    checkUniqueIndexes(key, info);
    if (!supportingIndex(key, info)) failForIndex(key, "refining");
  });
}
