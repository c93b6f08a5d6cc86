// The commands that steer the balancer: its switch, its settings for a collection, and zones.
import { fail } from "../../base/errors.ts";
import { databaseOf, isInternalDatabase } from "../../cluster/config/namespace.ts";
import { chunkSizeOf, MEGABYTE } from "../../cluster/config/settings.ts";
import { MAX_CHUNK_SIZE_MB } from "../../cluster/config/settings-validator.ts";
import { shardedTable } from "../../cluster/placement/holdings.ts";
import { addShardToZone, removeShardFromZone, updateZoneRange } from "../../cluster/placement/zones.ts";
import { onCluster, onCollection, type ReplyFields } from "../admin.ts";
import { anything, flag, number, object, required, text } from "../arguments.ts";
import type { Command, Commands } from "../command.ts";

const name = required(text);

function zoneChange(commandName: string, change: typeof addShardToZone): Command {
  return onCluster("enableSharding", { zone: name }, async ({ placement, config, value }, { zone }) => {
    await change(config, name.parse(value, commandName, commandName), zone);
    placement.balancer.notice();
  });
}

export const balancerCommands: Commands = {
  balancerStart: onCluster("moveChunk", {}, ({ placement, operation }) => placement.balancer.switchTo(operation, true)),

  balancerStop: onCluster("moveChunk", {}, ({ placement, operation }) => placement.balancer.switchTo(operation, false)),

  balancerStatus: onCluster("listShards", {}, ({ placement: { balancer } }) => {
    const { isOn, isInRound, rounds } = balancer;
    // Scripts wait for the count to rise, and an idle balancer makes no rounds by itself.
    if (isOn && !isInRound) balancer.wake();
    return { mode: isOn ? "full" : "off", inBalancerRound: isInRound, numBalancerRounds: BigInt(rounds), term: 1n };
  }),

  balancerCollectionStatus: onCollection("enableSharding", {}, async ({ placement, config, ns }) => {
    const table = shardedTable(config, ns);
    const action = await placement.balancer.nextActionFor(table);
    const chunkSize = chunkSizeOf(config, table) / MEGABYTE;
    return { chunkSize, balancerCompliant: !action, firstComplianceViolation: action?.violation };
  }),

  configureCollectionBalancing: onCollection(
    "moveChunk",
    { chunkSize: number, enableBalancing: flag, enableAutoMerger: flag, defragmentCollection: flag },
    async ({ placement, config, ns }, { chunkSize, enableBalancing, enableAutoMerger, defragmentCollection }) => {
      shardedTable(config, ns);
      if (chunkSize !== undefined && !(chunkSize === 0 || (chunkSize >= 1 && chunkSize <= MAX_CHUNK_SIZE_MB))) {
        fail("InvalidOptions", `Chunk size '${chunkSize}' out of range [1MB, 1GB]`);
      }
      const fields: ReplyFields = {
        ...(chunkSize !== undefined && { maxChunkSizeBytes: Math.floor(chunkSize) * MEGABYTE || undefined }),
        ...(enableBalancing !== undefined && { noBalance: !enableBalancing }),
        ...(enableAutoMerger !== undefined && { enableAutoMerge: enableAutoMerger }),
      };
      config.logChange("configureCollectionBalancing", ns, fields);
      await config.setCollectionFields(ns, fields);
      if (defragmentCollection) await placement.balancer.defragment(ns);
    },
  ),

  addShardToZone: zoneChange("addShardToZone", addShardToZone),
  removeShardFromZone: zoneChange("removeShardFromZone", removeShardFromZone),

  updateZoneKeyRange: onCollection(
    "enableSharding",
    { min: required(object), max: required(object), zone: { ...anything, required: true } },
    async ({ placement, config, ns }, { min, max, zone = null }) => {
      if (isInternalDatabase(databaseOf(ns))) fail("IllegalOperation", `${ns} cannot be sharded, so it has no zones`);
      await updateZoneRange(config, ns, { min, max }, text.parse(zone, "updateZoneKeyRange", "zone") ?? null);
      placement.balancer.notice();
    },
  ),
};
