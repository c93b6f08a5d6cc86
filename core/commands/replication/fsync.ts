// fsync and fsyncUnlock: for the member whose port they came by, and otherwise for each shard's primary.

import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise, release, scatter } from "../../base/pace.ts";
import type { MemberStatus } from "../../replication/set/state.ts";
import type { Shard } from "../../replication/shard.ts";
import { adminCommand } from "../admin.ts";
import { flag } from "../arguments.ts";
import { type Call, type Commands, reply } from "../command.ts";

async function lockedMembers({ operation }: Call, shard: Shard): Promise<MemberStatus[]> {
  const { member } = operation.client;
  const { members } = await shard.send({ kind: "describeSet" });
  return members.filter(({ id, lockCount }) => lockCount > 0 && (member === undefined || member.id === id));
}

export async function lockCount(call: Call): Promise<bigint> {
  const locked = await scatter(call.router.visibleShards(call.operation), (shard) => lockedMembers(call, shard));
  return BigInt(Math.max(0, ...locked.flat().map((member) => member.lockCount)));
}

export const fsyncCommands: Commands = {
  fsync: adminCommand("fsync", { lock: flag, async: flag }, async (call, { lock }) => {
    const { router, operation } = call;
    const member = operation.client.member?.id;
    const control = (shard: Shard, kind: "lock" | "unlock" | "checkpoint"): MaybePromise<void> =>
      shard.send({ kind: "control", control: { kind, member } });
    await scatter(
      router.visibleShards(operation),
      (shard) => andThen(control(shard, lock ? "lock" : "checkpoint"), () => shard),
      (shard) => lock && release(() => control(shard, "unlock")),
    );
    if (member === undefined) await control(router.topology.configShard, "checkpoint");
    if (!lock) return reply({ numFiles: 1 });
    const info = "now locked against writes, use db.fsyncUnlock() to unlock";
    return reply({ info, lockCount: await lockCount(call), numFiles: 1 });
  }),

  fsyncUnlock: adminCommand("unlock", {}, async (call) => {
    if ((await lockCount(call)) === 0n) fail("IllegalOperation", "fsyncUnlock called when not locked");
    for (const shard of call.router.visibleShards(call.operation)) {
      const locked = await lockedMembers(call, shard);
      const chosen = locked.find(({ state }) => state === "PRIMARY") ?? locked[0];
      if (chosen) await shard.send({ kind: "control", control: { kind: "unlock", member: chosen.id } });
    }
    return reply({ info: "fsyncUnlock completed", lockCount: await lockCount(call) });
  }),
};
