// What Shardlite costs the process that it lives in.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { ENTRY, elapsedMs, insertInBatches, inTempFolder, median, medianMs, withShardlite } from "../peers.mjs";
import { makeOrders } from "../workloads.mjs";
import { BACKWARD, SCANS } from "./scans.mjs";

const FIRST_WRITE = `require(process.argv[1]).open(process.argv[2])
  .then((client) => client.db("a").collection("b").insertOne({ n: 1 })).then(() => process.exit())`;

export const coldStart = {
  run: () =>
    inTempFolder(async (folder) => {
      const [bare, writing] = [[], []];
      for (let run = 0; run < 15; run++) {
        bare.push(await elapsedMs(() => execFileSync(process.execPath, ["-e", "0"])));
        const args = ["-e", FIRST_WRITE, ENTRY, join(folder, String(run))];
        writing.push(await elapsedMs(() => execFileSync(process.execPath, args)));
      }
      return [
        { label: "A new process's first write, over `node -e 0`", figure: median(writing) / median(bare), atMost: 3 },
      ];
    }),
};

/** Short work is repeated, or the 99th percentile of its few turns would just be the longest. */
async function delayDuring(name, work, rounds = 1) {
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  await sleep(5);
  for (let round = 0; round < rounds; round++) await work(round);
  await sleep(5);
  delays.disable();
  return {
    label: `Event loop delay during ${name}, 99th percentile, ms`,
    figure: delays.percentile(99) / 1e6,
    atMost: 25,
  };
}

/** Each reads the whole collection, and the first ones build columns. */
const HEAVY = [
  [{ $group: { _id: "$reference", total: { $sum: "$total" } } }, { $sort: { total: -1 } }, { $limit: 3 }],
  [
    { $group: { _id: "$status", customers: { $addToSet: "$customerId" } } },
    { $project: { n: { $size: "$customers" } } },
  ],
  [{ $group: { _id: { customer: "$customerId", region: "$region" } } }, { $count: "n" }],
  [{ $sort: { weight: 1 } }, { $skip: 399_990 }],
  [
    { $setWindowFields: { partitionBy: "$region", sortBy: { placedAt: 1 }, output: { at: { $rank: {} } } } },
    { $match: { at: 1 } },
  ],
];

export const eventLoop = {
  run: () =>
    withShardlite({ shards: 2 }, async (client) => {
      const admin = client.db("admin");
      const orders = client.db("bench").collection("orders");
      await admin.command({ balancerStop: 1 });
      await admin.command({ enableSharding: "bench", primaryShard: "shard0" });
      await admin.command({ shardCollection: "bench.orders", key: { _id: 1 } });
      await insertInBatches(orders, makeOrders(400_000));
      const scan = () => orders.countDocuments({ $expr: { $gt: [{ $multiply: ["$total", "$weight"] }, 1000] } });
      const build = () => orders.createIndex({ customerId: 1, placedAt: -1 }).then((name) => orders.dropIndex(name));
      const move = (round) =>
        admin.command({
          moveChunk: "bench.orders",
          find: { _id: 0 },
          to: `shard${1 - (round % 2)}`,
          _waitForDelete: true,
        });
      return [
        await delayDuring("a scan", scan, 15),
        await delayDuring(
          "groups, sorts and windows",
          (round) => orders.aggregate(HEAVY[round]).toArray(),
          HEAVY.length,
        ),
        await delayDuring("an index build", build, 5),
        await delayDuring("a migration", move, 3),
        await delayDuring("a checkpoint", () => client.close()),
      ];
    }),
};

function scanTimes(threads, documents) {
  return withShardlite({ shards: 2, threads }, async (client) => {
    const orders = client.db("bench").collection("orders");
    await client.sh.shardCollection("bench.orders", { _id: "hashed" });
    await insertInBatches(orders, documents);
    return {
      "A broadcast scan of documents": await medianMs(() => SCANS.count(orders, BACKWARD), 41),
      "A broadcast count on columns": await medianMs(() => SCANS.count(orders), 41),
      "A `$group`": await medianMs(() => SCANS.group(orders), 41),
    };
  });
}

export const threads = {
  async run() {
    const documents = makeOrders(600_000);
    const [one, two] = [await scanTimes(false, documents), await scanTimes(2, documents)];
    return Object.keys(one).map((name) => ({
      label: `${name} on two threads, over one`,
      figure: one[name] / two[name],
      atLeast: 1.6,
    }));
  },
};
