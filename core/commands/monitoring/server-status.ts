// serverStatus. On a member's own port the figures of work are that member's; elsewhere they are the whole cluster's.
import { hostname } from "node:os";
import { attempt, scatter } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import { sum } from "../../base/sum.ts";
import { DateTime, type Doc, doc, double, isTruthy, type Literal } from "../../base/values.ts";
import { MEGABYTE } from "../../cluster/config/settings.ts";
import { MONGODB_VERSION } from "../../cluster/config/topology.ts";
import { logSourceOf } from "../../cluster/router/monitoring/monitor.ts";
import type { MemberCounters } from "../../shard/activity.ts";
import type { Inspection } from "../../shard/inspection.ts";
import { type Call, type Commands, command } from "../command.ts";

type Section = (call: Call, members: readonly Inspection[]) => Literal | Promise<Literal>;

const REPL_FIELDS = "topologyVersion hosts setName setVersion secondary primary me electionId lastWrite".split(" ");

/** Returns the name of the machine and, once the cluster listens, the port that the client came by. */
export function hostOf({ router: { topology }, operation: { client } }: Call): string {
  const addresses = client.port?.addresses ?? topology.addresses;
  if (!addresses) return hostname();
  const own = client.member ? topology.addressOf(client.member, addresses) : addresses.router;
  const address = addresses.setHosts?.get(client.port?.standsFor ?? -1) ?? own;
  return hostname() + address.slice(address.lastIndexOf(":"));
}

function longs(figures: Record<string, number>): Record<string, bigint> {
  return Object.fromEntries(Object.entries(figures).map(([name, figure]) => [name, BigInt(figure)]));
}

function total(members: readonly Inspection[], name: keyof MemberCounters): number {
  return sum(members.map(({ counters }) => counters[name]));
}

const opcounters: Section = ({ cluster, operation: { client } }, [own]) => {
  const { member } = client;
  const { insert, query, update, delete: deletes, getmore, command } = member && own ? own.counters : cluster.counters;
  const others = member ? (cluster.monitor.portCommands.get(logSourceOf(member)) ?? 0) : 0;
  return longs({ insert, query, update, delete: deletes, getmore, command: command + others });
};

const connections: Section = ({ service, router }) => ({
  current: service.connections.size,
  totalCreated: service.connectionsCreated,
  active: new Set(router.operations.all().flatMap(({ client }) => client.connectionId || [])).size,
});

const network: Section = ({ service, cluster: { counters } }) => {
  const open = Array.from(service.connections).flatMap(({ traffic }) => traffic ?? []);
  return longs({
    bytesIn: counters.bytesIn + sum(open.map(({ bytesRead }) => bytesRead)),
    bytesOut: counters.bytesOut + sum(open.map(({ bytesWritten }) => bytesWritten)),
    numRequests: counters.requests,
  });
};

/** The queue counts the catalog changes that wait for another. */
const globalLock: Section = ({ service, router }) => {
  const waiting = router.locks.list().filter(({ isGranted }) => !isGranted).length;
  const running = router.operations
    .all()
    .filter(({ client, command }) => client.connectionId > 0 && !command.has("maxAwaitTimeMS"));
  const writers = running.filter(({ command }) => service.commands.get([...command.keys()][0])?.command.writes).length;
  return {
    totalTime: BigInt(Math.max(Math.round(router.clock.now() - service.startedMs), 0) * 1000),
    currentQueue: { total: waiting, readers: 0, writers: waiting },
    activeClients: { total: running.length, readers: running.length - writers, writers },
  };
};

/** Each write passes the gates, which are what MongoDB's intent locks are. A catalog change locks its scope. */
const locks: Section = ({ cluster, router }) => ({
  Global: { acquireCount: longs({ w: cluster.monitor.usage.latencies.writes.count }) },
  Collection: {
    acquireCount: longs({ W: router.locks.acquired }),
    acquireWaitCount: longs({ W: router.locks.waited }),
  },
});

