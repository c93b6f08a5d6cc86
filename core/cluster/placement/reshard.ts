// The commands that rewrite whole collections: under a new shard key, under none, or on another shard.
import { decodeBatch } from "../../base/batch.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc } from "../../base/values.ts";
import { parseIndexSpec } from "../../query/indexes/spec.ts";
import { firstPart } from "../../query/paths.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import type { Shard } from "../../replication/shard.ts";
import { isRelocationCopy } from "../../shard/data/catalog.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import { ShardKey } from "../../shard/shard-key.ts";
import type { ConfigStore } from "../config/config-store.ts";
import { checkDatabaseName, databaseOf, isInternalDatabase } from "../config/namespace.ts";
import type { ChunkSpec, RoutingTable } from "../config/routing-table.ts";
import { announceSharding } from "../router/change-streams/history.ts";
import { indexNameOf } from "../router/indexes.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { ANY_SIZE, ShardCursor } from "../router/shard-cursor.ts";
import { sendRequest } from "../router/shard-request.ts";
import { compareBounds, isHighest, isKeyValue, isSameKey, orderOf, requireBound, wholeRange } from "./bounds.ts";
import {
  openShards,
  ownedSizeOn,
  requireCollection,
  requireDatabase,
  requireRecipient,
  requireShard,
  trackedTable,
  withCatalogLock,
} from "./holdings.ts";
import { distributeChunks, hashedSplitPoints } from "./initial-chunks.ts";
import { checkUniqueIndexes, indexSpecFor, supportingIndex } from "./key-indexes.ts";
import type { PlacementCall, Resharding } from "./placement.ts";
import { Relocation } from "./relocation.ts";
import { checkTrackable } from "./shard-collection.ts";
import { checkNoOverlap, checkZoneBounds, fitToKey, requireZone, type ZoneRange, zoneRangesOf } from "./zones.ts";

export interface ReshardRequest {
  readonly key: ShardKey;
  readonly numInitialChunks?: number;
  readonly numSamplesPerChunk?: number;
  readonly zones?: readonly ZoneRange[];
  readonly shardDistribution?: readonly { readonly shard: string; readonly min?: Doc; readonly max?: Doc }[];
  readonly forceRedistribution?: boolean;
}

/** This default is for a ranged key. A key that starts with a hash gets one chunk for each shard. */
const DEFAULT_INITIAL_CHUNKS = 90;
const MAX_INITIAL_CHUNKS = 10_000;
const SAMPLES_PER_CHUNK = 10;
const MIN_SAMPLES = 1000;
const MAX_SAMPLES = 100_000;

/** Runs the work under the collection's catalog lock, where `abortResharding` can find it. */
function abortable({ placement, router, operation, ns }: PlacementCall, work: () => Promise<void>): Promise<void> {
  const { reshardings } = placement;
  if (reshardings.has(ns)) fail("ReshardCollectionInProgress", `${ns} is being resharded or moved already`);
  const ended = withCatalogLock(router, operation, ns, work).finally(() => reshardings.delete(ns));
  reshardings.set(ns, { operation, ended });
  return ended;
}

export function runningResharding({ placement, ns }: PlacementCall): Resharding {
  return placement.reshardings.get(ns) ?? fail("NoSuchReshardCollection", `${ns} is not being resharded or moved`);
}

export async function abortResharding(call: PlacementCall): Promise<void> {
  const { ns } = call;
  const { operation, ended } = runningResharding(call);
  operation.interrupt(new DatabaseError("ReshardCollectionAborted", `Resharding or moving ${ns} was aborted`));
  const [outcome] = await call.operation.waitFor(Promise.allSettled([ended]));
  if (outcome.status === "fulfilled") fail("ReshardCollectionCommitted", `It is too late to abort: ${ns} is committed`);
}

function requireKeyed(config: ConfigStore, ns: string): RoutingTable {
  const table = trackedTable(config, ns);
  return table.unsplittable ? fail("NamespaceNotSharded", `Expected collection ${ns} to be sharded`) : table;
}

