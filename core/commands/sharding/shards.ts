// The commands that add and remove shards, and that check the cluster's metadata.
import { fail } from "../../base/errors.ts";
import { mustYield, nextSlice } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { ConfigStore } from "../../cluster/config/config-store.ts";
import { findInconsistencies } from "../../cluster/placement/consistency.ts";
import { isDraining, requireShard } from "../../cluster/placement/holdings.ts";
import {
  addShard,
  type DrainingStatus,
  drainingStatusOf,
  removeIfDrained,
  shardedBytesOn,
  startDraining,
  stopDraining,
  unshardedOn,
} from "../../cluster/placement/shards.ts";
import { exclusively } from "../../cluster/router/catalog.ts";
import { adminCommand, onCluster, type ReplyFields } from "../admin.ts";
import { flag, object, required, text } from "../arguments.ts";
import { type Call, type Commands, command, reply } from "../command.ts";
import { replyWithList } from "../reads.ts";

function shardNamed({ value }: Call, commandName: string): string {
  return required(text).parse(value, commandName, commandName);
}

const NOTE = "you need to call moveCollection for collectionsToMove and afterwards movePrimary for the dbsToMove";

async function describeDraining(config: ConfigStore, shard: string, remainder: DrainingStatus): Promise<ReplyFields> {
  const { chunks, jumboChunks, dbsToMove } = remainder;
  const collectionsToMove = await unshardedOn(config, shard);
  const remaining = {
    chunks: BigInt(chunks),
    dbs: BigInt(dbsToMove.length),
    jumboChunks: BigInt(jumboChunks),
    collectionsToMove: BigInt(collectionsToMove.length),
    estimatedRemainingBytes: BigInt(await shardedBytesOn(config, shard)),
  };
  return { msg: "draining ongoing", state: "ongoing", remaining, note: NOTE, dbsToMove, collectionsToMove };
}

export const shardCommands: Commands = {
  addShard: onCluster("addShard", { name: text }, async (call, { name }) => {
    const address = call.value === 1 ? "" : shardNamed(call, "addShard");
    return { shardAdded: await addShard(call.router, call.operation, address, name) };
  }),

  removeShard: onCluster("removeShard", {}, async (call) => {
    const { config, topology } = call.router;
    const shard = shardNamed(call, "removeShard");
    if (topology.has(shard) && !isDraining(config, shard)) {
      await startDraining(call.placement, shard);
      return {
        msg: "draining started successfully",
        state: "started",
        shard,
        note: NOTE,
        dbsToMove: drainingStatusOf(call.placement, shard).dbsToMove,
        collectionsToMove: await unshardedOn(config, shard),
      };
    }
    const remainder = await removeIfDrained(call, call.cluster.cursors, shard);
    return remainder
      ? describeDraining(config, shard, remainder)
      : { msg: "removeshard completed successfully", state: "completed", shard };
  }),

  startShardDraining: onCluster("removeShard", {}, (call) =>
    startDraining(call.placement, shardNamed(call, "startShardDraining")),
  ),

  stopShardDraining: onCluster("removeShard", {}, (call) =>
    stopDraining(call.placement, shardNamed(call, "stopShardDraining")),
  ),

  shardDrainingStatus: onCluster("removeShard", {}, (call) => {
    const { config } = call.router;
    const { name } = requireShard(config, shardNamed(call, "shardDrainingStatus"));
    if (!isDraining(config, name)) fail("IllegalOperation", `The shard ${name} isn't draining`);
    const remainder = drainingStatusOf(call.placement, name);
    if (!remainder.isDrained) return describeDraining(config, name, remainder);
    return { msg: "draining completed successfully", state: "drainingComplete", shard: name };
  }),

  commitShardRemoval: onCluster("removeShard", {}, async (call) => {
    const shard = shardNamed(call, "commitShardRemoval");
    if (await removeIfDrained(call, call.cluster.cursors, shard))
      fail("IllegalOperation", `${shard} is not drained yet`);
  }),

  getShardMap: onCluster("getShardMap", {}, ({ router: { topology } }) => {
    const hosts = topology.entries().map((entry) => [entry.get("_id") as string, entry.get("host") as string] as const);
    return {
      map: new Map(hosts),
      hosts: new Map(topology.members().map((member) => [topology.addressOf(member), member.shard])),
      connStrings: new Map(hosts.map(([name, host]) => [host, name])),
    };
  }),

  // There is one router, and its tables are never stale.
  flushRouterConfig: adminCommand("flushRouterConfig", {}, () => reply({ flushed: true })),

  checkMetadataConsistency: command({
    arguments: { checkIndexes: flag, cursor: object },
    privilege: { action: "checkMetadataConsistency", resource: "collectionOrDatabase" },
    runsOn: "router",
    async run(call, { checkIndexes = false }) {
      const { router, operation, db, ns } = call;
      const { config } = router;
      const found: Doc[] = [];
      for (const each of db === "admin" ? config.databases() : [db]) {
        if (mustYield()) await nextSlice();
        found.push(
          ...(await exclusively(router, operation, [each], () => findInconsistencies(config, each, checkIndexes))),
        );
      }
      const wanted = found.filter((each) => ns === db || (each.get("details") as Doc).get("namespace") === ns);
      return replyWithList(call, `${db}.$cmd.aggregate`, wanted);
    },
  }),
};
