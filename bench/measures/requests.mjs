// Small requests that differ a little from the bare `findOne` and `updateOne`, and so must cost little more.
import { elapsedMs, insertInBatches, median, withShardlite } from "../peers.mjs";
import { makeOrders, seededRandom } from "../workloads.mjs";

const ORDERS = 100_000;
const CALLS = 10_000;
const ROUNDS = 7;
const VIEWED = { $inc: { views: 1 } };

const findById = ({ orders }, { _id }) => orders.findOne({ _id });
const updateById = ({ orders }, { _id }) => orders.updateOne({ _id }, VIEWED);

const READS = {
  "a projection": ({ orders }, { _id }) => orders.findOne({ _id }, { projection: { status: 1, total: 1 } }),
  "a session": ({ orders, session }, { _id }) => orders.findOne({ _id }, { session }),
  "a second condition": ({ orders }, { _id, status }) => orders.findOne({ _id, status }),
  "a compound key": ({ orders }, { shop, number }) => orders.findOne({ shop, number }),
  "a cursor": ({ orders }, { _id }) => orders.find({ _id }).toArray(),
};

const WRITES = {
  "a session": ({ orders, session }, { _id }) => orders.updateOne({ _id }, VIEWED, { session }),
  "a second condition": ({ orders }, { _id, status }) => orders.updateOne({ _id, status }, VIEWED),
  "a compound key": ({ orders }, { shop, number }) => orders.updateOne({ shop, number }, VIEWED),
  "`$push`": ({ orders }, { _id }) => orders.updateOne({ _id }, { $push: { notes: "seen" } }),
  "`findOneAndUpdate`": ({ orders }, { _id }) => orders.findOneAndUpdate({ _id }, VIEWED, { returnDocument: "after" }),
};

async function load(client) {
  const orders = client.db("bench").collection("orders");
  const documents = makeOrders(ORDERS).map((order, i) => ({ ...order, shop: i % 1000, number: Math.floor(i / 1000) }));
  await orders.createIndex({ shop: 1, number: 1 });
  await insertInBatches(orders, documents);
  const keys = documents.map(({ _id, status, shop, number }) => ({ _id, status, shop, number }));
  return { orders, keys, session: client.startSession(), random: seededRandom(1) };
}

function callsMs(data, call) {
  const sample = Array.from({ length: CALLS }, () => ({ ...data.keys[data.random(ORDERS)] }));
  return elapsedMs(async () => {
    for (const key of sample) await call(data, key);
  });
}

/** The two take turns, so that a slow moment of the machine weighs on both. */
async function costOver(measured, baseline) {
  const ratios = [];
  for (let round = 0; round < ROUNDS; round++) ratios.push((await measured()) / (await baseline()));
  return median(ratios);
}

async function rowsOf(data, verb, variants, bare) {
  const rows = [];
  for (const [name, call] of Object.entries(variants)) {
    const figure = await costOver(
      () => callsMs(data, call),
      () => callsMs(data, bare),
    );
    rows.push({ label: `Cost of ${verb} with ${name}, over the bare one`, figure, atMost: 2 });
  }
  return rows;
}

export const smallRequests = {
  run: () =>
    withShardlite({}, async (client) => {
      const data = await load(client);
      return [
        ...(await rowsOf(data, "a read", READS, findById)),
        ...(await rowsOf(data, "an update", WRITES, updateById)),
      ];
    }),
};

export const replicatedRead = {
  run: () =>
    withShardlite({ members: 3 }, (set) =>
      withShardlite({}, async (single) => {
        const [onSet, onSingle] = [await load(set), await load(single)];
        const figure = await costOver(
          () => callsMs(onSet, findById),
          () => callsMs(onSingle, findById),
        );
        return [{ label: "Cost of a read on three members, over one", figure, atMost: 2 }];
      }),
    ),
};
