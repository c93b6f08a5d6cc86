// Creates, drops and renames collections, views and databases, on whichever shards hold them.
//
// A change to a sharded collection spans several stores. It is first written to `config.pendingDdl` and synced, so
// that opening the cluster after a crash can finish it.

import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { andThen, type MaybePromise, scatter, scatterPaced } from "../../base/pace.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import { parseDeleteStatement, parseUpdateStatement } from "../../query/query.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { CollectionDescription, Envelope } from "../../shard/messages.ts";
import { CLUSTER_COLLECTIONS } from "../config/config-store.ts";
import { databaseOf, isInternalDatabase, whyNotWritable } from "../config/namespace.ts";
import { announceDroppedDatabase } from "./change-streams/history.ts";
import { directMember } from "./client.ts";
import type { Operation } from "./operation.ts";
import { unrouted } from "./route.ts";
import { checkWritable, type Router } from "./router.ts";
import { sendRequest, shardRequest } from "./shard-request.ts";
import { SIMPLE_COLLATION, type ViewDefinition, viewOptions, viewsNamespace } from "./views.ts";

export interface CollectionHolder {
  readonly shard: Shard;
  readonly info: CollectionDescription;
}

/** Runs a catalog change once no other one, and no migration, is at work in these scopes. */
export function exclusively<T>(
  router: Router,
  operation: Operation,
  scopes: string[],
  work: () => MaybePromise<T>,
): Promise<T> {
  return router.locks.hold(scopes, () => {
    operation.checkInterrupt();
    return router.gates.afterTransactions(scopes, work, { operation });
  });
}

/** Works like `exclusively`, and also closes the scopes' write gates. */
export function withoutWrites<T>(
  router: Router,
  operation: Operation,
  scopes: string[],
  work: () => MaybePromise<T>,
): Promise<T> {
  return exclusively(router, operation, scopes, () => router.gates.whileClosed(scopes, work, { operation }));
}

/** A catalog change in a transaction takes no lock. The shard lets it change only what the transaction has made. */
export async function inTransaction<T>(
  router: Router,
  operation: Operation,
  ns: string,
  change: (shard: Shard, request: Envelope) => MaybePromise<T>,
): Promise<T> {
  return router.gates.pass(operation, ns, () => {
    const route = router.routeForWrite(operation, ns, true);
    return change(route.shards[0], shardRequest(operation, route, route.shards[0], {}));
  });
}

export function describeCollection(
  router: Router,
  operation: Operation,
  ns: string,
): MaybePromise<CollectionDescription | undefined> {
  const [shard] = router.route(operation, ns).shards;
  return sendRequest("describeCollection", operation, unrouted(ns), shard, {});
}

/** Returns the shards that have the collection, including those that have given all their chunks away. */
export function holdersOf(router: Router, operation: Operation, ns: string): MaybePromise<CollectionHolder[]> {
  const { table, shards } = router.route(operation, ns);
  const asked = table ? router.topology.shards : shards;
  const found = scatter(asked, (shard) => sendRequest("describeCollection", operation, unrouted(ns), shard, {}));
  return andThen(found, (infos) => infos.flatMap((info, at) => (info ? [{ shard: asked[at], info }] : [])));
}

/** Returns each collection of a database once, whichever shards it is on. */
export async function listCollections(
  router: Router,
  operation: Operation,
  db: string,
): Promise<CollectionDescription[]> {
  const { member } = operation.client;
  const infos = await router.primaryOf(operation, db).send({ kind: "listCollections", db, member: member?.id });
  const listed = new Set(infos.map(({ ns }) => ns));
  const elsewhere = directMember(operation.client) ? [] : router.config.tables(db).filter(({ ns }) => !listed.has(ns));
  const described = await scatterPaced(elsewhere, ({ ns }) => describeCollection(router, operation, ns));
  return [...infos, ...described.filter((info) => info !== undefined)];
}

/** Returns the specs that make the same indexes in a new collection, whatever its default collation. */
export function secondaryIndexes({ indexes, options }: CollectionDescription): Doc[] {
  return indexes
    .filter((spec) => spec.get("name") !== "_id_")
    .map((spec) =>
      options.has("collation") && !spec.has("collation") ? new Map(spec).set("collation", SIMPLE_COLLATION) : spec,
    );
}

/** Creates the collection, or succeeds if it exists already with the same options. */
export function coordinateCreate(router: Router, operation: Operation, ns: string, options: Doc): Promise<void> {
  if (operation.snapshot) {
    const created = inTransaction(router, operation, ns, (shard, request) =>
      shard.send({ kind: "createCollection", ...request, options }),
    );
    return created.then(() => undefined);
  }
  return withoutWrites(router, operation, [ns], async () => {
    if (await existsAs(router, operation, ns, options)) return;
    const route = router.routeForWrite(operation, ns, true);
    await sendRequest("createCollection", operation, route, route.primary, { options });
  });
}

