// The first stages of a pipeline that report the server's state: statistics, plan caches, the catalog and operations.
import { fail, unsupported } from "../../base/errors.ts";
import { scatter, scatterPaced } from "../../base/pace.ts";
import {
  DateTime,
  type Doc,
  doc,
  firstName,
  integer,
  isDoc,
  isNumeric,
  isTruthy,
  toNumber,
} from "../../base/values.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { Inspection, InspectRequest } from "../../shard/inspection.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { allowsMigrations, chunkSizeOf, MEGABYTE } from "../config/settings.ts";
import { listCollections } from "./catalog.ts";
import { isSameUser, withoutSecrets } from "./client.ts";
import { Latencies } from "./monitoring/usage.ts";
import type { Operation } from "./operation.ts";
import { refuseView } from "./route.ts";
import type { Router } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { describeStorage, type ShardStats, statsByShard } from "./statistics.ts";
import { viewOptions } from "./views.ts";

/** A report is made for this request. `operand` is the stage's own options. */
interface ReportRequest {
  readonly services: QueryServices;
  readonly router: Router;
  readonly operation: Operation;
  readonly ns: string;
  readonly operand: Doc;
}

const REPORTS = new Map<string, (request: ReportRequest) => Promise<Doc[]>>([
  ["$collStats", collectionStats],
  ["$indexStats", indexStats],
  ["$planCacheStats", planCacheStats],
  ["$currentOp", currentOp],
  ["$shardedDataDistribution", dataDistribution],
  ["$listClusterCatalog", listClusterCatalog],
]);

const CURRENT_OP_OPTIONS = ["allUsers", "idleConnections", "idleCursors", "idleSessions", "localOps", "truncateOps"];

export function serverState(stage: string, request: ReportRequest): Promise<Doc[]> {
  return (REPORTS.get(stage) ?? unsupported(stage))(request);
}

function requireAdmin(stage: string, ns: string): void {
  if (ns !== "admin") fail("InvalidNamespace", `${stage} must be run against the 'admin' database with {aggregate: 1}`);
}

function checkOptions(stage: string, operand: Doc, known: readonly string[]): void {
  const unknown = [...operand.keys()].find((name) => !known.includes(name));
  if (unknown !== undefined) fail("IDLUnknownField", `BSON field '${stage}.${unknown}' is an unknown field.`);
}

function hostOf(router: Router, operation: Operation, shard: Shard): string {
  return router.topology.addressOf({ shard: shard.name, id: operation.client.member?.id ?? 0 });
}

async function collectionStats({ services, router, operation, ns, operand }: ReportRequest): Promise<Doc[]> {
  checkOptions("$collStats", operand, ["storageStats", "count", "latencyStats", "queryExecStats"]);
  for (const [name, value] of operand) {
    if (!isDoc(value)) fail("TypeMismatch", `BSON field '$collStats.${name}' must be an object`);
  }
  const latency = operand.get("latencyStats");
  if (isDoc(latency) && isTruthy(latency.get("histograms"))) unsupported("histograms in $collStats");
  const { table } = refuseView(router.route(operation, ns));
  const parts = await statsByShard(router, operation, ns);
  if (parts.length === 0) fail("NamespaceNotFound", `Collection [${ns}] not found.`);
  const storage = operand.get("storageStats");
  const given = isDoc(storage) ? storage.get("scale") : undefined;
  const scale = isNumeric(given) ? Math.floor(toNumber(given)) : 1;
  if (!(scale >= 1)) fail("BadValue", "The scale of storageStats must be at least 1");
  return parts.map(({ shard, info, stats }) =>
    doc({
      ns,
      shard: table || router.actsAsMongos(operation) ? shard.name : undefined,
      host: hostOf(router, operation, shard),
      localTime: new DateTime(router.clock.now()),
      latencyStats: latency && (services.monitor.usage.on(shard.name).get(ns)?.latencies ?? new Latencies()).describe(),
      queryExecStats: operand.has("queryExecStats") ? { collectionScans: { total: BigInt(stats.scans) } } : undefined,
      storageStats: storage === undefined ? undefined : describeStorage(stats, info.options, scale),
      count: operand.has("count") ? integer(stats.count) : undefined,
    }),
  );
}

