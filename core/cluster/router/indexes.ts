// Builds and drops indexes on every shard that holds a collection, and guards what the shard key needs of them.
import { valuesEqual } from "../../base/compare.ts";
import { fail, hasCode } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { attempt, type MaybePromise, scatter } from "../../base/pace.ts";
import { type Doc, doc, isDoc, isTruthy } from "../../base/values.ts";
import { parseIndexSpec } from "../../query/indexes/spec.ts";
import { requirementOf } from "../../replication/set/write-concern.ts";
import type { Shard } from "../../replication/shard.ts";
import type { CreateIndexesResult } from "../../shard/messages.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { type CollectionHolder, exclusively, holdersOf, inTransaction } from "./catalog.ts";
import type { Operation } from "./operation.ts";
import type { Router } from "./router.ts";
import { sendRequest } from "./shard-request.ts";

export async function coordinateCreateIndexes(
  router: Router,
  operation: Operation,
  ns: string,
  specs: Doc[],
  quorum?: CommitQuorum,
): Promise<CreateIndexesResult> {
  if (operation.snapshot)
    return inTransaction(router, operation, ns, (shard, request) =>
      shard.send({ kind: "createIndexes", ...request, specs }),
    );
  if (quorum === undefined) return buildEverywhere(router, operation, ns, specs);
  const { shards } = router.routeForWrite(operation, ns, true);
  const concerns = await scatter(shards, (shard) => concernOfQuorum(shard, quorum));
  const result = await buildEverywhere(router, operation, ns, specs);
  const met = scatter(shards, (shard, at) =>
    shard.send({ kind: "awaitWriteConcern", concern: concerns[at], operationId: operation.involve(shard) }),
  );
  await operation.waitFor(met);
  return result;
}

function buildEverywhere(router: Router, operation: Operation, ns: string, specs: Doc[]): Promise<CreateIndexesResult> {
  return exclusively(router, operation, [ns], async () => {
    const route = router.routeForWrite(operation, ns, true);
    const { table, primary } = route;
    if (!table) return sendRequest("createIndexes", operation, route, primary, { specs });
    for (const spec of specs) checkUniqueness(table, parseIndexSpec(spec, table.defaultCollation).spec);
    const holders = await holdersOf(router, operation, ns);
    const build = (): MaybePromise<CreateIndexesResult[]> =>
      scatter(holders, ({ shard }) =>
        sendRequest("createIndexes", operation, route, shard, { specs, fromMigrate: shard !== route.shards[0] }),
      );
    const existing = new Set(holders.flatMap(({ info }) => info.indexes.map(indexNameOf)));
    const added = specs
      .map((spec) => parseIndexSpec(spec, table.defaultCollation).name)
      .filter((name) => !existing.has(name));
    const results = await droppedIfCutShort(router, ns, holders, added, () =>
      attempt(build, async (error) => {
        await scatter(holders, (holder) => dropNewIndexes(holder, holder.shard !== route.shards[0]));
        throw error;
      }),
    );
    return results.find(({ before, after }) => after > before) ?? results[0];
  });
}

/**
 * A crash amid work on several shards could leave an index on only some, which would stop migrations. So the names are
 * in `config.pendingDdl` until all shards have synced the outcome, and the next open drops any that are still there.
 */
async function droppedIfCutShort<T>(
  { config }: Router,
  ns: string,
  holders: readonly CollectionHolder[],
  indexes: string[],
  work: () => MaybePromise<T>,
): Promise<T> {
  if (holders.length < 2 || indexes.length === 0) return work();
  const pending = config.documents("pendingDdl");
  await config.commit(() => pending.put(doc({ _id: ns, indexes, announcer: config.table(ns)?.shards[0] })));
  try {
    return await work();
  } finally {
    await scatter(holders, ({ shard }) => shard.send({ kind: "sync" }));
    await config.commit(() => pending.delete(ns));
  }
}

/** Finishes what `droppedIfCutShort` began. It can be repeated from any point. */
export async function dropPendingIndexes({ config, topology }: Router, change: Doc): Promise<void> {
  const ns = change.get("_id") as string;
  await scatter(topology.shards, async (shard) => {
    const present = (await shard.send({ kind: "describeCollection", ns }))?.indexes.map(indexNameOf) ?? [];
    const names = present.filter((name) => (change.get("indexes") as string[]).includes(name));
    if (names.length > 0)
      await shard.send({ kind: "dropIndexes", ns, names, fromMigrate: shard.name !== change.get("announcer") });
    await shard.send({ kind: "sync" });
  });
  await config.commit(() => config.documents("pendingDdl").delete(ns));
}

/** A build that fails on one shard is undone on the others. */
async function dropNewIndexes({ shard, info }: CollectionHolder, fromMigrate: boolean): Promise<void> {
  const former = new Set(info.indexes.map(indexNameOf));
  const now = await shard.send({ kind: "describeCollection", ns: info.ns });
  const names = now?.indexes.map(indexNameOf).filter((name) => !former.has(name)) ?? [];
  if (names.length > 0) await shard.send({ kind: "dropIndexes", ns: info.ns, names, fromMigrate });
}