export function reshardCollection(call: PlacementCall, request: ReshardRequest): Promise<void> {
  const { router, operation, ns } = call;
  const { config, topology } = router;
  const { key } = request;
  return abortable(call, async () => {
    const table = requireKeyed(config, ns);
    if (isSameKey(table.key, key) && !request.forceRedistribution) return;
    const info = withKeyIndex(await requireCollection(topology.shard(table.shards[0]), ns), key);
    const zones = newZones(config, table, request);
    const chunks = await newChunks(call, request, zones);
    const recipients = [...new Set(chunks.map(({ shard }) => requireRecipient(config, shard)))];
    const relocation = new Relocation(router, operation, ns, recipients);
    const routing = { key: key.pattern, defaultCollation: table.defaultCollation, chunks, zones };
    config.logChange("reshardCollection.start", ns, { oldKey: table.key.pattern, newKey: key.pattern });
    await relocation.run({ routing }, async () => {
      if (!relocation.has(ns)) await relocation.add(info, { key, chunks });
    });
    config.logChange("reshardCollection.end", ns, { numChunks: chunks.length });
    const reshardUUID = config.table(ns)?.uuid;
    const description = doc({ reshardUUID, shardKey: key.pattern, oldShardKey: table.key.pattern, unique: false });
    await announceSharding(recipients[0], "reshardCollection", info, description);
  });
}

function withKeyIndex(info: CollectionDescription, key: ShardKey): CollectionDescription {
  checkUniqueIndexes(key, info);
  if (supportingIndex(key, info)) return info;
  const { spec } = parseIndexSpec(indexSpecFor(key, false, info), info.options.get("collation") as Doc | undefined);
  if (info.indexes.some((each) => indexNameOf(each) === indexNameOf(spec))) {
    fail(
      "IndexKeySpecsConflict",
      `The index ${indexNameOf(spec)} cannot serve the new shard key, and has the name of one that would`,
    );
  }
  return { ...info, indexes: [...info.indexes, spec] };
}

function newZones(config: ConfigStore, table: RoutingTable, { key, zones }: ReshardRequest): ZoneRange[] {
  if (!zones) {
    const current = zoneRangesOf(config, table.ns);
    if (current.length === 0 || isSameKey(table.key, key)) return current;
    fail("BadValue", "Must specify value for zones field: the collection has zones. An empty array removes them.");
  }
  const ranges: ZoneRange[] = [];
  for (const given of zones) {
    checkZoneBounds(given);
    requireZone(config, given.zone);
    const range = { zone: given.zone, ...fitToKey(key, given) };
    checkNoOverlap(range, ranges);
    ranges.push(range);
  }
  return ranges.sort((left, right) => compareBounds(left.min, right.min));
}

async function newChunks(call: PlacementCall, request: ReshardRequest, zones: ZoneRange[]): Promise<ChunkSpec[]> {
  const { config } = call.router;
  const { key, numInitialChunks, shardDistribution } = request;
  if (shardDistribution?.some(({ min, max }) => min || max)) return givenChunks(key, shardDistribution);
  const shards = shardDistribution?.map(({ shard }) => requireRecipient(config, shard).name) ?? openShards(config);
  const isOnePerShard = key.fields[0].hashed || shardDistribution !== undefined;
  const parts = numInitialChunks ?? (isOnePerShard ? shards.length : DEFAULT_INITIAL_CHUNKS);
  if (parts < 1 || parts > MAX_INITIAL_CHUNKS) fail("BadValue", `Resharding makes 1 to ${MAX_INITIAL_CHUNKS} chunks`);
  const points = key.fields[0].hashed ? hashedSplitPoints(key, parts) : await sampledPoints(call, request, parts);
  // An embedded caller who asked for no number gets as many as the key allows.
  const mustHaveAll = numInitialChunks !== undefined || (call.operation.client.address !== undefined && !isOnePerShard);
  if (mustHaveAll && points.length + 1 < parts) {
    const problem = `does not have enough cardinality to make the required number of chunks of ${parts}`;
    fail(4952606, `The shard key provided ${problem}, it can only make ${points.length + 1} chunks`);
  }
  return distributeChunks(config, key, points, zones, shards);
}

function givenChunks(key: ShardKey, distribution: NonNullable<ReshardRequest["shardDistribution"]>): ChunkSpec[] {
  const chunks = distribution.map(({ shard, min, max }) => {
    if (!min || !max) fail("InvalidOptions", "shardDistribution must give min and max for every shard, or for none");
    return { shard, min: requireBound(key, min, "The bound"), max: requireBound(key, max, "The bound") };
  });
  chunks.sort((left, right) => compareBounds(left.min, right.min));
  const follows = ({ min, max }: ChunkSpec, at: number): boolean =>
    compareBounds(min, chunks[at - 1]?.max ?? wholeRange(key).min) === 0 && compareBounds(min, max) < 0;
  if (chunks.every(follows) && isHighest(chunks[chunks.length - 1].max)) return chunks;
  return fail("InvalidOptions", "The ranges of shardDistribution must cover all keys once, from MinKey to MaxKey");
}

