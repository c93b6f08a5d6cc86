// Brings the config store and the shards' catalogs into step when a cluster opens.
import { decodeBatch } from "../base/batch.ts";
import { type Doc, doc } from "../base/values.ts";
import { collectionOf, databaseOf } from "../config/namespace.ts";
import type { Shard } from "../replication/shard.ts";
import { finishPending } from "./catalog.ts";
import { TEMPORARY_PREFIX } from "./environment.ts";
import { dropPendingIndexes } from "./indexes.ts";
import type { Router } from "./router.ts";
import { ANY_SIZE } from "./streams.ts";
import { readView, viewsNamespace } from "./views.ts";

export async function recoverCatalog(router: Router): Promise<void> {
  const { config, topology } = router;
  for (const change of config.documents("pendingDdl").all()) {
    await (change.has("indexes") ? dropPendingIndexes(router, change) : finishPending(router, change));
  }
  for (const shard of [...topology.shards, topology.configShard]) {
    for (const { ns } of await shard.listCollections({})) {
      const db = databaseOf(ns);
      config.adoptDatabase(db, shard.name);
      if (collectionOf(ns).startsWith(TEMPORARY_PREFIX)) await shard.dropCollection({ ns });
      if (config.primaryOf(db) !== shard || ns !== viewsNamespace(db)) continue;
      for (const stored of await readAll(shard, ns)) router.views.put(readView(stored));
    }
  }
}

async function readAll(shard: Shard, ns: string): Promise<Doc[]> {
  let { cursorId, batch } = await shard.find({ ns, filter: doc(), batchSize: ANY_SIZE });
  const batches = [batch];
  while (cursorId !== 0) {
    ({ cursorId, batch } = await shard.getMore({ cursorId, batchSize: ANY_SIZE }));
    batches.push(batch);
  }
  return batches.flatMap((each) => decodeBatch(each));
}
