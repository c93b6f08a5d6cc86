// What columns cost: to build, to keep up, and on data that is far larger than the cache.
import { elapsedMs, insertInBatches, median, medianMs, withShardlite } from "../peers.mjs";
import { makeOrders, seededRandom } from "../workloads.mjs";
import { BACKWARD, SCANS } from "./scans.mjs";

const ORDERS = 200_000;

async function load(client, name, orders, copies) {
  const collection = client.db("bench").collection(name);
  for (let at = 0; at < ORDERS * copies; at += 1000) {
    const batch = orders.slice(at % ORDERS, (at % ORDERS) + 1000).map((order, i) => ({ ...order, _id: at + i }));
    await collection.insertMany(batch, { ordered: false });
  }
  return collection;
}

export const firstScans = {
  run: () =>
    withShardlite({}, async (client) => {
      const orders = makeOrders(ORDERS);
      const rows = [];
      for (const [name, scan] of Object.entries(SCANS)) {
        const ratios = [];
        for (let round = 0; round < 5; round++) {
          const collection = await load(client, "orders", orders, 1);
          const plain = await medianMs(() => scan(collection, BACKWARD), 3);
          ratios.push((await elapsedMs(() => scan(collection))) / plain);
          await collection.drop();
        }
        rows.push({
          label: `Cost of the ${name} that builds columns, over one without`,
          figure: median(ratios),
          atMost: 1.5,
        });
      }
      return rows;
    }),
};

export const updatesBesideColumns = {
  run: () =>
    withShardlite({}, async (client) => {
      const orders = client.db("bench").collection("orders");
      const random = seededRandom(1);
      await insertInBatches(orders, makeOrders(ORDERS));
      const update = async () => {
        for (let i = 0; i < 4000; i++) await orders.updateOne({ _id: random(ORDERS) }, { $inc: { total: 1 } });
      };
      const without = await medianMs(update, 15);
      const times = [];
      for (let round = 0; round < 15; round++) {
        for (const scan of Object.values(SCANS)) await scan(orders);
        times.push(await elapsedMs(update));
      }
      return [
        { label: "Cost of an update beside four columns, over none", figure: median(times) / without, atMost: 1.25 },
      ];
    }),
};

export const tenTimesTheCache = {
  async run() {
    const cacheSizeMB = 50;
    const orders = makeOrders(ORDERS);
    const before = process.memoryUsage.rss();
    let peak = before;
    const watch = setInterval(() => {
      peak = Math.max(peak, process.memoryUsage.rss());
    }, 20);
    const rows = await withShardlite({ cacheSizeMB }, async (client) => {
      const collection = await load(client, "orders", orders, 10);
      const found = [];
      for (const [name, scan] of Object.entries(SCANS)) {
        const figure = (await medianMs(() => scan(collection))) / (await medianMs(() => scan(collection, BACKWARD)));
        found.push({ label: `Cost of a ${name} on ten times the cache, over one without columns`, figure, atMost: 1 });
      }
      return found;
    }).finally(() => clearInterval(watch));
    const label = `Memory taken by those, beyond the ${cacheSizeMB} MB cache, MB`;
    return [...rows, { label, figure: (peak - before) / 2 ** 20 - cacheSizeMB, atMost: 250 }];
  },
};
