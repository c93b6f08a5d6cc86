// Collections, their options and their indexes, at either kind of endpoint.

import type { Batch } from "../../base/batch.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { documentsAt, textAt } from "../../base/field-values.ts";
import { type Doc, doc, isDoc, type Numeric, toNumber, type Value } from "../../base/values.ts";
import { isInternalDatabase, isUserData } from "../../cluster/config/namespace.ts";
import { SIMPLE_COLLATION } from "../../cluster/router/views.ts";
import { type Endpoint, ifAllowed, ignoring, readAll } from "../../doors/endpoint.ts";

export interface Namespace {
  readonly db: string;
  readonly name: string;
}

export interface ListedCollection extends Namespace {
  /** "collection", "view" or "timeseries". */
  readonly type: string;
  readonly options: Doc;
  readonly uuid: Value | undefined;
}

export interface ShardEntry {
  readonly name: string;
  readonly zones: readonly string[];
}

/** `db.collection`, a whole `db`, or `*` for every database. */
export type NamespaceSelection = Partial<Namespace>;

/** A server adds these fields to an index's specification by itself, or no longer takes them. */
const INCIDENTAL_INDEX_FIELDS = new Set(["v", "ns", "background", "dropDups"]);
/** The tools' own collections in a target database: replacements that are being filled, and the record of them. */
export const SPARE_PREFIX = "tmp.shardlite.";
export const LEDGER = `${SPARE_PREFIX}loads`;