async function indexStats({ services, router, operation, ns, operand }: ReportRequest): Promise<Doc[]> {
  if (operand.size > 0) fail(28803, "The $indexStats stage specification must be an empty object");
  const { view } = router.route(operation, ns);
  const parts = await statsByShard(router, operation, view ? router.views.resolve(view, undefined).ns : ns);
  return parts.flatMap(({ shard, info, stats }) =>
    info.indexes.map((spec) => {
      const { count = 0, sinceMs = services.monitor.startedMs } = stats.indexUses.get(spec.get("name") as string) ?? {};
      return doc({
        name: spec.get("name"),
        key: spec.get("key"),
        host: hostOf(router, operation, shard),
        accesses: { ops: BigInt(count), since: new DateTime(sinceMs) },
        shard: router.topology.isSharded ? shard.name : undefined,
        spec,
      });
    }),
  );
}

async function planCacheStats({ router, operation, ns, operand }: ReportRequest): Promise<Doc[]> {
  checkOptions("$planCacheStats", operand, ["allHosts"]);
  if (isTruthy(operand.get("allHosts"))) unsupported("allHosts in $planCacheStats");
  const inspections = await inspectOwners(router, operation, ns, { planCache: { ns } });
  return inspections.flatMap(({ shard, plans = [] }) => {
    const origin = {
      host: hostOf(router, operation, shard),
      shard: router.topology.isSharded ? shard.name : undefined,
    };
    return plans.map((plan) => doc({ ...plan, isActive: true, ...origin }));
  });
}

async function dataDistribution({ router, operation, ns }: ReportRequest): Promise<Doc[]> {
  requireAdmin("$shardedDataDistribution", ns);
  const tables = router.config.tables().filter(({ unsplittable }) => !unsplittable);
  return scatter(tables, async (table) => {
    const parts = await statsByShard(router, operation, table.ns);
    return doc({ ns: table.ns, shards: parts.map(describeOwnership) });
  });
}

/** As in MongoDB, the sizes come from the counts and the average document. */
function describeOwnership({ shard, stats: { count, dataBytes, orphanCount } }: ShardStats): Doc {
  const average = count > 0 ? Math.floor(dataBytes / count) : 0;
  return doc({
    shardName: shard.name,
    numOrphanedDocs: integer(orphanCount),
    numOwnedDocuments: integer(count - orphanCount),
    ownedSizeBytes: integer((count - orphanCount) * average),
    orphanedSizeBytes: integer(orphanCount * average),
  });
}

async function currentOp({ services, operation, ns, operand }: ReportRequest): Promise<Doc[]> {
  requireAdmin("$currentOp", ns);
  checkOptions("$currentOp", operand, CURRENT_OP_OPTIONS);
  return currentOperations(services, operation, operand);
}

export async function currentOperations(services: QueryServices, asker: Operation, options: Doc): Promise<Doc[]> {
  const { router } = services;
  const { member } = asker.client;
  const running = [...new Set([...router.operations.all(), asker])].filter(
    ({ client, shards }) =>
      !member || client.member?.shard === member.shard || shards.some(({ name }) => name === member.shard),
  );
  const shown = running.filter(({ user }) => !wantsOwn(asker, options) || isSameUser(user, asker.user));
  const described = shown.map(
    (operation) => new Map([...describeOperation(router, operation), ...(operation.progress?.() ?? [])]),
  );
  if (isTruthy(options.get("idleSessions") ?? true)) described.push(...idleSessions(services, asker, options));
  return isTruthy(options.get("idleCursors"))
    ? [...described, ...(await idleCursors(services, asker, options))]
    : described;
}