/** Returns whether each shard can enforce the index's uniqueness alone: its fields start with the shard key's. */
export function isUniquePerShard(keyPattern: Doc, spec: Doc): boolean {
  const fields = [...(spec.get("key") as Doc).keys()];
  if (fields[0] === "_id") return true;
  // Values that are equal under a collation may be on different shards.
  return !spec.has("collation") && [...keyPattern.keys()].every((path, at) => fields[at] === path);
}

export function checkUniqueness(table: RoutingTable | undefined, spec: Doc): void {
  const key = table?.key;
  const isUnique = isTruthy(spec.get("unique")) || isTruthy(spec.get("prepareUnique"));
  if (!key || !isUnique || isUniquePerShard(key.pattern, spec)) return;
  const fields = formatValue(spec.get("key"));
  fail(
    "CannotCreateIndex",
    `cannot create unique index over ${fields} with shard key pattern ${formatValue(key.pattern)}: ` +
      "it must start with the key's fields, and have the simple collation",
  );
}

/** Refuses to leave a ranged shard key with no index. A hashed one needs none. */
export function checkShardKeyIndex(
  table: RoutingTable | undefined,
  before: readonly Doc[],
  after: readonly Doc[],
): void {
  if (!table || table.key.fields.some(({ hashed }) => hashed)) return;
  const serves = (spec: Doc): boolean => !isTruthy(spec.get("hidden")) && table.key.isServedBy(spec);
  if (before.some(serves) && !after.some(serves)) {
    const subject = "the only compatible index for this collection's shard key";
    if (after.length === before.length) fail("InvalidOptions", `Can't hide ${subject}`);
    fail("CannotDropShardKeyIndex", `Cannot drop ${subject}`);
  }
}

/** Returns the former count. `which` is "*", a name, a key pattern or some names. A missing index is no error. */
export function coordinateDropIndexes(
  router: Router,
  operation: Operation,
  ns: string,
  which: string | Doc | string[],
): Promise<number> {
  return exclusively(router, operation, [ns], async () => {
    const route = router.routeForWrite(operation, ns, false);
    const holders = await holdersOf(router, operation, ns);
    if (holders.length === 0) fail("NamespaceNotFound", `ns not found ${ns}`);
    const specs = holders.flatMap(({ info }) => info.indexes);
    const indexes = [...new Map(specs.map((spec) => [indexNameOf(spec), spec])).values()];
    const dropped = chooseIndexes(route.table, indexes, which);
    if (dropped.some((spec) => indexNameOf(spec) === "_id_")) fail("InvalidOptions", "cannot drop _id index");
    const kept = indexes.filter((spec) => !dropped.includes(spec));
    checkShardKeyIndex(route.table, indexes, kept);
    const drop = (): MaybePromise<unknown> =>
      scatter(holders, ({ shard, info }) => {
        const names = info.indexes
          .map(indexNameOf)
          .filter((name) => dropped.some((spec) => indexNameOf(spec) === name));
        const fromMigrate = shard !== route.shards[0];
        return names.length > 0
          ? sendRequest("dropIndexes", operation, route, shard, { names, fromMigrate })
          : undefined;
      });
    await droppedIfCutShort(router, ns, holders, dropped.map(indexNameOf), drop);
    return indexes.length;
  });
}

function chooseIndexes(table: RoutingTable | undefined, indexes: Doc[], which: string | Doc | string[]): Doc[] {
  if (which !== "*")
    return (Array.isArray(which) ? which : [which]).flatMap((each) => lookUpIndex(indexes, each) ?? []);
  const kept = table?.key.fields.some(({ hashed }) => hashed)
    ? undefined
    : indexes.find((spec) => table?.key.isServedBy(spec));
  return indexes.filter((spec) => indexNameOf(spec) !== "_id_" && spec !== kept);
}

export function lookUpIndex(indexes: readonly Doc[], which: string | Doc): Doc | undefined {
  const found = indexes.filter((spec) => valuesEqual(spec.get(isDoc(which) ? "key" : "name"), which));
  if (found.length > 1) {
    fail(
      "AmbiguousIndexKeyPattern",
      `${found.length} indexes found for key: ${formatValue(which)}, identify by name instead`,
    );
  }
  return found[0];
}

export function indexNameOf(spec: Doc): string {
  return spec.get("name") as string;
}

/** A quorum is a number of members, "majority", "votingMembers", or the name of a write concern mode. */
export type CommitQuorum = number | string;

/** Returns the write concern that stands for the quorum on this shard. Fails if its members can never meet it. */
async function concernOfQuorum(shard: Shard, quorum: CommitQuorum): Promise<Doc> {
  const { config } = await shard.send({ kind: "describeSet" });
  const voters = config.members.filter(({ arbiterOnly, votes }) => !arbiterOnly && votes > 0);
  const concern = doc({ w: quorum === "votingMembers" ? voters.length : quorum || 1, j: false });
  try {
    requirementOf(config, concern);
  } catch (error) {
    if (!hasCode(error, "UnsatisfiableWriteConcern")) throw error;
    fail(278, `${shard.name} has not enough data-bearing members to satisfy the commit quorum`);
  }
  return concern;
}
