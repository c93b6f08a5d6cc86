// What a command needs, what a role grants, and whether the one covers the other.
import { collectionOf, databaseOf } from "../../cluster/config/namespace.ts";
import type { Need } from "../../cluster/router/client.ts";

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
/** As a grant it is every action. As a need, nothing less will do. */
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

/** Whether any action is allowed on the collection, or on the database or a collection that is named as its. */
export function touches(grants: readonly Grant[], name: string): boolean {
  return grants.some(
    ({ resource }) => covers(resource, name) || (typeof resource === "object" && resource.db === name),
  );
}
