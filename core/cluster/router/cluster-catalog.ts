// `$listClusterCatalog`: each collection and view, with how it is sharded. On the admin database, those of all.

import { fail } from "../../base/errors.ts";
import { scatterPaced } from "../../base/pace.ts";
import { type Doc, doc, isTruthy } from "../../base/values.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { allowsMigrations, chunkSizeOf, MEGABYTE } from "../config/settings.ts";
import { listCollections } from "./catalog.ts";
import type { Operation } from "./operation.ts";
import type { Router } from "./router.ts";
import { viewOptions } from "./views.ts";

export const CATALOG_OPTIONS = ["shards", "tracked", "balancingConfiguration"];

export async function clusterCatalog(
  router: Router,
  operation: Operation,
  scope: string,
  options: Doc,
): Promise<Doc[]> {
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
