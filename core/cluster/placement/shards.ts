// Adds a local shard, and drains and removes one.
import { valuesEqual } from "../../base/compare.ts";
import { fail, unsupported } from "../../base/errors.ts";
import { mustYield, nextSlice, scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import type { Doc } from "../../base/values.ts";
import type { Shard, StatementPage } from "../../replication/shard.ts";
import type { ConfigStore } from "../config/config-store.ts";
import { databaseOf } from "../config/namespace.ts";
import type { Topology } from "../config/topology.ts";
import { exclusively } from "../router/catalog.ts";
import { recordGaps } from "../router/change-streams/history.ts";
import type { RouterCursors } from "../router/cursors.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { isDraining, openShards, ownedSizeOn, requireShard } from "./holdings.ts";
import type { Placement, PlacementCall } from "./placement.ts";
import { isTrackable } from "./shard-collection.ts";
import { changeShard, isLastShardOfUsedZone, zonesOfShard } from "./zones.ts";

/** A shard's name is also that of its files. */
const SHARD_NAME = /^[A-Za-z][A-Za-z0-9_]{0,62}$/;
/** Adding and removing shards takes the catalog lock on this scope, which no database can be named. */
const TOPOLOGY = "$topology";

/** These are the chunks and databases that still keep a draining shard in the cluster. */
export interface DrainingStatus {
  readonly chunks: number;
  readonly jumboChunks: number;
  readonly dbsToMove: string[];
  readonly isDrained: boolean;
}

/** Returns the shard's name. `address` is empty, a name for a new shard, or the address of an existing one. */
export function addShard(router: Router, operation: Operation, address: string, given?: string): Promise<string> {
  const { config, topology } = router;
  return exclusively(router, operation, [TOPOLOGY], async () => {
    const known = topology.entries().find((entry) => entry.get("host") === address);
    if (known) return known.get("_id") as string;
    if (/[/:.]/.test(address))
      unsupported(`shards in other processes, such as '${address}'. Call sh.addShard() with no address`);
    const name = given ?? (address || unusedName(topology));
    if (topology.has(name)) return name;
    checkNewName(topology, name);
    const [model] = topology.shards;
    const shard = await topology.addShard(name);
    await scatter(config.tables(), ({ ns }) => config.pushOwnership(ns));
    await adoptParameters(topology, shard, await model.send({ kind: "getParameters" }));
    config.logChange("addShard", "", { name, host: config.documents("shards").get(name)?.get("host") });
    return name;
  });
}

function unusedName(topology: Topology): string {
  const numbers = topology.shards.map(({ name }) => Number(/^shard(\d{1,9})$/i.exec(name)?.[1] ?? -1));
  return `shard${Math.max(...numbers) + 1}`;
}

function checkNewName(topology: Topology, name: string): void {
  if (!SHARD_NAME.test(name)) {
    fail("BadValue", `A shard's name is a letter and up to 62 letters, digits or underscores, which '${name}' is not`);
  }
  const taken = ["config", ...topology.shards.map((shard) => shard.name)];
  const twin = taken.find((each) => each.toLowerCase() === name.toLowerCase());
  if (twin !== undefined) fail("BadValue", `A shard cannot be named '${name}': '${twin}' is in use`);
}

/** Gives a new shard the parameters that `setParameter` has changed since the cluster was opened. */
async function adoptParameters(topology: Topology, shard: Shard, wanted: Doc): Promise<void> {
  for (const [name, value] of await shard.send({ kind: "getParameters" })) {
    const setting = wanted.get(name);
    if (setting === undefined || valuesEqual(setting, value)) continue;
    for (const { id } of topology.membersOf(shard.name))
      await shard.send({ kind: "setParameter", name, value: setting, member: id });
  }
}

export async function startDraining({ router: { config }, balancer }: Placement, name: string): Promise<void> {
  if (isDraining(config, requireShard(config, name).name)) return;
  if (openShards(config).length === 1) fail("IllegalOperation", `Cannot remove ${name}: it is the last shard`);
  const zone = zonesOfShard(config, name).find((each) => isLastShardOfUsedZone(config, name, each));
  if (zone !== undefined) {
    fail("ZoneStillInUse", `Cannot remove ${name}: it is the only shard of zone '${zone}', which has a range`);
  }
  config.logChange("removeShard.start", "", { shard: name });
  await changeShard(config, name, "draining", true);
  balancer.wake();
}

export function stopDraining({ router: { config } }: Placement, name: string): Promise<void> {
  return changeShard(config, name, "draining", undefined);
}

export function drainingStatusOf({ router, migrations }: Placement, name: string): DrainingStatus {
  const { config, topology, operations } = router;
  const tables = config.tables().filter(({ shards }) => shards.includes(name));
  const chunks = tables
    .flatMap((table) => (table.unsplittable ? [] : table.chunks))
    .filter(({ shard }) => shard === name);
  const dbsToMove = config.databases().filter((db) => config.primaryOf(db)?.name === name);
  const isInUse =
    migrations.involves(name) || operations.all().some(({ shards }) => shards.includes(topology.shard(name)));
  return {
    chunks: chunks.length,
    jumboChunks: chunks.filter(({ jumbo }) => jumbo).length,
    dbsToMove,
    isDrained: tables.length + dbsToMove.length === 0 && !isInUse,
  };
}

/** Returns the unsharded collections on the shard, which the balancer does not move. */
export async function unshardedOn(config: ConfigStore, name: string): Promise<string[]> {
  const held = await requireShard(config, name).send({ kind: "listCollections" });
  return held
    .map(({ ns }) => ns)
    .filter((ns) => {
      const table = config.table(ns);
      if (table) return table.unsplittable && table.shards[0] === name;
      return isTrackable(ns) && config.primaryOf(databaseOf(ns))?.name === name;
    });
}

/** Returns the size of what the shard still owns of sharded collections. */
export async function shardedBytesOn(config: ConfigStore, name: string): Promise<number> {
  const tables = config.tables().filter(({ unsplittable, shards }) => !unsplittable && shards.includes(name));
  const shares = await scatter(tables, ({ ns }) => ownedSizeOn(requireShard(config, name), ns));
  return Math.round(sum(shares.map(({ bytes }) => bytes)));
}

/** Deletes a draining shard with its files if nothing is left on it. Otherwise it returns what is left. */
export function removeIfDrained(
  { placement, router, operation }: PlacementCall,
  cursors: RouterCursors,
  name: string,
): Promise<DrainingStatus | undefined> {
  const { config, topology } = router;
  return exclusively(router, operation, [TOPOLOGY], async () => {
    if (!topology.has(name)) return undefined;
    const shard = topology.shard(name);
    const obstacle = (): DrainingStatus | undefined => {
      if (!isDraining(config, name)) fail("ConflictingOperationInProgress", `Shard ${name} is not currently draining`);
      const remainder = drainingStatusOf(placement, name);
      return remainder.isDrained ? undefined : remainder;
    };
    // The shard may come into use again while its statements are copied.
    const remainder = obstacle() ?? (await keepStatements(topology, operation, shard).then(obstacle));
    if (remainder) return remainder;
    for (const cursor of cursors.all()) if (cursor.operation.shards.includes(shard)) cursors.kill(cursor.id);
    await recordGaps(router, shard);
    config.logChange("removeShard", "", { shard: name });
    await topology.removeShard(name);
    return undefined;
  });
}

/** A write that the shard made may still be retried, so the config store remembers it. The removal syncs that. */
async function keepStatements({ configShard }: Topology, operation: Operation, shard: Shard): Promise<void> {
  for (let from: string | undefined = ""; from !== undefined; ) {
    operation.checkInterrupt();
    const page: StatementPage = await shard.send({ kind: "readStatements", from });
    configShard.statements.adopt(page);
    from = page.next;
    if (mustYield()) await nextSlice();
  }
}
