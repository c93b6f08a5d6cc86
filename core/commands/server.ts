// What the server is doing, and what it can do.
import { doc, isTruthy } from "../base/values.ts";
import { currentOperations } from "../cluster/router/server-state.ts";
import { number, required } from "./arguments.ts";
import { matching } from "./collections.ts";
import { type Commands, command, reply } from "./command.ts";
import { isGenericField } from "./dispatch.ts";
import { lockCount } from "./replication/fsync.ts";
import { commandTable } from "./table.ts";

const CURRENT_OP_OPTIONS = new Set(["currentOp", "$all", "$ownOps", "$truncateOps"]);

export const serverCommands: Commands = {
  currentOp: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "inprog", resource: "cluster" },
    adminOnly: true,
    async run(call) {
      const {
        router,
        operation,
        request: { body },
      } = call;
      const filter = new Map([...body].filter(([name]) => !CURRENT_OP_OPTIONS.has(name) && !isGenericField(name)));
      const running = await currentOperations(
        router,
        operation,
        "admin",
        doc({ idleCursors: isTruthy(body.get("$all")), allUsers: !isTruthy(body.get("$ownOps")) }),
      );
      const fsyncLock = (await lockCount(call)) > 0n || undefined;
      return reply({ inprog: matching(call, running, filter), fsyncLock });
    },
  }),

  killOp: command({
    arguments: { op: required(number) },
    privilege: { action: "killop", resource: "cluster" },
    adminOnly: true,
    run({ router }, { op }) {
      router.operations
        .all()
        .find(({ id }) => id === op)
        ?.interrupt();
      return reply({ info: "attempting to kill op" });
    },
  }),

  listCommands: command({
    arguments: {},
    privilege: { action: "connect", resource: "cluster" },
    run() {
      const described = Array.from(
        commandTable(),
        ([
          name,
          {
            command: { adminOnly = false, privilege },
          },
        ]) => [name, doc({ adminOnly, requiresAuth: privilege.action !== "connect" })] as const,
      );
      return reply({ commands: new Map(described) });
    },
  }),
};
