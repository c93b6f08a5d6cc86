// MongoDB's built-in roles, the privileges that they grant, and whether a grant covers a need. An action that no role
// lists is for `root` alone.
import { fail } from "../../base/errors.ts";
import { type Doc, doc, isDoc, type Value } from "../../base/values.ts";
import { collectionOf, databaseOf } from "../../cluster/config/namespace.ts";
import type { Need, RoleName } from "../../cluster/router/client.ts";

/** An empty `db` is any but `local` and `config`. An empty `collection` is the database and its ordinary ones. */
export interface ResourcePattern {
  readonly db: string;
  readonly collection: string;
}

export interface Grant {
  readonly resource: ResourcePattern | "cluster" | "anyResource";
  readonly actions: ReadonlySet<string>;
}

export const EVERY_DATABASE = "";
/** As a grant this allows every action. As a need, only that same grant satisfies it. */
export const ANY_ACTION = "anyAction";

export function needsOn(on: string | undefined, ...actions: string[]): Need[] {
  return actions.map((action) => ({ action, on }));
}

export function isOrdinary(ns: string): boolean {
  return !ns.includes(".") || !(collectionOf(ns).startsWith("system.") || ns.startsWith("local.replset."));
}

function covers(resource: Grant["resource"], on: string | undefined): boolean {
  if (resource === "anyResource") return true;
  if (resource === "cluster") return on === undefined;
  if (on === undefined) return false;
  const db = databaseOf(on);
  if (resource.db !== EVERY_DATABASE && resource.db !== db) return false;
  if (resource.collection !== "") return on !== db && resource.collection === collectionOf(on);
  return isOrdinary(on) && (resource.db === db || (db !== "local" && db !== "config"));
}

export function allows(grants: readonly Grant[], { action, on }: Need): boolean {
  return grants.some(
    ({ resource, actions }) => (actions.has(action) || actions.has(ANY_ACTION)) && covers(resource, on),
  );
}

/** Returns true if any action is allowed on the collection, or on the database or one of its collections. */
export function touches(grants: readonly Grant[], name: string): boolean {
  return grants.some(
    ({ resource }) => covers(resource, name) || (typeof resource === "object" && resource.db === name),
  );
}

const READ = "changeStream collStats dbHash dbStats find killCursors listCollections listIndexes planCacheRead";
const DEFINE = "convertToCapped createCollection createIndex dropCollection dropIndex renameCollectionSameDB";
const CHANGE = "insert remove update";
const ADMINISTER = `bypassDocumentValidation collMod collStats compact dbStats dropDatabase enableProfiler
  listCollections listIndexes planCacheIndexFilter planCacheRead planCacheWrite reIndex validate`;
const MANAGE_USERS = `changeCustomData changePassword createRole createUser dropRole dropUser grantRole revokeRole
  setAuthenticationRestriction viewRole viewUser`;
const MONITOR_DATA = "collStats dbStats getDatabaseVersion getShardVersion indexStats";
const MONITOR_CLUSTER = `connPoolStats getCmdLineOpts getDefaultRWConcern getLog getParameter getShardMap hostInfo
  inprog listClusterCatalog listDatabases listSessions listShards netstat replSetGetConfig replSetGetStatus serverStatus
  shardDrainingStatus shardedDataDistribution shardingState top`;
const DISTRIBUTE = `analyzeShardKey checkMetadataConsistency cleanupOrphaned clearJumboFlag configureQueryAnalyzer
  enableSharding moveChunk moveCollection refineCollectionShardKey reshardCollection splitChunk splitVector
  unshardCollection`;
const MANAGE_CLUSTER = `addShard appendOplogNote applicationMessage checkMetadataConsistency cleanupOrphaned
  enableSharding flushRouterConfig getClusterParameter getDefaultRWConcern listSessions listShards moveChunk removeShard
  replSetConfigure replSetGetConfig replSetGetStatus replSetStateChange resync setClusterParameter setDefaultRWConcern
  setFeatureCompatibilityVersion shardDrainingStatus`;
const MANAGE_HOST = `applicationMessage compact connPoolSync dropConnections flushRouterConfig fsync invalidateUserCache
  killAnyCursor killAnySession killop logRotate replSetResizeOplog resync setParameter shutdown unlock`;
const RESTORE = "bypassDocumentValidation collMod convertToCapped createCollection createIndex dropCollection insert";

function grant(resource: Grant["resource"], ...lists: string[]): Grant {
  return { resource, actions: new Set(lists.flatMap((list) => list.split(/\s+/))) };
}

function within(db: string, collection = ""): ResourcePattern {
  return { db, collection };
}

function inInternalDatabases(...lists: string[]): Grant[] {
  return [grant(within("config"), ...lists), grant(within("local"), ...lists)];
}

function inAllDatabases(...lists: string[]): Grant[] {
  return [grant(within(EVERY_DATABASE), ...lists), ...inInternalDatabases(...lists)];
}

function read(db: string): Grant[] {
  return [grant(within(db), READ), grant(within(db, "system.js"), READ)];
}

function readWrite(db: string): Grant[] {
  return [grant(within(db), READ, DEFINE, CHANGE), grant(within(db, "system.js"), READ, DEFINE, CHANGE)];
}

function dbAdmin(db: string): Grant[] {
  return [
    grant(within(db), ADMINISTER, DEFINE),
    grant(within(db, "system.profile"), READ, "convertToCapped createCollection dropCollection"),
  ];
}

