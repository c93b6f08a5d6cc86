// mongosh's `sh` helpers. They use only the driver's API, so they work on real MongoDB too.
import type { Document } from "bson";
import type { Collection } from "../collection.ts";
import type { AggregationCursor } from "../cursor/aggregation-cursor.ts";
import type { CommandCursor } from "../cursor/command-cursor.ts";
import type { Databases } from "../db.ts";
import { serverError } from "../errors.ts";
import type { UpdateResult } from "../types.ts";
import { type ShardingStatus, shardingStatus } from "./status.ts";

type ConfigEntry = { _id: string } & Document;

const MAJORITY = { writeConcern: { w: "majority", wtimeoutMS: 60_000 } };

export class ShardingHelpers {
  /** @internal */
  constructor(private readonly client: Databases) {}

  private run(command: Document): Promise<Document> {
    const given = Object.entries(command).filter(([, value]) => value !== undefined);
    return this.client.db("admin").command(Object.fromEntries(given));
  }

  private config(name: string): Collection<ConfigEntry> {
    return this.client.db("config").collection<ConfigEntry>(name);
  }

  /** Shards, balancer, databases, chunks and zones. `String(status)` is a report to print. */
  status(verbose = false): Promise<ShardingStatus> {
    return shardingStatus(this.client, verbose);
  }

  async listShards(): Promise<Document[]> {
    return (await this.run({ listShards: 1 })).shards;
  }

  async isConfigShardEnabled(): Promise<Document> {
    const shard = (await this.listShards()).find(({ _id }) => _id === "config");
    return shard ? { enabled: true, host: shard.host, ...(shard.tags && { tags: shard.tags }) } : { enabled: false };
  }

  /** With no address, an embedded cluster makes a new shard of its own. */
  addShard(address = "", options: { name?: string } = {}): Promise<Document> {
    return this.run({ addShard: address, ...options });
  }

  /** Starts draining the shard, or reports on it. Call it until `state` is `"completed"`. */
  removeShard(shard: string): Promise<Document> {
    return this.run({ removeShard: shard });
  }

  enableSharding(database: string, primaryShard?: string): Promise<Document> {
    return this.run({ enableSharding: database, primaryShard });
  }

  movePrimary(database: string, to: string): Promise<Document> {
    return this.run({ movePrimary: database, to });
  }

  shardCollection(
    namespace: string,
    key: Document,
    unique?: boolean | Document,
    options?: Document,
  ): Promise<Document> {
    return this.run({ shardCollection: namespace, key, ...keyOptions(unique, options) });
  }

  reshardCollection(
    namespace: string,
    key: Document,
    unique?: boolean | Document,
    options?: Document,
  ): Promise<Document> {
    return this.run({ reshardCollection: namespace, key, ...keyOptions(unique, options) });
  }

  /** Shards the collection and spreads it at once, without waiting for the balancer. */
  async shardAndDistributeCollection(
    namespace: string,
    key: Document,
    unique?: boolean | Document,
    options?: Document,
  ): Promise<Document> {
    const sharded = await this.shardCollection(namespace, key, unique, options);
    const { numInitialChunks } = keyOptions(unique, options);
    await this.reshardCollection(namespace, key, { numInitialChunks, forceRedistribution: true });
    return sharded;
  }

  refineCollectionShardKey(namespace: string, key: Document): Promise<Document> {
    return this.run({ refineCollectionShardKey: namespace, key });
  }

  unshardCollection(namespace: string, toShard?: string): Promise<Document> {
    return this.run({ unshardCollection: namespace, toShard });
  }

  moveCollection(namespace: string, toShard: string): Promise<Document> {
    return this.run({ moveCollection: namespace, toShard });
  }

  commitReshardCollection(namespace: string): Promise<Document> {
    return this.run({ commitReshardCollection: namespace });
  }

  abortReshardCollection(namespace: string): Promise<Document> {
    return this.run({ abortReshardCollection: namespace });
  }

  abortUnshardCollection(namespace: string): Promise<Document> {
    return this.run({ abortUnshardCollection: namespace });
  }

  abortMoveCollection(namespace: string): Promise<Document> {
    return this.run({ abortMoveCollection: namespace });
  }

  splitAt(namespace: string, middle: Document): Promise<Document> {
    return this.run({ split: namespace, middle });
  }

  splitFind(namespace: string, find: Document): Promise<Document> {
    return this.run({ split: namespace, find });
  }

  /** `options` are more fields of the command, such as `_waitForDelete`. */
  moveChunk(namespace: string, find: Document, to: string, options?: Document): Promise<Document> {
    return this.run({ moveChunk: namespace, find, to, ...options });
  }

  moveRange(namespace: string, toShard: string, min?: Document, max?: Document): Promise<Document> {
    return this.run({ moveRange: namespace, toShard, min, max });
  }

  addShardToZone(shard: string, zone: string): Promise<Document> {
    return this.run({ addShardToZone: shard, zone });
  }

