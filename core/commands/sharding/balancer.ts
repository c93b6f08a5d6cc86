// The commands that steer the balancer: its switch, its settings for a collection, and zones.
import { fail } from "../../base/errors.ts";
import { databaseOf, isInternalDatabase } from "../../cluster/config/namespace.ts";
import { chunkSizeOf, MEGABYTE } from "../../cluster/config/settings.ts";
import { MAX_CHUNK_SIZE_MB } from "../../cluster/config/settings-validator.ts";
import { shardedTable } from "../../cluster/placement/holdings.ts";
import { addShardToZone, removeShardFromZone, updateZoneRange } from "../../cluster/placement/zones.ts";
import { anything, flag, number, object, required, text } from "../arguments.ts";
import type { Commands } from "../command.ts";
import { type ReplyFields, shardingCommand } from "./define.ts";

const name = required(text);

export const balancerCommands: Commands = {
  balancerStart: shardingCommand("moveChunk", "cluster", {}, ({ operation }, _args, { balancer }) =>
    balancer.switchTo(operation, true),
  ),

  balancerStop: shardingCommand("moveChunk", "cluster", {}, ({ operation }, _args, { balancer }) =>
    balancer.switchTo(operation, false),
  ),

  balancerStatus: shardingCommand("listShards", "cluster", {}, (_call, _args, { balancer }) => {
    const { isOn, isInRound, rounds } = balancer;
    // Scripts wait for the count to rise, and an idle balancer makes no rounds by itself.
    if (isOn && !isInRound) balancer.wake();
    return { mode: isOn ? "full" : "off", inBalancerRound: isInRound, numBalancerRounds: BigInt(rounds), term: 1n };
  }),

  balancerCollectionStatus: shardingCommand(
    "enableSharding",
    "namespace",
    {},
    async ({ router, ns }, _args, { balancer }) => {
      const table = shardedTable(router.config, ns);
      const remedy = await balancer.remedyFor(table);
      const chunkSize = chunkSizeOf(router.config, table) / MEGABYTE;
      return { chunkSize, balancerCompliant: !remedy, firstComplianceViolation: remedy?.violation };
    },
  ),

  configureCollectionBalancing: shardingCommand(
    "moveChunk",
    "namespace",
    { chunkSize: number, enableBalancing: flag, enableAutoMerger: flag, defragmentCollection: flag },
    async (
      { router: { config }, ns },
      { chunkSize, enableBalancing, enableAutoMerger, defragmentCollection },
      placement,
    ) => {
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

  addShardToZone: shardingCommand("enableSharding", "cluster", { zone: name }, async (call, { zone }, { balancer }) => {
    await addShardToZone(call.router.config, name.parse(call.value, "addShardToZone", "addShardToZone"), zone);
    balancer.notice();
  }),

  removeShardFromZone: shardingCommand(
    "enableSharding",
    "cluster",
    { zone: name },
    async (call, { zone }, { balancer }) => {
      await removeShardFromZone(
        call.router.config,
        name.parse(call.value, "removeShardFromZone", "removeShardFromZone"),
        zone,
      );
      balancer.notice();
    },
  ),

  updateZoneKeyRange: shardingCommand(
    "enableSharding",
    "namespace",
    { min: required(object), max: required(object), zone: { ...anything, required: true } },
    async ({ router, ns }, { min, max, zone = null }, { balancer }) => {
      if (isInternalDatabase(databaseOf(ns))) fail("IllegalOperation", `${ns} cannot be sharded, so it has no zones`);
      await updateZoneRange(router.config, ns, { min, max }, text.parse(zone, "updateZoneKeyRange", "zone") ?? null);
      balancer.notice();
    },
  ),
};
