// A sharded collection as its shards hold it: their copies of it, their shares of its data, and their durability.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { scatter } from "../../base/pace.ts";
import { type Doc, doc } from "../../base/values.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import type { ConfigStore } from "../config/config-store.ts";
import { databaseOf } from "../config/namespace.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { secondaryIndexes } from "../router/catalog.ts";
import { indexNameOf } from "../router/indexes.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";

/** Resharding or moving a collection tries this long to commit. By default no transaction lasts so long. */
export const REROUTING_TIMEOUT_MS = 120_000;

/** Returns the routing of a collection that has a shard key. One that was only moved off its primary has none. */
export function shardedTable(config: ConfigStore, ns: string): RoutingTable {
  requireDatabase(config, databaseOf(ns));
  const table = config.table(ns);
  return table && !table.unsplittable ? table : fail("NamespaceNotSharded", `Expected collection ${ns} to be sharded`);
}

/** Returns the routing of a collection that `config.collections` lists, with or without a shard key. */
export function trackedTable(config: ConfigStore, ns: string): RoutingTable {
  return config.table(ns) ?? fail("NamespaceNotFound", `Collection '${ns}' not found in cluster catalog`);
}

/** Returns the database's primary shard. */
export function requireDatabase(config: ConfigStore, db: string): Shard {
  return config.primaryOf(db) ?? fail("NamespaceNotFound", `database ${db} not found`);
}

/** Returns the named shard, and fails for the config store, which holds no user data. */
export function requireShard({ topology }: ConfigStore, name: string): Shard {
  return topology.has(name) ? topology.shard(name) : fail("ShardNotFound", `Shard ${name} not found`);
}

/** Returns the named shard, and fails if it is draining. */
export function requireRecipient(config: ConfigStore, name: string): Shard {
  const shard = requireShard(config, name);
  return isDraining(config, name) ? fail("ShardNotFound", `Shard ${name} is currently draining`) : shard;
}

export function isDraining(config: ConfigStore, name: string): boolean {
  return config.documents("shards").get(name)?.get("draining") === true;
}

/** Returns the names of the shards that are not draining. */
export function openShards(config: ConfigStore): string[] {
  return config.topology.shards.map(({ name }) => name).filter((name) => !isDraining(config, name));
}

export async function requireCollection(shard: Shard, ns: string): Promise<CollectionDescription> {
  return (
    (await shard.send({ kind: "describeCollection", ns })) ?? fail("NamespaceNotFound", `Namespace ${ns} not found`)
  );
}

export interface OwnedSize {
  readonly count: number;
  readonly bytes: number;
  readonly averageBytes: number;
}

/** Returns the size of what the shard owns. As in MongoDB, orphans are taken to be of average size. */
export async function ownedSizeOn(shard: Shard, ns: string): Promise<OwnedSize> {
  const stats = await shard.send({ kind: "collectionStats", ns });
  if (!stats?.count) return { count: 0, bytes: 0, averageBytes: 0 };
  const count = stats.count - stats.orphanCount;
  const averageBytes = stats.dataBytes / stats.count;
  return { count, bytes: count * averageBytes, averageBytes };
}

/** Makes sure of the writes to some shards that a commit will rely on: those made from `start` on. */
export class DurabilityBarrier {
  private constructor(private readonly terms: ReadonlyMap<Shard, number>) {}

  static async start(shards: readonly Shard[]): Promise<DurabilityBarrier> {
    const terms = await sendToAll(shards, { kind: "term" });
    return new DurabilityBarrier(new Map(shards.map((shard, at) => [shard, terms[at]])));
  }

  /** Resolves once the writes would survive a power loss and a failover. Fails if a failover may have undone some. */
  async wait(timeoutMs?: number): Promise<void> {
    const shards = [...this.terms.keys()];
    await sendToAll(shards, {
      kind: "awaitWriteConcern",
      concern: doc({ w: "majority", j: true, wtimeout: timeoutMs }),
    });
    await this.checkPrimaries();
  }

  async checkPrimaries(): Promise<void> {
    await scatter([...this.terms], async ([shard, term]) => {
      if ((await shard.send({ kind: "term" })) === term) return;
      fail("InterruptedDueToReplStateChange", `The primary of ${shard.name} changed during the operation`);
    });
  }

  /** Does as `wait`, but waits no longer than the operation may run. */
  waitWithin(operation: Operation): Promise<void> {
    operation.checkInterrupt();
    return operation.waitFor(this.wait());
  }
}

/**
 * Resolves once all the shards take writes. A commit asks first, because it would keep its collection's gate closed
 * for as long as one of them is locked by `fsync`.
 */
export async function awaitWritable(operation: Operation, shards: readonly Shard[]): Promise<void> {
  const entry = doc({ op: "n", ns: "", o: { msg: "preparing a change of routing" } });
  await operation.waitFor(sendToAll(shards, { kind: "appendOplog", entry }));
}

/** Takes the catalog lock for a change that waits for transactions only when it closes the gate, to commit. */
export function withCatalogLock(
  { locks }: Router,
  operation: Operation,
  scope: string,
  work: () => Promise<void>,
): Promise<void> {
  return locks.hold([scope], () => {
    operation.checkInterrupt();
    return work();
  });
}

export async function createCopy(shard: Shard, info: CollectionDescription): Promise<void> {
  const { ns, uuid, options } = info;
  await shard.send({ kind: "createCollection", ns, uuid, options, fromMigrate: true });
  const specs = secondaryIndexes(info);
  if (specs.length > 0) await shard.send({ kind: "createIndexes", ns, specs, fromMigrate: true });
}

/** Readies a shard for a chunk of the collection. Its first chunk brings the indexes; a later one requires them. */
export async function prepareToOwn(shard: Shard, info: CollectionDescription, ownsChunks: boolean): Promise<void> {
  const { ns } = info;
  const own = await shard.send({ kind: "describeCollection", ns });
  if (!own) return createCopy(shard, info);
  if (!valuesEqual(own.uuid, info.uuid)) {
    if ((await shard.send({ kind: "collectionStats", ns }))?.count) {
      fail("InvalidUUID", `${shard.name} has another collection named ${ns}. Drop it on that shard's own port first.`);
    }
    await shard.send({ kind: "dropCollection", ns, fromMigrate: true });
    return createCopy(shard, info);
  }
  const missing = indexesNotIn(own, info);
  if (ownsChunks && missing.length > 0) {
    const problem = `shard is missing ${missing.length} indexes and collection is not empty`;
    fail("OperationFailed", `aborting, ${problem}. Create them on ${shard.name} first: ${formatValue(missing)}`);
  }
  if (ownsChunks) return;
  const names = indexesNotIn(info, own).map(indexNameOf);
  if (names.length > 0) await shard.send({ kind: "dropIndexes", ns, names, fromMigrate: true });
  if (missing.length > 0) await shard.send({ kind: "createIndexes", ns, specs: missing, fromMigrate: true });
  if (!valuesEqual(own.options, info.options))
    await shard.send({ kind: "modifyCollection", ns, options: info.options, fromMigrate: true });
}

/** Returns the indexes of `other` that `info` lacks. */
function indexesNotIn(info: CollectionDescription, other: CollectionDescription): Doc[] {
  const present = secondaryIndexes(info);
  const isSame = (left: Doc, right: Doc): boolean =>
    left.size === right.size && [...left].every(([name, value]) => valuesEqual(right.get(name), value));
  return secondaryIndexes(other).filter((spec) => !present.some((each) => isSame(each, spec)));
}