function wantsOwn(asker: Operation, options: Doc): boolean {
  return asker.client.policy !== undefined && !isTruthy(options.get("allUsers"));
}

/** Returns the session as its client named it. */
function describeSession({ command, user }: Operation): Doc | undefined {
  const lsid = command.get("lsid");
  return isDoc(lsid) ? doc({ id: lsid.get("id"), uid: user?.uid }) : undefined;
}

export const OPERATION_KINDS = new Map([
  ["find", "query"],
  ["insert", "insert"],
  ["update", "update"],
  ["delete", "remove"],
  ["getMore", "getmore"],
]);
/** These fields of a command may be huge, so `$currentOp` leaves them out. */
const HIDDEN_FIELDS = new Set(["documents", "updates", "deletes", "ops"]);

function describeOperation(router: Router, operation: Operation): Doc {
  const { id, client, command, db, startedMs, user } = operation;
  const name = firstName(command) ?? "";
  const subject = command.get(name === "getMore" ? "collection" : name);
  const runningMs = Math.max(Math.round(router.clock.now() - startedMs), 0);
  const application = client.metadata?.get("application");
  return doc({
    type: "op",
    shard: router.topology.isSharded && operation.shards.length === 1 ? operation.shards[0].name : undefined,
    host: router.topology.addresses?.router,
    desc: client.connectionId > 0 ? `conn${client.connectionId}` : name,
    connectionId: client.connectionId || undefined,
    client: client.address,
    appName: isDoc(application) ? application.get("name") : undefined,
    clientMetadata: client.metadata,
    active: true,
    currentOpTime: new Date(router.clock.now()).toISOString(),
    opid: id,
    lsid: describeSession(operation),
    effectiveUsers: user && [{ user: user.name, db: user.db }],
    secs_running: BigInt(Math.floor(runningMs / 1000)),
    microsecs_running: BigInt(runningMs * 1000),
    op: OPERATION_KINDS.get(name) ?? "command",
    ns:
      typeof subject !== "string"
        ? `${db}.$cmd`
        : db === "admin" && subject.includes(".")
          ? subject
          : `${db}.${subject}`,
    command: new Map([...withoutSecrets(command)].filter(([field]) => !HIDDEN_FIELDS.has(field))),
  });
}

/** Through mongos a transaction shows once for each of its shards, unless `localOps` asks for the router's view. */
function idleSessions(services: QueryServices, asker: Operation, options: Doc): Doc[] {
  const { router } = services;
  const isByShard = router.actsAsMongos(asker) && !isTruthy(options.get("localOps"));
  const visible = router.visibleShards(asker);
  return services.transactions.listIdle().flatMap(({ opener, shards, expiresMs }) => {
    if (wantsOwn(asker, options) && !isSameUser(opener.user, asker.user)) return [];
    if (!shards.some((shard) => visible.includes(shard))) return [];
    const transaction = {
      parameters: { txnNumber: opener.session.txnNumber, autocommit: false, readConcern: opener.concerns.read },
      startWallClockTime: new Date(opener.startedMs).toISOString(),
      timeOpenMicros: BigInt(Math.max(Math.round(router.clock.now() - opener.startedMs), 0) * 1000),
      expiryTime: new Date(expiresMs).toISOString(),
    };
    const session = { desc: "inactive transaction", active: false, lsid: describeSession(opener), transaction };
    return (isByShard ? shards : [undefined]).map((shard) =>
      doc({ type: "idleSession", shard: shard?.name, client: opener.client.address, ...session }),
    );
  });
}

