// Queries that the main workloads do not have, each against mongod on the same documents.
import { elapsedMs, insertInBatches, medianMs, withMongoDB, withShardlite } from "../peers.mjs";
import { seededRandom } from "../workloads.mjs";

const DOCUMENTS = 200_000;
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

/** Each query answers with a number, on which the two engines must agree. */
function versusMongoDB({ documents, index, queries, atLeast, timesLoad = false }) {
  async function measure(client, given) {
    const collection = client.db("bench").collection("things");
    const loadMs = await elapsedMs(() => insertInBatches(collection, given));
    const results = timesLoad ? { "Loading nested documents": { ms: loadMs } } : {};
    if (index) await collection.createIndex(index);
    for (const [label, query] of Object.entries(queries)) {
      results[label] = { answer: await query(collection), ms: await medianMs(() => query(collection)) };
    }
    return results;
  }
  return {
    needsMongoDB: true,
    async run() {
      const given = documents(seededRandom(7));
      const theirs = await withMongoDB({}, (client) => measure(client, given));
      const ours = await withShardlite({}, (client) => measure(client, given));
      return Object.entries(ours).map(([label, { answer, ms }]) => {
        if (answer !== theirs[label].answer)
          throw new Error(`${label}: we answered ${answer}, mongod ${theirs[label].answer}`);
        return { label: `${label}, over mongod`, figure: theirs[label].ms / ms, atLeast };
      });
    },
  };
}

const count = async (cursor) => (await cursor.toArray()).length;
const word = (number) => `w${number.toString(36)}x`;

export const nestedDocuments = versusMongoDB({
  atLeast: 2,
  timesLoad: true,
  documents: (random) =>
    times(DOCUMENTS, (_id) => ({
      _id,
      customer: { name: word(random(20_000)), address: { country: word(random(40)), floor: random(20) } },
      shippedAt: new Date(random(1e9) * 1000),
      note: times(6, () => word(random(3000))).join(" "),
      lines: times(1 + random(4), () => ({ sku: word(random(500)), quantity: 1 + random(5), price: random(9000) / 4 })),
    })),
  queries: {
    "`$in` on a nested path": (things) =>
      things.countDocuments({ "customer.address.country": { $in: times(5, word) } }),
    "`$elemMatch`": (things) => things.countDocuments({ lines: { $elemMatch: { quantity: 5, price: { $gt: 2000 } } } }),
    "A substring": (things) => things.countDocuments({ note: /w1ax/ }),
    "A case-insensitive pattern": (things) => things.countDocuments({ "customer.name": /^W1A/i }),
    "`$expr` arithmetic": (things) =>
      things.countDocuments({ $expr: { $gt: [{ $multiply: ["$customer.address.floor", 3] }, 50] } }),
    "A nested projection": (things) =>
      count(things.find({ "customer.address.floor": 3 }, { projection: { "customer.name": 1, "lines.sku": 1 } })),
    "`$unwind` and `$group`": (things) =>
      count(
        things.aggregate([{ $unwind: "$lines" }, { $group: { _id: "$lines.sku", sold: { $sum: "$lines.quantity" } } }]),
      ),
    "`$unwind` and a computed sum": (things) => {
      const revenue = { $sum: { $multiply: ["$lines.quantity", "$lines.price"] } };
      return count(things.aggregate([{ $unwind: "$lines" }, { $group: { _id: "$lines.sku", revenue } }]));
    },
    "`$group` by year, with a set": (things) =>
      count(
        things.aggregate([
          { $group: { _id: { $year: "$shippedAt" }, floors: { $addToSet: "$customer.address.floor" } } },
        ]),
      ),
    "A pattern with classes": (things) => things.countDocuments({ note: /\bw[0-9]+x w[a-f]/ }),
    "A computed projection": (things) =>
      count(things.aggregate([{ $project: { country: { $toUpper: "$customer.address.country" } } }])),
    "`$group` by month, with a list": (things) => {
      const _id = { $dateToString: { format: "%Y-%m", date: "$shippedAt" } };
      return count(things.aggregate([{ $group: { _id, floors: { $push: "$customer.address.floor" } } }]));
    },
    "The latest of each group": (things) => {
      const $group = { _id: "$customer.address.country", latest: { $first: "$$ROOT" } };
      return count(things.aggregate([{ $sort: { shippedAt: -1 } }, { $group }]));
    },
    "`$group` with `$stdDevPop`": (things) => {
      const $group = { _id: "$customer.address.country", spread: { $stdDevPop: "$customer.address.floor" } };
      return count(things.aggregate([{ $group }]));
    },
    "The top 10 unwound elements": async (things) => {
      const stages = [{ $unwind: "$lines" }, { $sort: { "lines.price": -1, _id: 1 } }, { $limit: 10 }];
      return (await things.aggregate(stages).toArray())[9]._id;
    },
    "The latest 20": async (things) =>
      (await things.find().sort({ shippedAt: -1, _id: 1 }).limit(20).toArray())[19]._id,
  },
});

async function sumOver(repeats, query) {
  let total = 0;
  for (let i = 0; i < repeats; i++) total += await query(i);
  return total;
}

export const textSearch = versusMongoDB({
  atLeast: 1,
  documents: (random) =>
    times(DOCUMENTS, (_id) => ({ _id, body: times(10, () => word(random(1 + random(20_000)))).join(" ") })),
  index: { body: "text" },
  queries: {
    "A text search": (things) =>
      sumOver(50, (i) => count(things.find({ $text: { $search: `${word(i * 97)} ${word(i + 5000)}` } }))),
  },
});

export const nearest = versusMongoDB({
  atLeast: 1,
  documents: (random) =>
    times(DOCUMENTS, (_id) => ({
      _id,
      at: { type: "Point", coordinates: [random(4e7) / 1e6, 30 + random(2e7) / 1e6] },
    })),
  index: { at: "2dsphere" },
  queries: {
    "`$near`, the closest 20": (things) =>
      sumOver(100, async (i) => {
        const near = { $near: { $geometry: { type: "Point", coordinates: [1 + i / 3, 35 + i / 10] } } };
        return (await things.find({ at: near }).limit(20).toArray())[19]._id;
      }),
  },
});