  removeShardFromZone(shard: string, zone: string): Promise<Document> {
    return this.run({ removeShardFromZone: shard, zone });
  }

  updateZoneKeyRange(namespace: string, min: Document, max: Document, zone: string | null): Promise<Document> {
    return this.run({ updateZoneKeyRange: namespace, min, max, zone });
  }

  removeRangeFromZone(namespace: string, min: Document, max: Document): Promise<Document> {
    return this.updateZoneKeyRange(namespace, min, max, null);
  }

  addShardTag(shard: string, tag: string): Promise<Document> {
    return this.addShardToZone(shard, tag);
  }

  removeShardTag(shard: string, tag: string): Promise<Document> {
    return this.removeShardFromZone(shard, tag);
  }

  addTagRange(namespace: string, min: Document, max: Document, tag: string): Promise<Document> {
    return this.updateZoneKeyRange(namespace, min, max, tag);
  }

  removeTagRange(namespace: string, min: Document, max: Document): Promise<Document> {
    return this.removeRangeFromZone(namespace, min, max);
  }

  startBalancer(timeoutMs = 60_000): Promise<Document> {
    return this.run({ balancerStart: 1, maxTimeMS: timeoutMs });
  }

  stopBalancer(timeoutMs = 60_000): Promise<Document> {
    return this.run({ balancerStop: 1, maxTimeMS: timeoutMs });
  }

  setBalancerState(isOn: boolean): Promise<Document> {
    return isOn ? this.startBalancer() : this.stopBalancer();
  }

  async getBalancerState(): Promise<boolean> {
    return (await this.isBalancerRunning()).mode !== "off";
  }

  /** Returns the reply of `balancerStatus`, as in mongosh: see its `inBalancerRound`. */
  isBalancerRunning(): Promise<Document> {
    return this.run({ balancerStatus: 1 });
  }

  balancerCollectionStatus(namespace: string): Promise<Document> {
    return this.run({ balancerCollectionStatus: namespace });
  }

  enableBalancing(namespace: string): Promise<UpdateResult<ConfigEntry>> {
    return this.setCollectionField(namespace, { $set: { noBalance: false } });
  }

  disableBalancing(namespace: string): Promise<UpdateResult<ConfigEntry>> {
    return this.setCollectionField(namespace, { $set: { noBalance: true } });
  }

  enableMigrations(namespace: string): Promise<Document> {
    return this.run({ setAllowMigrations: namespace, allowMigrations: true });
  }

  disableMigrations(namespace: string): Promise<Document> {
    return this.run({ setAllowMigrations: namespace, allowMigrations: false });
  }

  startAutoMerger(): Promise<UpdateResult<ConfigEntry>> {
    return this.setSwitch("automerge", true);
  }

  stopAutoMerger(): Promise<UpdateResult<ConfigEntry>> {
    return this.setSwitch("automerge", false);
  }

  async isAutoMergerEnabled(): Promise<boolean> {
    return (await this.config("settings").findOne({ _id: "automerge" }))?.enabled ?? true;
  }

  enableAutoMerger(namespace: string): Promise<UpdateResult<ConfigEntry>> {
    return this.setCollectionField(namespace, { $unset: { enableAutoMerge: 1 } });
  }

  disableAutoMerger(namespace: string): Promise<UpdateResult<ConfigEntry>> {
    return this.setCollectionField(namespace, { $set: { enableAutoMerge: false } });
  }

  /** @deprecated Chunks split when they move. MongoDB 8.3 refuses this setting, and `disableAutoSplit` too. */
  enableAutoSplit(): Promise<UpdateResult<ConfigEntry>> {
    return this.setSwitch("autosplit", true);
  }

  disableAutoSplit(): Promise<UpdateResult<ConfigEntry>> {
    return this.setSwitch("autosplit", false);
  }

  getShardedDataDistribution(): AggregationCursor {
    return this.client.db("admin").aggregate([{ $shardedDataDistribution: {} }]);
  }

  checkMetadataConsistency(options: Document = {}): CommandCursor {
    return this.client.db("admin").runCursorCommand({ checkMetadataConsistency: 1, ...options });
  }

  private setSwitch(_id: string, enabled: boolean): Promise<UpdateResult<ConfigEntry>> {
    return this.config("settings").updateOne({ _id }, { $set: { enabled } }, { upsert: true, ...MAJORITY });
  }

  private async setCollectionField(namespace: string, update: Document): Promise<UpdateResult<ConfigEntry>> {
    const result = await this.config("collections").updateOne({ _id: namespace }, update, MAJORITY);
    if (result.matchedCount === 0) throw serverError("NamespaceNotSharded", `Collection ${namespace} is not sharded`);
    return result;
  }
}

/** mongosh takes the options in third place too, when `unique` is left out. */
function keyOptions(unique: boolean | Document | undefined, options: Document | undefined): Document {
  return typeof unique === "object" ? { ...unique, ...options } : { unique, ...options };
}