/** Lists idle cursors. Through mongos they are the shards', unless `localOps` or ownership asks for the router's. */
async function idleCursors(services: QueryServices, asker: Operation, options: Doc): Promise<Doc[]> {
  const { router } = services;
  const isOwnOnly = wantsOwn(asker, options);
  if (!router.actsAsMongos(asker) || isTruthy(options.get("localOps")) || isOwnOnly) {
    const own = services.cursors
      .all()
      .filter(({ operation }) => !isOwnOnly || isSameUser(operation.user, asker.user))
      .filter(({ reader, operation }) => !reader && operation.client.member?.shard === asker.client.member?.shard);
    return own.map(({ id, ns, operation, lastUsedMs, noTimeout }) => {
      const dates = { createdDate: new DateTime(operation.startedMs), lastAccessDate: new DateTime(lastUsedMs) };
      const cursor = { cursorId: id, ...dates, noCursorTimeout: noTimeout, originatingCommand: operation.command };
      return doc({ type: "idleCursor", ns, lsid: describeSession(operation), cursor });
    });
  }
  const lists = await scatter(router.topology.shards, async (shard) =>
    (await shard.send({ kind: "listCursors" })).map(({ cursorId, ns }) =>
      doc({
        shard: shard.name,
        type: "idleCursor",
        host: hostOf(router, asker, shard),
        ns,
        cursor: { cursorId: BigInt(cursorId) },
      }),
    ),
  );
  return lists.flat();
}

const CATALOG_OPTIONS = ["shards", "tracked", "balancingConfiguration"];

/** Lists each collection and view with how it is sharded. On the admin database it lists those of all databases. */
async function listClusterCatalog({ router, operation, ns: scope, operand: options }: ReportRequest): Promise<Doc[]> {
  checkOptions("$listClusterCatalog", options, CATALOG_OPTIONS);
  if (scope.includes(".")) fail(9621301, "The $listClusterCatalog stage must run on a database, not a collection.");
  const databases = scope === "admin" ? ["admin", "config", ...router.config.databases()] : [scope];
  const lists = await scatterPaced(databases, async (db) => {
    operation.checkInterrupt();
    const collections = (await listCollections(router, operation, db)).map(({ ns, options, uuid, indexes }) =>
      doc({ ns, db, type: "collection", options, info: { readOnly: false, uuid }, idIndex: indexes[0] }),
    );
    const views = router.views
      .of(db)
      .map((view) => doc({ ns: view.ns, db, type: "view", options: viewOptions(view), info: { readOnly: true } }));
    return [...collections, ...views];
  });
  return scatterPaced(
    lists.flat(),
    (entry) => new Map([...entry, ...describePlacement(router, operation, entry.get("ns") as string, options)]),
  );
}

function describePlacement(router: Router, operation: Operation, ns: string, options: Doc): Doc {
  const { table, shards, version } = router.route(operation, ns);
  const wants = (name: string): boolean => isTruthy(options.get(name));
  const placement = doc({
    sharded: table !== undefined,
    tracked: wants("tracked") ? Boolean(version) : undefined,
    shardKey: table?.key.pattern,
    shards: wants("shards") ? shards.map(({ name }) => name) : undefined,
  });
  if (!table || !wants("balancingConfiguration")) return placement;
  return new Map([...placement, ...describeBalancing(router.config, table)]);
}

function describeBalancing(config: ConfigStore, table: RoutingTable): Doc {
  const reason = { enableBalancing: !isTruthy(table.entry.get("noBalance")), allowMigrations: allowsMigrations(table) };
  return doc({
    balancingEnabled: reason.enableBalancing && reason.allowMigrations,
    balancingEnabledReason: reason,
    autoMergingEnabled: table.entry.get("enableAutoMerge") !== false,
    chunkSize: chunkSizeOf(config, table) / MEGABYTE,
  });
}

/** Asks the primary of each shard that owns the collection or, on a member's own port, that member. */
export async function inspectOwners(
  router: Router,
  operation: Operation,
  ns: string,
  request: InspectRequest,
): Promise<(Inspection & { readonly shard: Shard })[]> {
  const { shards } = refuseView(router.route(operation, ns));
  const inspections = await sendToAll(shards, { kind: "inspect", ...request, member: operation.client.member?.id });
  return inspections.map((inspection, at) => ({ ...inspection, shard: shards[at] }));
}
