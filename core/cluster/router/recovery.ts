// Brings the config store and the shards' catalogs into step when a cluster opens, and again after a failover.

import { release } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import { drain } from "../../query/pipeline/source.ts";
import type { Shard } from "../../replication/shard.ts";
import { collectionOf, databaseOf } from "../config/namespace.ts";
import { finishPending } from "./catalog.ts";
import { TEMPORARY_PREFIX } from "./environment.ts";
import { dropPendingIndexes } from "./indexes.ts";
import type { Router } from "./router.ts";
import { scanCollection } from "./shard-cursor.ts";
import type { TtlMonitor } from "./ttl-monitor.ts";
import { readView, viewsNamespace } from "./views.ts";

export async function recoverCatalog(router: Router, ttlMonitor: TtlMonitor): Promise<void> {
  const { config, topology } = router;
  for (const change of config.documents("pendingDdl").all()) {
    await (change.has("indexes") ? dropPendingIndexes(router, change) : finishPending(router, change));
  }
  for (const shard of [...topology.shards, topology.configShard]) {
    for (const { ns } of await shard.send({ kind: "listCollections" })) {
      if (collectionOf(ns).startsWith(TEMPORARY_PREFIX)) await shard.send({ kind: "dropCollection", ns });
    }
    await loadCatalog(router, shard);
  }
  await followElections(router, ttlMonitor);
}

/** A new primary may lack the latest changes to the catalog, which the former one then rolls back. */
async function followElections(router: Router, ttlMonitor: TtlMonitor): Promise<void> {
  const { topology } = router;
  const terms = new WeakMap<Shard, number>();
  const review = async (shard: Shard): Promise<void> => {
    const term = await primaryTermOf(shard);
    if (term === undefined || term === terms.get(shard)) return;
    await loadCatalog(router, shard);
    await ttlMonitor.notice();
    terms.set(shard, term);
  };
  for (const shard of topology.shards) terms.set(shard, (await primaryTermOf(shard)) ?? 0);
  topology.onMembersChange(() => {
    // A review that fails is made again at the next change.
    if (topology.isReplicated) for (const shard of topology.shards) release(() => review(shard));
  });
}

async function primaryTermOf(shard: Shard): Promise<number | undefined> {
  const { primary, members } = await shard.send({ kind: "describeSet" });
  return members.find(({ id }) => id === primary)?.term;
}

/**
 * Records the shard's databases that the config store lacks, and reads the views of those whose primary shard it is.
 * It starts again if a view changes meanwhile.
 */
async function loadCatalog(router: Router, shard: Shard): Promise<void> {
  const { config, views } = router;
  const { version } = views;
  const stored: Doc[][] = [];
  const infos = await shard.send({ kind: "listCollections" });
  for (const { ns } of infos) config.adoptDatabase(databaseOf(ns), shard.name);
  for (const { ns } of infos) {
    if (ns === viewsNamespace(databaseOf(ns))) stored.push(await drain(scanCollection(shard, ns)));
  }
  if (views.version !== version) return loadCatalog(router, shard);
  views.replace((db) => config.primaryOf(db) === shard, stored.flat().map(readView));
}