/** Returns the distinct keys that cut a random sample of the collection into equal parts. */
async function sampledPoints(call: PlacementCall, request: ReshardRequest, parts: number): Promise<Doc[]> {
  const { router, operation, ns } = call;
  const { key, numSamplesPerChunk = SAMPLES_PER_CHUNK } = request;
  const route = router.route(operation, ns);
  const counts = await scatter(route.shards, async (shard) => (await ownedSizeOn(shard, ns)).count);
  const wanted = Math.min(Math.max(parts * numSamplesPerChunk, MIN_SAMPLES), MAX_SAMPLES);
  const $project = new Map(key.fields.map(({ path }) => [firstPart(path), 1]));
  const samples = await scatter(route.shards, async (shard, at) => {
    if (counts[at] === 0) return [];
    const size = Math.ceil((wanted * counts[at]) / sum(counts));
    const pipeline = parsePipeline([doc({ $project }), doc({ $sample: { size } })]);
    const request = { pipeline, batchSize: ANY_SIZE, allowDiskUse: true };
    const first = await sendRequest("aggregate", operation, route, shard, request);
    // One batch is sample enough.
    new ShardCursor(operation, shard, first).close();
    return decodeBatch(first.batch).map((document) => key.boundOf(document));
  });
  const usable = samples.flat().filter((bound) => !isHighest(bound) && [...bound.values()].every(isKeyValue));
  const sorted = usable.map((bound) => ({ bound, order: orderOf(bound) }));
  sorted.sort((left, right) => (left.order < right.order ? -1 : Number(left.order > right.order)));
  const points: Doc[] = [];
  for (let part = 1, at = 0; part < parts; part++) {
    const previous = sorted[at]?.order;
    at = Math.max(at, Math.floor((part * sorted.length) / parts));
    while (at < sorted.length && sorted[at].order === previous) at++;
    if (at < sorted.length) points.push(sorted[at].bound);
  }
  return points;
}

/** If no shard is named, the collection goes to its database's primary. */
export function unshardCollection(call: PlacementCall, to?: string): Promise<void> {
  const { ns } = call;
  const { config } = call.router;
  return abortable(call, async () => {
    const recipient = requireRecipient(config, to ?? requireDatabase(config, databaseOf(ns)).name);
    if (!config.table(ns)?.unsplittable) requireKeyed(config, ns);
    await gatherOn(call, recipient, "unshardCollection");
  });
}

export function moveCollection(call: PlacementCall, to: string): Promise<void> {
  const { ns } = call;
  const { config } = call.router;
  checkTrackable(ns);
  return abortable(call, () => {
    if (config.table(ns)?.unsplittable === false) {
      fail("NamespaceNotFound", "MoveCollection can only be called on an unsharded collection.");
    }
    return gatherOn(call, requireRecipient(config, to), "moveCollection");
  });
}

/** Off its primary shard, an unsharded collection is listed in `config.collections`, as one chunk that cannot split. */
async function gatherOn({ router, operation, ns }: PlacementCall, to: Shard, action: string): Promise<void> {
  const { config } = router;
  const { shards, table } = router.route(operation, ns);
  const info = await requireCollection(shards[0], ns);
  if (!table && shards[0] === to) return;
  const key = new ShardKey(doc({ _id: 1 }));
  const routing = { key: key.pattern, unsplittable: true, chunks: [{ ...wholeRange(key), shard: to.name }], zones: [] };
  const relocation = new Relocation(router, operation, ns, [to]);
  config.logChange(`${action}.start`, ns, { toShard: to.name });
  await relocation.run(config.primaryOf(databaseOf(ns)) === to ? {} : { routing }, async () => {
    if (!relocation.has(ns)) await relocation.add(info);
  });
  config.logChange(`${action}.end`, ns, { toShard: to.name });
}

export function movePrimary(router: Router, operation: Operation, db: string, to: string): Promise<void> {
  const { config } = router;
  checkDatabaseName(db);
  if (isInternalDatabase(db)) fail("InvalidOptions", `cannot move primary of internal database ${db}`);
  return withCatalogLock(router, operation, db, async () => {
    const from = requireDatabase(config, db);
    if (requireShard(config, to) === from) return;
    const relocation = new Relocation(router, operation, db, [requireRecipient(config, to)]);
    config.logChange("movePrimary.start", db, { from: from.name, to });
    await relocation.run({ primary: to }, async () => {
      for (const info of await from.send({ kind: "listCollections", db })) {
        if (!config.table(info.ns) && !isRelocationCopy(info.ns) && !relocation.has(info.ns))
          await relocation.add(info);
      }
    });
    config.logChange("movePrimary.commit", db, { from: from.name, to });
    config.logChange("movePrimary.end", db, { from: from.name, to });
  });
}