function userAdmin(db: string): Grant[] {
  return [grant(within(db), MANAGE_USERS)];
}

function onUserCollections(...lists: string[]): Grant[] {
  return ["system.users", "system.roles", "system.version"].map((name) => grant(within("admin", name), ...lists));
}

function userAdminAnyDatabase(): Grant[] {
  return [
    ...inAllDatabases(MANAGE_USERS),
    ...onUserCollections(READ),
    grant("cluster", "invalidateUserCache listDatabases viewUser"),
  ];
}

function clusterMonitor(): Grant[] {
  return [
    grant("cluster", MONITOR_CLUSTER),
    grant(within(EVERY_DATABASE), MONITOR_DATA),
    ...inInternalDatabases(READ, MONITOR_DATA),
    grant(within("local", "system.replset"), "find"),
    grant(within(EVERY_DATABASE, "system.profile"), "find"),
  ];
}

function clusterManager(): Grant[] {
  return [
    grant("cluster", MANAGE_CLUSTER),
    ...inAllDatabases(DISTRIBUTE),
    grant(within("config"), READ, CHANGE),
    grant(within("local"), CHANGE),
    grant(within("local", "system.replset"), READ),
  ];
}

function hostManager(): Grant[] {
  return [grant("cluster", MANAGE_HOST), grant(within(EVERY_DATABASE), "killCursors")];
}

function clusterAdmin(): Grant[] {
  return [...clusterMonitor(), ...clusterManager(), ...hostManager(), grant(within(EVERY_DATABASE), "dropDatabase")];
}

function backup(): Grant[] {
  return [
    grant("anyResource", "collStats listCollections listIndexes"),
    grant("cluster", "appendOplogNote getParameter listDatabases readBackupFile serverStatus"),
    ...inAllDatabases("find"),
    ...["system.js", "system.profile"].map((name) => grant(within(EVERY_DATABASE, name), "find")),
    ...onUserCollections("find"),
    grant(within("config", "settings"), "insert update"),
  ];
}

function restore(): Grant[] {
  return [
    grant("anyResource", "listCollections"),
    grant("cluster", "getParameter"),
    ...inAllDatabases(RESTORE),
    grant(within(EVERY_DATABASE), MANAGE_USERS),
    grant(within(EVERY_DATABASE, "system.js"), RESTORE),
    ...onUserCollections(RESTORE, CHANGE, "find"),
    ...["tempusers", "temproles"].map((name) => grant(within("admin", name), "find")),
  ];
}

type Role = (db: string) => Grant[];

function onAnyDatabase(role: Role): Role {
  return () => [...role(EVERY_DATABASE), grant("cluster", "listDatabases")];
}

const DATABASE_ROLES = new Map(
  Object.entries<Role>({
    read,
    readWrite,
    dbAdmin,
    userAdmin,
    dbOwner: (db) => [...readWrite(db), ...dbAdmin(db), ...userAdmin(db)],
  }),
);

const ADMIN_ROLES = new Map([
  ...DATABASE_ROLES,
  ...Object.entries<Role>({
    readAnyDatabase: onAnyDatabase(read),
    readWriteAnyDatabase: onAnyDatabase(readWrite),
    dbAdminAnyDatabase: onAnyDatabase(dbAdmin),
    userAdminAnyDatabase,
    clusterMonitor,
    clusterManager,
    hostManager,
    clusterAdmin,
    backup,
    restore,
    root: () => [grant("anyResource", ANY_ACTION)],
  }),
]);

function rolesIn(db: string): ReadonlyMap<string, Role> {
  // An empty name would stand for every database.
  if (db === EVERY_DATABASE || db === "$external" || db.includes(".")) return new Map();
  return db === "admin" ? ADMIN_ROLES : DATABASE_ROLES;
}

export function builtInRoles(db: string): RoleName[] {
  return Array.from(rolesIn(db).keys(), (role) => ({ role, db }));
}

export function isRole({ role, db }: RoleName): boolean {
  return rolesIn(db).has(role);
}

/** A role that does not exist grants nothing. */
export function grantsOf(roles: readonly RoleName[]): Grant[] {
  return roles.flatMap(({ role, db }) => rolesIn(db).get(role)?.(db) ?? []);
}

export function includesRole(roles: readonly RoleName[], { role, db }: RoleName): boolean {
  return roles.some((each) => each.role === role && each.db === db);
}

/** Reads one or a list of `"name"` or `{ [field]: "name", db }`, which is how commands name both roles and users. */
export function parseNames(given: Value, field: "role" | "user", ownDb: string): { name: string; db: string }[] {
  return (Array.isArray(given) ? given : [given]).map((each) => {
    const [name, db] = isDoc(each) ? [each.get(field), each.get("db")] : [each, ownDb];
    if (typeof name === "string" && typeof db === "string") return { name, db };
    return fail("BadValue", `A ${field} must be named by a string, or by a document with '${field}' and 'db'`);
  });
}

export function parseRoles(given: Value, ownDb: string): RoleName[] {
  return parseNames(given, "role", ownDb).map(({ name, db }) => ({ role: name, db }));
}

export function describeRoles(roles: readonly RoleName[]): Doc[] {
  return roles.map(({ role, db }) => doc({ role, db }));
}

export function describeGrants(grants: readonly Grant[]): Doc[] {
  return grants.map(({ resource, actions }) =>
    doc({
      resource: typeof resource === "string" ? { [resource]: true } : { ...resource },
      actions: [...actions].sort(),
    }),
  );
}
