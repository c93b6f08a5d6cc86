// The commands that list what is running, and stop one operation or the whole server.
import { fail, hasCode, unsupported } from "../base/errors.ts";
import type { Reply } from "../base/request.ts";
import { doc, isTruthy } from "../base/values.ts";
import { currentOperations } from "../cluster/router/server-state.ts";
import { sendToAll } from "../replication/shard.ts";
import { adminCommand } from "./admin.ts";
import { count, flag, number, required } from "./arguments.ts";
import { matching } from "./collections.ts";
import { type Call, type Commands, command, reply } from "./command.ts";
import { isGenericField } from "./dispatch.ts";
import { lockCount } from "./replication/fsync.ts";

const CURRENT_OP_OPTIONS = new Set(["currentOp", "$all", "$ownOps", "$truncateOps"]);
const DEFAULT_CATCH_UP_SECONDS = 15;
const LOCAL_CLIENT = /^(\[(::ffff:127\.|::1\])|127\.|anonymous unix socket)/;

/** Shuts down the cluster, or the member whose port it is. Unless forced, it first lets secondaries catch up. */
async function shutdown({ service, router, operation }: Call, force: boolean, timeoutSecs: number): Promise<Reply> {
  const { address, policy, member } = operation.client;
  const { topology } = router;
  if (address !== undefined && !policy && !LOCAL_CLIENT.test(address)) {
    fail("Unauthorized", "shutdown must run from localhost when running db without auth");
  }
  const hasPeers = member !== undefined && topology.membersOf(member.shard).length > 1;
  if (member && topology.isSharded && !hasPeers) unsupported("the shutdown of a shard's only member");
  const concern = doc({ w: "majority", wtimeout: Math.max(timeoutSecs * 1000, 1) });
  try {
    if (!force)
      await operation.waitFor(sendToAll(router.visibleShards(operation), { kind: "awaitWriteConcern", concern }));
  } catch (error) {
    // Any other failure, such as a set without a primary, leaves nothing to wait for.
    if (hasCode(error, "WriteConcernTimeout")) {
      fail("ExceededTimeLimit", "No electable secondaries caught up. Use { force: true } to shut down anyway");
    }
    operation.checkInterrupt();
  }
  if (hasPeers)
    await topology.shard(member.shard).send({ kind: "control", control: { kind: "stop", member: member.id } });
  else await service.beginShutdown();
  return reply();
}

export const operationCommands: Commands = {
  currentOp: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "inprog", resource: "cluster" },
    adminOnly: true,
    async run(call) {
      const { cluster, operation } = call;
      const { body } = call.request;
      const filter = new Map([...body].filter(([name]) => !CURRENT_OP_OPTIONS.has(name) && !isGenericField(name)));
      const options = doc({ idleCursors: isTruthy(body.get("$all")), allUsers: !isTruthy(body.get("$ownOps")) });
      const running = await currentOperations(cluster, operation, options);
      const fsyncLock = (await lockCount(call)) > 0n || undefined;
      return reply({ inprog: matching(call, running, filter), fsyncLock });
    },
  }),

  killOp: adminCommand("killop", { op: required(number) }, ({ router }, { op }) => {
    for (const operation of router.operations.all()) if (operation.id === op) operation.interrupt();
    return reply({ info: "attempting to kill op" });
  }),

  shutdown: adminCommand(
    "shutdown",
    { force: flag, timeoutSecs: count },
    (call, { force = false, timeoutSecs = DEFAULT_CATCH_UP_SECONDS }) => shutdown(call, force, timeoutSecs),
  ),
};
