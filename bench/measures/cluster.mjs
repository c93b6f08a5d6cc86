// Sharding, replication and transactions.
import { setImmediate as nextTurn } from "node:timers/promises";
import { elapsedMs, insertInBatches, median, medianMs, withMongoDB, withShardlite } from "../peers.mjs";
import { makeOrders, seededRandom } from "../workloads.mjs";

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

async function shardedOrders(client, name, key) {
  const admin = client.db("admin");
  await admin.command({ balancerStop: 1 });
  await admin.command({ enableSharding: "bench", primaryShard: "shard0" });
  await admin.command({ shardCollection: `bench.${name}`, key });
  return client.db("bench").collection(name);
}

export const orderedInsert = {
  run: () =>
    withShardlite({ shards: 2 }, async (client) => {
      const documents = makeOrders(100_000);
      const ratios = [];
      async function loadMs(ordered) {
        const orders = await shardedOrders(client, "orders", { reference: "hashed" });
        return elapsedMs(() => insertInBatches(orders, documents, { ordered })).finally(() => orders.drop());
      }
      for (let run = 0; run < 7; run++) ratios.push((await loadMs(false)) / (await loadMs(true)));
      return [{ label: "Ordered `insertMany` on a hashed key, over unordered", figure: median(ratios), atLeast: 0.7 }];
    }),
};

export const migrationStall = {
  run: () =>
    withShardlite({ shards: 2 }, async (client) => {
      const orders = await shardedOrders(client, "orders", { _id: 1 });
      await insertInBatches(orders, makeOrders(200_000));
      const random = seededRandom(1);
      let isMoving = true;
      let longestMs = 0;
      const move = { moveChunk: "bench.orders", find: { _id: 0 }, to: "shard1", _waitForDelete: true };
      const moved = client
        .db("admin")
        .command(move)
        .finally(() => {
          isMoving = false;
        });
      // The wait for the event loop counts too: a writer in the same process suffers it.
      const write = () => orders.updateOne({ _id: random(200_000) }, { $inc: { views: 1 } }).then(() => nextTurn());
      while (isMoving) longestMs = Math.max(longestMs, await elapsedMs(write));
      await moved;
      return [{ label: "Longest write while 200,000 documents move, ms", figure: longestMs, atMost: 100 }];
    }),
};

export const manyChunks = {
  run: () =>
    withShardlite({ shards: 2 }, async (client) => {
      const admin = client.db("admin");
      const documents = makeOrders(100_000);
      async function prepare(name, chunks) {
        const orders = await shardedOrders(client, name, { _id: 1 });
        for (let i = 1; i < chunks; i++)
          await admin.command({ split: orders.namespace, middle: { _id: (i * 100_000) / chunks } });
        // Neighbours on one shard route as one chunk, so the owners alternate.
        for (let i = 0; i < chunks; i += 2) {
          const find = { _id: (i * 100_000) / chunks };
          await admin.command({ moveChunk: orders.namespace, find, to: "shard1", _waitForDelete: true });
        }
        await insertInBatches(orders, documents);
        return async (run) => {
          const random = seededRandom(run);
          for (let i = 0; i < 20_000; i++) await orders.findOne({ _id: random(100_000) });
        };
      }
      const [few, many] = [await prepare("few", 2), await prepare("many", 10_000)];
      const ratios = [];
      for (let run = 0; run < 15; run++)
        ratios.push((await elapsedMs(() => many(run))) / (await elapsedMs(() => few(run))));
      const figure = median(ratios);
      return [{ label: "Cost of a targeted read with 10,000 chunks, over two", figure, atMost: 1.3 }];
    }),
};

function majorityWritesMs(client) {
  const log = client.db("bench").collection("log");
  async function writer() {
    for (let i = 0; i < 200; i++)
      await log.insertOne({ i, text: "x".repeat(200) }, { writeConcern: { w: "majority" } });
  }
  return medianMs(() => Promise.all(times(16, writer)), 3);
}

export const majorityWrites = {
  needsMongoDB: true,
  async run() {
    const figure =
      (await withMongoDB({ members: 3 }, majorityWritesMs)) / (await withShardlite({ members: 3 }, majorityWritesMs));
    return [{ label: '16 writers with `w: "majority"` on three members, over a replica set', figure, atLeast: 3 }];
  },
};

async function transfersMs(client) {
  const accounts = client.db("bench").collection("accounts");
  await accounts.insertMany(times(1000, (_id) => ({ _id, balance: 100 })));
  const session = client.startSession();
  async function transfer(i) {
    await accounts.updateOne({ _id: i }, { $inc: { balance: -1 } }, { session });
    await accounts.updateOne({ _id: 999 - i }, { $inc: { balance: 1 } }, { session });
  }
  return medianMs(async () => {
    for (let i = 0; i < 1000; i++) await session.withTransaction(() => transfer(i), { writeConcern: { w: 1 } });
  }, 7).finally(() => session.endSession());
}

export const transactions = {
  needsMongoDB: true,
  async run() {
    const figure = (await withMongoDB({ members: 1 }, transfersMs)) / (await withShardlite({}, transfersMs));
    return [{ label: "A two-document transaction, over a one-member replica set", figure, atLeast: 5 }];
  },
};
