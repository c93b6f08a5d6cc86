// What the machine, the process and the cluster look like, and where the time goes.
import { availableParallelism, cpus, machine, release, totalmem, type, version } from "node:os";
import { scatterPaced } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import { sum } from "../../base/sum.ts";
import { DateTime, type Doc, doc, type Literal } from "../../base/values.ts";
import { MEGABYTE } from "../../cluster/config/settings.ts";
import { CollectionUsage, type LatencyMeter } from "../../cluster/router/monitoring/usage.ts";
import { adminCommand, memberCommand } from "../admin.ts";
import { type Call, type Command, type Commands, command, reply } from "../command.ts";
import { hostOf } from "./server-status.ts";

/** Defines a report that may be asked of any database. */
function report(action: string, run: (call: Call) => Reply): Command {
  return { arguments: {}, privilege: { action, resource: "cluster" }, run };
}

function hostInfo(call: Call): Reply {
  const processors = cpus();
  return reply({
    system: {
      currentTime: new DateTime(call.router.clock.now()),
      hostname: hostOf(call),
      cpuAddrSize: process.arch.includes("64") || process.arch === "s390x" ? 64 : 32,
      memSizeMB: BigInt(Math.floor(totalmem() / MEGABYTE)),
      memLimitMB: BigInt(Math.floor(Math.min(process.constrainedMemory() || Infinity, totalmem()) / MEGABYTE)),
      numCores: processors.length,
      numCoresAvailableToProcess: availableParallelism(),
      cpuArch: machine(),
    },
    os: { type: type(), name: version(), version: release() },
    extra: { cpuString: processors[0]?.model, nodeVersion: process.version },
  });
}

function timed(...meters: LatencyMeter[]): Literal {
  const time = meters.reduce((total, { micros }) => total + micros, 0n);
  return { time, count: BigInt(sum(meters.map(({ count }) => count))) };
}

/** `readLock` and `writeLock` are the names under which mongotop looks for the time of reads and of writes. */
function describeUsage({ queries, getmore, insert, update, remove, commands, latencies }: CollectionUsage): Doc {
  const kinds = { queries, getmore, insert, update, remove, commands };
  return doc({
    total: timed(...Object.values(kinds)),
    readLock: timed(latencies.reads),
    writeLock: timed(latencies.writes),
    ...Object.fromEntries(Object.entries(kinds).map(([name, meter]) => [name, timed(meter)])),
  });
}

async function top({ cluster, router, operation }: Call): Promise<Reply> {
  const [shard] = router.visibleShards(operation);

  const usage = cluster.monitor.usage.on(shard.name);
  const collections = await shard.send({ kind: "listCollections", member: operation.client.member?.id });
  const names = collections.map(({ ns }) => ns).sort();
  const described = await scatterPaced(
    names,
    (ns) => [ns, describeUsage(usage.get(ns) ?? new CollectionUsage())] as const,
  );
  return reply({ totals: new Map([...doc({ note: "all times in microseconds" }), ...described]) });
}

/** A catalog change or a migration holds its scope alone, and a transaction shares each collection that it writes. */
function lockInfo({ router: { locks, gates } }: Call): Reply {
  const requests = [
    ...locks.list().flatMap(({ scopes, isGranted }) => scopes.map((scope) => ({ scope, isGranted, mode: "X" }))),
    ...Array.from(gates.holds, ({ ns }) => ({ scope: ns, isGranted: true, mode: "IX" })),
  ];
  const described = [...new Set(requests.map(({ scope }) => scope))].map((scope) => {
    const modes = (granted: boolean): Literal =>
      requests.filter((each) => each.scope === scope && each.isGranted === granted).map(({ mode }) => ({ mode }));
    const resourceId = `{${scope.includes(".") ? "Collection" : "Database"}, ${scope}}`;
    return { resourceId, granted: modes(true), pending: modes(false) };
  });
  return reply({ lockInfo: described });
}

/** Reports an empty pool, since the router calls shards without a connection. */
function connPoolStats({ router: { topology } }: Call): Reply {
  const hostsOf = (name: string): Doc =>
    doc({ hosts: topology.membersOf(name).map((member) => ({ addr: topology.addressOf(member) })) });
  const replicaSets = new Map(topology.shards.map(({ name }) => [name, hostsOf(name)]));
  return reply({ totalInUse: 0, totalAvailable: 0, totalCreated: 0, pools: {}, hosts: {}, replicaSets });
}

function shardingState({ router: { topology }, operation: { client } }: Call): Reply {
  if (!topology.isSharded) return reply({ enabled: false });
  return reply({ enabled: true, shardName: client.member?.shard });
}

export const diagnosticCommands: Commands = {
  hostInfo: report("hostInfo", hostInfo),
  top: memberCommand("top", {}, top),
  lockInfo: adminCommand("serverStatus", {}, lockInfo),
  connPoolStats: report("connPoolStats", connPoolStats),
  shardingState: memberCommand("shardingState", {}, shardingState),
  getCmdLineOpts: adminCommand("getCmdLineOpts", {}, ({ service }) =>
    reply(service.options.commandLine ?? { argv: [], parsed: {} }),
  ),

  listCommands: command({
    arguments: {},
    privilege: { action: "connect", resource: "cluster" },
    run({ service }) {
      const commands: Doc = new Map();
      for (const [name, entry] of service.commands) {
        const { adminOnly = false, privilege } = entry.command;
        commands.set(name, doc({ adminOnly, requiresAuth: privilege.action !== "connect" }));
      }
      return reply({ commands });
    },
  }),
};
