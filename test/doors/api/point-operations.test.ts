// Operations on one document take a prepared point read, and an update edits only the fields that it names. Here they
// are held equal to a scan of the collection, with a validator that makes each update decode the whole document.
import fc from "fast-check";
import { expect, test } from "vitest";
import { Double, Long, ObjectId, open } from "../../../core/doors/index.ts";

const plain = fc.constantFrom(
  0,
  1,
  2,
  1.5,
  -0,
  2 ** 31 - 1,
  2 ** 53,
  Number.NaN,
  "a",
  "é",
  new Date(5),
  new ObjectId("0".repeat(24)),
);
const stored = fc.oneof(
  { weight: 5, arbitrary: plain },
  fc.constantFrom(null, true, [1, 2], { x: 1 }, { y: "a", x: { y: 1 } }, new Double(1), Long.ONE),
);
const names = fc.constantFrom("_id", "k", "u", "n", "s", "é", "n.x", "n.y", "n.x.y", "s.0", "u.x");
const fields = (values) => fc.dictionary(names, values, { minKeys: 1, maxKeys: 2, noNullPrototype: true });
const pointFilter = fc.tuple(fc.constantFrom("_id", "u"), plain).map(([name, value]) => ({ [name]: value }));
const calls = fc.oneof(
  fc.tuple(
    fc.constant("insertOne"),
    fc.record({ _id: plain, k: plain, u: stored, n: stored, s: stored, é: plain }, { noNullPrototype: true }),
  ),
  fc.tuple(fc.constant("findOne"), pointFilter),
  fc.tuple(fc.constant("deleteOne"), pointFilter),
  {
    weight: 4,
    arbitrary: fc.tuple(
      fc.constant("updateOne"),
      pointFilter,
      fc.dictionary(fc.constantFrom("$set", "$set", "$inc", "$inc", "$unset", "$min", "$push"), fields(stored), {
        minKeys: 1,
        noNullPrototype: true,
      }),
    ),
  },
);

test.each([[undefined], [{ _id: "hashed" }]])(
  "point operations answer as scans do, with the shard key %j",
  async (key) => {
    const client = await open(":memory:", { shards: 2 });
    const [point, scanned] = ["point", "scanned"].map((name) => client.db("a").collection(name));
    for (const collection of [point, scanned]) {
      if (key) await client.sh.shardCollection(collection.namespace, key);
      await collection.createIndex({ u: 1 }, { unique: !key });
    }
    await client.db("a").command({ collMod: "scanned", validator: { $expr: true } });
    const outcome = (result: Promise<unknown>) => result.catch(({ code }) => ({ code }));
    const bytesOf = (collection) =>
      collection
        .find({}, { raw: true, sort: { _id: 1 } })
        .toArray()
        .then((all) => Buffer.concat(all).toString("hex"));
    for (const [method, ...args] of fc.sample(calls, { seed: 4, numRuns: 2000 })) {
      // Several documents may have one `u` when it is not unique, and either is a right answer.
      if (key && method !== "insertOne" && "u" in args[0]) continue;
      const call = fc.stringify([method, args]);
      const expected = await outcome(scanned[method](...args, { hint: { $natural: 1 } }));
      expect(await outcome(point[method](...args)), call).toEqual(expected);
      expect(await bytesOf(point), call).toBe(await bytesOf(scanned));
    }
    await client.close();
  },
);

test("a point read does not find an orphan", async () => {
  const client = await open(":memory:", { shards: 2 });
  const things = client.db("a").collection("things");
  await client.sh.enableSharding("a", "shard0");
  await client.sh.shardCollection("a.things", { k: 1 });
  await things.insertOne({ _id: 1, k: 1, n: 0 });
  await client.sh.splitAt("a.things", { k: 5 });
  await client.sh.moveChunk("a.things", { k: 1 }, "shard1");
  await things.updateOne({ k: 1 }, { $inc: { n: 1 } });
  await things.updateOne({ _id: 1 }, { $inc: { n: 1 } });
  expect(await things.findOne({ _id: 1 })).toEqual({ _id: 1, k: 1, n: 2 });
  await client.close();
});

test("an update that names no shard changes one document, wherever it is", async () => {
  const client = await open(":memory:", { shards: 3 });
  const things = client.db("a").collection("things");
  await client.sh.shardCollection("a.things", { k: "hashed" });
  await things.createIndex({ group: 1 });
  await things.insertMany(Array.from({ length: 30 }, (_, k) => ({ _id: k, k, group: 1, n: 0 })));
  for (let _id = 0; _id <= 30; _id++) {
    expect((await things.updateOne({ _id }, { $inc: { n: 1 } })).modifiedCount).toBe(_id < 30 ? 1 : 0);
  }
  await things.updateOne({ group: 1 }, { $inc: { n: 1 } });
  expect([await things.countDocuments({ n: 1 }), await things.countDocuments({ n: 2 })]).toEqual([29, 1]);
  await client.close();
});

test("a findOne that names no shard finds its document on any, also when a shard must wait", async () => {
  const client = await open(":memory:", { shards: 3, members: 3 });
  const things = client.db("a").collection("things");
  await client.sh.shardCollection("a.things", { k: "hashed" });
  await things.insertMany(Array.from({ length: 30 }, (_, k) => ({ _id: k, k })));
  for (const options of [undefined, { readConcern: { level: "linearizable" } }]) {
    for (let _id = 0; _id <= 30; _id++) {
      expect(await things.findOne({ _id }, options)).toEqual(_id < 30 ? { _id, k: _id } : null);
    }
    expect(await things.find({}, options).limit(1).toArray()).toHaveLength(1);
  }
  await client.close();
});

test("an update of a nested field is described by its path", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertOne({ _id: 1, a: { b: 1 } });
  const stream = things.watch();
  await stream.tryNext();
  await things.updateOne({ _id: 1 }, { $set: { "a.b": 2 } });
  await things.updateMany({}, { $inc: { "a.b": 1 } });
  const changes = [await stream.next(), await stream.next()].map((event) => event.updateDescription.updatedFields);
  expect(changes).toEqual([{ "a.b": 2 }, { "a.b": 3 }]);
  await client.close();
});

test("point operations are counted and profiled, and wait for fsyncLock", async () => {
  const client = await open();
  const [db, admin] = [client.db("a"), client.db("admin")];
  const things = db.collection("things");
  async function work(_id: number) {
    await things.insertOne({ _id, n: 0 });
    await things.updateOne({ _id }, { $inc: { n: 1 } });
    await things.findOne({ _id });
  }
  for (const _id of [1, 2, 3]) await work(_id);
  expect((await admin.command({ serverStatus: 1 })).opcounters).toMatchObject({ insert: 3, update: 3, query: 3 });

  await db.command({ profile: 2 });
  await work(4);
  await db.command({ profile: 0 });
  expect(await db.collection("system.profile").countDocuments({ ns: "a.things" })).toBe(3);

  await admin.command({ fsync: 1, lock: true });
  const held = things.insertOne({ _id: 5 });
  expect(await things.findOne({ _id: 5 })).toBeNull();
  await admin.command({ fsyncUnlock: 1 });
  await held;
  await client.close();
});