/** This section repeats what `hello` says. */
const repl: Section = async (call) => {
  if (call.router.actsAsMongos(call.operation)) return undefined;
  const body = (await call.service.commands.get("hello")?.command.run(call, {}))?.body ?? doc();
  const known: Doc = new Map([...body].filter(([name]) => REPL_FIELDS.includes(name)));
  const isPrimary = body.get("ismaster") === true;
  // mongostat reads the older name.
  return known.set("isWritablePrimary", isPrimary).set("ismaster", isPrimary);
};

const metrics: Section = ({ cluster, operation }, members) => {
  const { counters, cursors, ttlMonitor } = cluster;
  const { returned, inserted, updated, deleted } = counters;
  const open = cursors.all();
  const tallies = [...counters.commands].sort(([left], [right]) => (left < right ? -1 : 1));
  return {
    commands: new Map(tallies.map(([name, { failed, total }]) => [name, doc(longs({ failed, total }))])),
    cursor: {
      timedOut: BigInt(cursors.timedOut),
      open: longs({
        noTimeout: open.filter(({ noTimeout }) => noTimeout).length,
        pinned: open.filter(({ reader }) => reader).length,
        total: operation.client.member ? sum(members.map(({ openCursors }) => openCursors)) : open.length,
      }),
    },
    document: longs({ deleted, inserted, returned, updated }),
    operation: longs({ killedDueToRangeDeletion: total(members, "killedDueToRangeDeletion") }),
    queryExecutor: {
      ...longs({ scanned: total(members, "keysExamined"), scannedObjects: total(members, "documentsExamined") }),
      collectionScans: longs({ total: total(members, "collectionScans") }),
    },
    ttl: longs({ deletedDocuments: ttlMonitor.deletedDocuments, passes: ttlMonitor.passes }),
  };
};

const SECTIONS: Record<string, Section> = {
  asserts: ({ cluster }) => ({ user: cluster.counters.userErrors }),
  connections,
  extra_info: () => {
    const { userCPUTime, systemCPUTime, majorPageFault } = process.resourceUsage();
    return longs({ user_time_us: userCPUTime, system_time_us: systemCPUTime, page_faults: majorPageFault });
  },
  globalLock,
  locks,
  network,
  opLatencies: ({ cluster }) => cluster.monitor.usage.latencies.describe(),
  opcounters,
  repl,
  storageEngine: ({ service }) => ({ name: "shardlite", persistent: service.options.directory !== undefined }),
  transactions: ({ cluster }) => longs(cluster.transactions.counts()),
  cache: (_call, [first]) => first && longs(first.cache),
  mem: () => ({ bits: 64, resident: Math.round(process.memoryUsage.rss() / MEGABYTE), supported: true }),
  metrics,
};

/** A member that is down is left out. */
async function inspectMembers({ router: { topology }, operation: { client } }: Call): Promise<Inspection[]> {
  const found = await scatter(client.member ? [client.member] : topology.members(), ({ shard, id }) =>
    attempt<Inspection | undefined>(
      () => topology.shard(shard).send({ kind: "inspect", member: id }),
      () => undefined,
    ),
  );
  return found.filter((inspection) => inspection !== undefined);
}

async function serverStatus(call: Call): Promise<Reply> {
  const { service, router, operation, request } = call;
  const members = await inspectMembers(call);
  const uptimeMs = Math.max(Math.round(router.clock.now() - service.startedMs), 0);
  const fields: Record<string, Literal> = {
    host: hostOf(call),
    version: MONGODB_VERSION,
    process: router.actsAsMongos(operation) ? "mongos" : "mongod",
    pid: BigInt(process.pid),
    uptime: double(Math.floor(uptimeMs / 1000)),
    uptimeMillis: BigInt(uptimeMs),
    uptimeEstimate: BigInt(Math.floor(uptimeMs / 1000)),
    localTime: new DateTime(router.clock.now()),
  };
  for (const [name, section] of Object.entries(SECTIONS)) {
    if (isTruthy(request.body.get(name) ?? true)) fields[name] = await section(call, members);
  }
  return { body: doc(fields) };
}

export const statusCommands: Commands = {
  serverStatus: command({
    arguments: {},
    openEnded: true,
    privilege: { action: "serverStatus", resource: "cluster" },
    run: serverStatus,
  }),
};