export function parseSelection(text: string): NamespaceSelection {
  if (text === "*") return {};
  const [, db, name] = /^([^./\\ "$]+)(?:\.(.+))?$/s.exec(text) ?? [];
  if (db === undefined) throw new Error(`"${text}" is not a namespace. Write DATABASE.COLLECTION, as in shop.orders`);
  return { db, name };
}

export function fullName({ db, name }: Namespace): string {
  return `${db}.${name}`;
}

/** Views come last, so that what they read is in its final form when a server checks them for cycles. */
export function viewsLast<T>(items: readonly T[], optionsOf: (item: T) => Doc): T[] {
  const rank = (item: T): number => Number(optionsOf(item).has("viewOn"));
  return [...items].sort((a, b) => rank(a) - rank(b));
}

/** Returns the shards that are not draining, or none for a server that is not a sharded cluster. */
export async function listShards(endpoint: Endpoint): Promise<ShardEntry[]> {
  const reply = await ignoring(endpoint.run("admin", doc({ listShards: 1 })), ErrorCode.CommandNotFound);
  return documentsAt(reply ?? doc(), "shards")
    .filter((shard) => !shard.get("draining"))
    .map((shard) => ({ name: textAt(shard, "_id"), zones: (shard.get("tags") ?? []) as string[] }))
    .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

async function databasesOf(endpoint: Endpoint): Promise<string[]> {
  const reply = await endpoint.run("admin", doc({ listDatabases: 1, nameOnly: true }));
  const names = (reply.get("databases") as Doc[]).map((entry) => entry.get("name") as string);
  return names.filter((db) => !isInternalDatabase(db));
}

export async function listCollectionsAt(
  endpoint: Endpoint,
  selection: NamespaceSelection,
): Promise<ListedCollection[]> {
  const entries: ListedCollection[] = [];
  for (const db of selection.db === undefined ? await databasesOf(endpoint) : [selection.db]) {
    for (const listed of await readAll(endpoint, db, doc({ listCollections: 1, filter: { name: selection.name } }))) {
      entries.push({
        db,
        name: listed.get("name") as string,
        type: listed.get("type") as string,
        options: (listed.get("options") as Doc | undefined) ?? doc(),
        uuid: (listed.get("info") as Doc | undefined)?.get("uuid"),
      });
    }
  }
  return entries
    .filter((entry) => selection.name !== undefined || isUserData(entry))
    .sort((a, b) => (fullName(a) < fullName(b) ? -1 : 1));
}

export async function findCollection(
  endpoint: Endpoint,
  { db, name }: Namespace,
): Promise<ListedCollection | undefined> {
  return (await listCollectionsAt(endpoint, { db, name }))[0];
}

/** Returns the UUID of the collection that holds the data of a time series, or the definition of a view. */
export async function backingUuid(
  endpoint: Endpoint,
  { db, name, type }: ListedCollection,
): Promise<Value | undefined> {
  return (await findCollection(endpoint, { db, name: type === "view" ? "system.views" : `system.buckets.${name}` }))
    ?.uuid;
}

/** Returns what tells a collection from a later one of its name: its UUID or, for a view, its definition. */
export async function identify(endpoint: Endpoint, namespace: Namespace): Promise<Value | undefined> {
  const entry = await findCollection(endpoint, namespace);
  return entry?.type === "view" ? entry.options : entry && (entry.uuid ?? (await backingUuid(endpoint, entry)));
}

/** Returns how many shards have a part of the collection, or 0 if it is not sharded. Any reader may ask this. */
export async function countOwners(endpoint: Endpoint, { db, name, type }: ListedCollection): Promise<number> {
  const stats = type === "view" ? undefined : await ifAllowed(endpoint.run(db, doc({ collStats: name })));
  return stats?.get("sharded") === true ? (stats.get("shards") as Doc).size : 0;
}

export async function listIndexes(endpoint: Endpoint, { db, name, type }: ListedCollection): Promise<Doc[]> {
  return type === "view" ? [] : readAll(endpoint, db, doc({ listIndexes: name }));
}

/** Returns the options without the version of their collation, which is each server's own. */
export function portableOptions(options: Doc): Doc {
  const collation = options.get("collation");
  if (!isDoc(collation)) return options;
  return new Map(options).set("collation", new Map([...collation].filter(([name]) => name !== "version")));
}

/** Returns the indexes that a new collection does not have by itself, in a form that any server takes. */
export function portableIndexes(indexes: readonly Doc[], collectionOptions: Doc): Doc[] {
  return indexes
    .filter((index) => index.get("name") !== "_id_" && !index.get("clustered"))
    .map((index) => {
      const spec = portableOptions(new Map([...index].filter(([name]) => !INCIDENTAL_INDEX_FIELDS.has(name))));
      // Without this, the index would take on the collection's collation.
      if (collectionOptions.has("collation") && !spec.has("collation")) spec.set("collation", SIMPLE_COLLATION);
      return spec;
    });
}

export async function createCollectionAt(endpoint: Endpoint, { db, name }: Namespace, options: Doc): Promise<void> {
  await endpoint.run(db, new Map([["create", name], ...portableOptions(options)]));
}

export async function createIndex(endpoint: Endpoint, { db, name }: Namespace, index: Doc): Promise<void> {
  await endpoint.run(db, doc({ createIndexes: name, indexes: [index] }));
}

export async function dropCollectionAt(endpoint: Endpoint, { db, name }: Namespace): Promise<void> {
  await ignoring(endpoint.run(db, doc({ drop: name })), ErrorCode.NamespaceNotFound);
}

export async function renameCollectionAt(
  endpoint: Endpoint,
  from: Namespace,
  to: Namespace,
  dropTarget: boolean,
): Promise<void> {
  await endpoint.run("admin", doc({ renameCollection: fullName(from), to: fullName(to), dropTarget }));
}

export async function countDocuments(
  endpoint: Endpoint,
  { db, name }: Namespace,
  query?: Doc,
  limit?: number,
): Promise<number> {
  return toNumber((await endpoint.run(db, doc({ count: name, query, limit }))).get("n") as Numeric);
}

export function findDocuments(endpoint: Endpoint, { db, name }: Namespace, options = doc()): AsyncGenerator<Batch> {
  return endpoint.read(db, new Map([["find", name], ...options]));
}
