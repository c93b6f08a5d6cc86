// What the server is, and what it is doing.
import { arch, cpus, hostname, platform, release, totalmem } from "node:os";
import { unsupported } from "../base/errors.ts";
import { DateTime, doc, double, isTruthy } from "../base/values.ts";
import { MONGODB_VERSION } from "../config/topology.ts";
import { currentOperations } from "../router/server-state.ts";
import { number, required, text } from "./arguments.ts";
import { matching } from "./collections.ts";
import { type Commands, command, reply } from "./command.ts";
import { isGenericField } from "./dispatch.ts";
import { commandTable } from "./table.ts";

const MEGABYTE = 2 ** 20;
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
      return reply({ inprog: matching(call, running, filter) });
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

  serverStatus: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "serverStatus", resource: "cluster" },
    run({ service, router, operation }) {
      const uptimeMs = Math.max(Math.round(router.clock.now() - service.startedMs), 0);
      return reply({
        host: hostname(),
        version: MONGODB_VERSION,
        process: router.actsAsMongos(operation) ? "mongos" : "mongod",
        pid: BigInt(process.pid),
        uptime: double(Math.floor(uptimeMs / 1000)),
        uptimeMillis: BigInt(uptimeMs),
        localTime: new DateTime(router.clock.now()),
        connections: { current: service.connections.size, totalCreated: service.connectionsCreated },
        mem: { bits: 64, resident: Math.round(process.memoryUsage.rss() / MEGABYTE) },
        metrics: { cursor: { open: { total: BigInt(router.cursors.all().length) } } },
      });
    },
  }),

  hostInfo: command({
    arguments: {},
    privilege: { action: "hostInfo", resource: "cluster" },
    run: ({ router }) =>
      reply({
        system: {
          currentTime: new DateTime(router.clock.now()),
          hostname: hostname(),
          memSizeMB: Math.round(totalmem() / MEGABYTE),
          numCores: cpus().length,
          cpuArch: arch(),
        },
        os: { type: platform(), version: release() },
      }),
  }),

  getLog: command({
    arguments: { getLog: required(text) },
    privilege: { action: "getLog", resource: "cluster" },
    adminOnly: true,
    run(_call, { getLog: name }) {
      if (name === "*") return reply({ names: ["startupWarnings"] });
      return name === "startupWarnings" ? reply({ totalLinesWritten: 0, log: [] }) : unsupported(`the log '${name}'`);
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