export function createView(router: Router, operation: Operation, view: ViewDefinition): Promise<void> {
  const { ns } = view;
  checkWritable(ns);
  const create = async (): Promise<void> => {
    if (!(await existsAs(router, operation, ns, viewOptions(view)))) await storeView(router, operation, view);
  };
  const scopes = [ns, viewsNamespace(databaseOf(ns))];
  return exclusively(router, operation, scopes, () => router.gates.whileClosed(ns, create, { operation }));
}

/** The caller holds the lock on the view and on its database's `system.views`. */
export async function storeView(router: Router, operation: Operation, view: ViewDefinition): Promise<void> {
  const db = databaseOf(view.ns);
  router.views.checkGraph(view);
  router.refuseOtherShard(operation, viewsNamespace(db));
  router.config.ensureDatabase(db, operation.client.member?.shard);
  const route = router.route(operation, viewsNamespace(db));
  const filter = doc({ _id: view.ns });
  const statement = parseUpdateStatement({ filter, update: new Map([...filter, ...viewOptions(view)]), upsert: true });
  await sendRequest("update", operation, route, route.primary, statement);
  router.views.put(view);
}

async function existsAs(router: Router, operation: Operation, ns: string, wanted: Doc): Promise<boolean> {
  const view = router.views.get(ns);
  const options = view ? viewOptions(view) : (await describeCollection(router, operation, ns))?.options;
  if (!options) return false;
  if (options.size === wanted.size && [...wanted].every(([name, value]) => valuesEqual(options.get(name), value)))
    return true;
  return fail("NamespaceExists", `namespace ${ns} already exists, but with different options: ${formatValue(options)}`);
}

/** Returns what was there: a collection's description, "view", or nothing. */
export function coordinateDrop(
  router: Router,
  operation: Operation,
  ns: string,
): Promise<CollectionDescription | "view" | undefined> {
  const db = databaseOf(ns);
  checkDroppable(ns);
  return withoutWrites(router, operation, [ns], async () => {
    const isView = router.views.get(ns) !== undefined;
    // The router forgets the views, so they must also go from the shard that stores them.
    if (isView || ns === viewsNamespace(db)) router.refuseOtherShard(operation, viewsNamespace(db));
    if (isView) return dropView(router, operation, ns);
    const info = await describeCollection(router, operation, ns);
    await dropData(router, operation, ns);
    if (ns === viewsNamespace(db)) router.views.replace((each) => each === db, []);
    return info;
  });
}

function checkDroppable(ns: string): void {
  if (CLUSTER_COLLECTIONS.has(ns) || ns.startsWith("admin.system."))
    fail("IllegalOperation", `Cannot drop ${ns}: the cluster needs it`);
}

async function dropView(router: Router, operation: Operation, ns: string): Promise<"view"> {
  const route = router.route(operation, viewsNamespace(databaseOf(ns)));
  await sendRequest("delete", operation, route, route.primary, parseDeleteStatement({ filter: doc({ _id: ns }) }));
  router.views.remove(ns);
  return "view";
}

async function dropData(router: Router, operation: Operation, ns: string): Promise<void> {
  const route = router.route(operation, ns);
  if (route.version) return runPending(router, doc({ _id: ns }));
  await sendRequest("dropCollection", operation, route, route.primary, {});
  if (!directMember(operation.client)) router.config.moveZoneRanges(ns, undefined);
}

export function coordinateDropDatabase(router: Router, operation: Operation, db: string): Promise<void> {
  if (isInternalDatabase(db)) fail("IllegalOperation", `Cannot drop the '${db}' database`);
  const { config } = router;
  return withoutWrites(router, operation, [db], async () => {
    const shards = router.visibleShards(operation);
    const isWhole = shards.length === router.topology.shards.length;
    const isLogged = isWhole && router.topology.isSharded && config.primaryOf(db) !== undefined;
    if (isLogged) config.logChange("dropDatabase.start", db, {});
    if (isWhole) await scatterPaced(config.tables(db), ({ ns }) => runPending(router, doc({ _id: ns })));
    await scatter(shards, async (shard) => {
      const infos = await shard.send({ kind: "listCollections", db });
      await scatterPaced(infos, ({ ns }) => sendRequest("dropCollection", operation, unrouted(ns), shard, {}));
      // The database may come back on another shard, and a crash must not then bring these back beside it.
      if (shards.length > 1 && infos.length > 0) await shard.send({ kind: "sync" });
    });
    const primary = config.primaryOf(db);
    if (!primary || shards.includes(primary)) router.views.replace((each) => each === db, []);
    if (!isWhole) return;
    if (primary) await announceDroppedDatabase(primary, db);
    config.removeDatabase(db);
    if (isLogged) config.logChange("dropDatabase", db, {});
    if (shards.length > 1) await router.config.sync();
  });
}

interface Renaming {
  readonly from: string;
  readonly to: string;
  readonly dropTarget: boolean;
}

