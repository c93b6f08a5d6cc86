// getDefaultRWConcern and setDefaultRWConcern.
import { fail } from "../../base/errors.ts";
import type { Reply } from "../../base/request.ts";
import { DateTime, type Doc, doc, isNumeric, toNumber } from "../../base/values.ts";
import { isMajorityTheDefault, modeNamed } from "../../replication/set/config.ts";
import { adminCommand } from "../admin.ts";
import { flag, object, oneOf, struct } from "../arguments.ts";
import { type Call, type Commands, reply } from "../command.ts";
import { parseWriteConcern } from "../dispatch.ts";
import { shardOf } from "./view.ts";

const defaultReadConcern = struct({ level: oneOf("local", "available", "majority") });

async function describeDefaults(call: Call): Promise<Reply> {
  const { read, write, stored } = call.cluster.defaultConcerns;
  const { config } = await shardOf(call).send({ kind: "describeSet" });
  return reply({
    defaultReadConcern: read ?? { level: "local" },
    defaultWriteConcern: write ?? (isMajorityTheDefault(config) ? { w: "majority", wtimeout: 0 } : undefined),
    updateOpTime: stored.get("updateOpTime"),
    updateWallClockTime: stored.get("updateWallClockTime"),
    defaultWriteConcernSource: write ? "global" : "implicit",
    defaultReadConcernSource: read ? "global" : "implicit",
    localUpdateWallClockTime: new DateTime(call.router.clock.now()),
  });
}

async function checkDefaultWrite({ router }: Call, concern: Doc): Promise<Doc> {
  const w = concern.get("w");
  parseWriteConcern(concern, "setDefaultRWConcern");
  if (w === undefined) fail("BadValue", "The default write concern must have 'w'");
  if (isNumeric(w) && toNumber(w) < 1) fail("BadValue", "Unacknowledged write concern is not suitable for a default");
  if (typeof w === "string" && w !== "majority") {
    for (const shard of router.topology.shards) modeNamed((await shard.send({ kind: "describeSet" })).config, w);
  }
  return new Map(concern).set("wtimeout", concern.get("wtimeout") ?? 0);
}

export const defaultCommands: Commands = {
  getDefaultRWConcern: adminCommand("getDefaultRWConcern", { inMemory: flag }, describeDefaults),

  setDefaultRWConcern: adminCommand(
    "setDefaultRWConcern",
    { defaultReadConcern: object, defaultWriteConcern: object },
    async (call, { defaultReadConcern: read, defaultWriteConcern: write }) => {
      const defaults = call.cluster.defaultConcerns;
      const { clock } = call.router;
      if (!read && !write)
        fail("BadValue", "At least one of 'defaultReadConcern' and 'defaultWriteConcern' must be given");
      if (read) defaultReadConcern.parse(read, "setDefaultRWConcern", "defaultReadConcern");
      if (write?.size === 0 && defaults.write)
        fail("IllegalOperation", "The global default write concern cannot be unset once it is set.");
      const fields = doc({
        defaultReadConcern: read?.size === 0 ? undefined : (read ?? defaults.read),
        defaultWriteConcern: write?.size ? await checkDefaultWrite(call, write) : defaults.write,
        updateOpTime: call.router.clusterTime(),
        updateWallClockTime: new DateTime(clock.now()),
      });
      await defaults.save(fields);
      return describeDefaults(call);
    },
  ),
};
