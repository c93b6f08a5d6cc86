// A namespace is "database.collection". A database's name has no dot; a collection's may.
import { fail } from "../../base/errors.ts";

const MAX_DATABASE_NAME_BYTES = 63;
const MAX_NAMESPACE_BYTES = 255;
const FORBIDDEN_IN_DATABASE = /[/\\. "$\0]/;
const WRITABLE_SYSTEM_COLLECTIONS = /^system\.(js|users|roles|version)$/;
/** Import and migrate keep these collections in a database while they load it. */
const TOOL_COLLECTION = /^tmp\.shardlite\.(loads|[\da-f]{24})$/;

export function databaseOf(ns: string): string {
  const dot = ns.indexOf(".");
  return dot < 0 ? ns : ns.slice(0, dot);
}

export function collectionOf(ns: string): string {
  return ns.slice(ns.indexOf(".") + 1);
}

/** Returns whether the name is the scope itself or, where the scope is a database, one of its collections. */
export function isWithin(name: string, scope: string): boolean {
  return name === scope || databaseOf(name) === scope;
}

/** Returns true for a database of the cluster itself, which has no entry in `config.databases`. */
export function isInternalDatabase(db: string): boolean {
  return db === "admin" || db === "config" || db === "local";
}

/** Returns whether a collection holds an application's data, as opposed to the server's or the tools' own. */
export function isUserData({ db, name }: { readonly db: string; readonly name: string }): boolean {
  if (TOOL_COLLECTION.test(name)) return false;
  return !isInternalDatabase(db) && (!name.startsWith("system.") || name === "system.js");
}

export function checkDatabaseName(db: string): void {
  if (db === "$external") return;
  if (db === "" || FORBIDDEN_IN_DATABASE.test(db)) fail("InvalidNamespace", `Invalid database name: '${db}'`);
  if (Buffer.byteLength(db) > MAX_DATABASE_NAME_BYTES) {
    fail("InvalidNamespace", `The database name '${db}' is longer than ${MAX_DATABASE_NAME_BYTES} bytes`);
  }
}

export function checkNamespace(ns: string): void {
  const collection = collectionOf(ns);
  if (!ns.includes(".") || collection === "") fail("InvalidNamespace", `Invalid namespace specified '${ns}'`);
  checkDatabaseName(databaseOf(ns));
  if (collection.startsWith(".")) fail("InvalidNamespace", `Collection names cannot start with '.': ${collection}`);
  if (ns.includes("$")) fail("InvalidNamespace", `Invalid collection name specified '${ns}'`);
  if (collection.includes("\0")) fail("InvalidNamespace", "Namespaces cannot have embedded null characters");
}

/** Returns the reason why a user may not create the collection or write to it, if there is one. */
export function whyNotWritable(ns: string): string | undefined {
  const collection = collectionOf(ns);
  if (Buffer.byteLength(ns) > MAX_NAMESPACE_BYTES) {
    return `Fully qualified namespace is too long. Namespace: ${ns} Max: ${MAX_NAMESPACE_BYTES}`;
  }
  if (/^local\.(oplog|replset)\./.test(ns)) return `Only replication writes to ${ns}`;
  if (collection.startsWith("system.") && !WRITABLE_SYSTEM_COLLECTIONS.test(collection)) {
    return `Invalid system namespace: ${ns}`;
  }
  return undefined;
}