export function coordinateRename(router: Router, operation: Operation, renaming: Renaming): Promise<void> {
  const { from, to } = renaming;
  if (from === to) fail("IllegalOperation", "Can't rename a collection to itself");
  const obstacle = whyNotWritable(from) ?? whyNotWritable(to);
  if (obstacle) fail("IllegalOperation", `Cannot rename ${from} to ${to}. ${obstacle}`);
  checkWritable(from);
  checkWritable(to);
  return withoutWrites(router, operation, [from, to], () => rename(router, operation, renaming));
}

async function rename(router: Router, operation: Operation, { from, to, dropTarget }: Renaming): Promise<void> {
  // Only a collection that the config store lists has a routing version.
  const { view, version, primary } = router.route(operation, from);
  if (view) fail("CommandNotSupportedOnView", `cannot rename view: ${from}`);
  if (!(await describeCollection(router, operation, from)))
    fail("NamespaceNotFound", `Source collection ${from} does not exist`);
  if (router.views.get(to)) fail("NamespaceExists", `a view already exists with that name: ${to}`);
  if (!dropTarget && (await describeCollection(router, operation, to)))
    fail("NamespaceExists", "target namespace exists");
  if (databaseOf(from) !== databaseOf(to)) {
    if (version) fail("CommandFailed", "Source and destination collections must be on the same database.");
    if (isInternalDatabase(databaseOf(from)))
      fail("IllegalOperation", `Cannot rename a collection out of ${databaseOf(from)}`);
    if (databaseOf(to) === "local")
      fail("IllegalOperation", "Cannot rename a collection into local: it is not replicated");
    if (router.config.ensureDatabase(databaseOf(to), primary.name) !== primary) {
      fail("CommandFailed", "Source and destination collections must be on same shard");
    }
  }
  const target = router.route(operation, to);
  if (!version && !target.version) {
    await sendRequest("renameCollection", operation, router.route(operation, from), primary, { to, dropTarget });
    return;
  }
  // The target is dropped for good, so no crash may take back the writes to what replaces it.
  await scatter(await holdersOf(router, operation, from), ({ shard }) => shard.send({ kind: "sync" }));
  await runPending(router, doc({ _id: from, to, announcer: primary.name, targetAnnouncer: target.shards[0].name }));
}

async function runPending(router: Router, change: Doc): Promise<void> {
  const { config } = router;
  const ns = change.get("_id") as string;
  // Change streams hear of it from this shard alone.
  change.set("announcer", config.table(ns)?.shards[0] ?? change.get("announcer") ?? null);
  await config.commit(() => {
    config.documents("pendingDdl").put(change);
    if (!change.has("to")) config.logChange("dropCollection.start", ns, {});
    else config.logChange("renameCollection.start", ns, { source: ns, destination: change.get("to") });
  });
  await finishPending(router, change);
}

/** Drops a sharded collection or, with `to`, renames it. It can be repeated from any point. */
export async function finishPending(router: Router, change: Doc): Promise<void> {
  const { config } = router;
  const ns = change.get("_id") as string;
  const to = change.get("to") as string | undefined;
  if (change.has("targetAnnouncer")) await dropRenameTarget(router, change);
  await changeEverywhere(router, ns, to, change.get("announcer"));
  await config.commit(() => {
    config.documents("pendingDdl").delete(ns);
    if (to === undefined) config.logChange("dropCollection", ns, {});
    else config.logChange("renameCollection.end", ns, { source: ns, destination: to });
  });
}

/** The drop is part of the rename's record, so that a crash leaves the old collection or the new one under the name. */
async function dropRenameTarget(router: Router, change: Doc): Promise<void> {
  const { config } = router;
  const to = change.get("to") as string;
  const hasSource = (await shardsWith(router, change.get("_id") as string)).length > 0;
  if (hasSource) await changeEverywhere(router, to, undefined, change.get("targetAnnouncer"));
  await config.commit(() => {
    if (hasSource) config.moveZoneRanges(to, undefined);
    config.documents("pendingDdl").put(new Map([...change].filter(([name]) => name !== "targetAnnouncer")));
  });
}

async function shardsWith({ topology }: Router, ns: string): Promise<Shard[]> {
  const present = await sendToAll(topology.shards, { kind: "describeCollection", ns });
  return topology.shards.filter((_, at) => present[at]);
}

async function changeEverywhere(router: Router, ns: string, to: string | undefined, announcer?: Value): Promise<void> {
  const { config } = router;
  const holders = await shardsWith(router, ns);
  // Both start in one turn, so that no read sees one without the other.
  await Promise.all([
    scatter<Shard, unknown>(holders, (shard) => {
      const request = { ns, fromMigrate: shard.name !== announcer };
      return to === undefined
        ? shard.send({ kind: "dropCollection", ...request })
        : shard.send({ kind: "renameCollection", ...request, to, dropTarget: true });
    }),
    config.table(ns) && (to === undefined ? config.removeCollection(ns) : config.renameCollection(ns, to)),
  ]);
  await sendToAll(holders, { kind: "sync" });
}
