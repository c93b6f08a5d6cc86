// Ten times the documents, through a cache that holds a third of them.
import { elapsedMs, medianMs, withShardlite } from "../peers.mjs";
import { makeOrders } from "../workloads.mjs";
import { SCANS } from "./scans.mjs";

const CACHE_MB = 256;
const ORDERS = 200_000;

/** The copies are made batch by batch, so that they add nothing to the process's memory. */
async function loadMs(collection, orders, copies) {
  let ms = 0;
  for (let at = 0; at < ORDERS * copies; at += 1000) {
    const batch = orders.slice(at % ORDERS, (at % ORDERS) + 1000).map((order, i) => ({
      ...order,
      _id: at + i,
      placedAt: new Date(order.placedAt.getTime() + Math.floor(at / ORDERS)),
    }));
    ms += await elapsedMs(() => collection.insertMany(batch, { ordered: false }));
  }
  return ms;
}

function costsPerCopy(orders, copies, key) {
  return withShardlite({ shards: 2, cacheSizeMB: CACHE_MB }, async (client) => {
    const admin = client.db("admin");
    const collection = client.db("bench").collection("orders");
    await admin.command({ balancerStop: 1 });
    await admin.command({ enableSharding: "bench", primaryShard: "shard0" });
    await admin.command({ shardCollection: "bench.orders", key });
    await collection.createIndex({ placedAt: 1 });
    const load = await loadMs(collection, orders, copies);
    const scan = await medianMs(() => SCANS.count(collection));
    const { min, max } = await client.db("config").collection("chunks").findOne({ shard: "shard0" });
    const move = {
      moveChunk: "bench.orders",
      bounds: [min, max],
      to: "shard1",
      forceJumbo: true,
      _waitForDelete: true,
    };
    const migration = await elapsedMs(() => admin.command(move));
    return { "a load": load / copies, "a scan": scan / copies, "a migration": migration / copies };
  });
}

export const tenTimes = {
  async run() {
    const orders = makeOrders(ORDERS);
    const before = process.memoryUsage.rss();
    let peak = before;
    const watch = setInterval(() => {
      peak = Math.max(peak, process.memoryUsage.rss());
    }, 20);
    const rows = [];
    for (const [kind, key] of Object.entries({ ranged: { _id: 1 }, hashed: { reference: "hashed" } })) {
      // Only the first run's memory counts: a closed cluster's stays until a garbage collection.
      const large = await costsPerCopy(orders, 10, key).finally(() => clearInterval(watch));
      const small = await costsPerCopy(orders, 1, key);
      for (const name of Object.keys(small)) {
        const label = `Cost per document of ${name} at ten times the documents, ${kind} key`;
        rows.push({ label, figure: large[name] / small[name], atMost: 3 });
      }
    }
    const label = `Memory taken at ten times the documents, beyond the ${CACHE_MB} MB cache, MB`;
    return [...rows, { label, figure: (peak - before) / 2 ** 20 - CACHE_MB, atMost: 250 }];
  },
};
