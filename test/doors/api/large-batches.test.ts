import { expect, test } from "vitest";
import { open } from "../../../core/doors/index.ts";

const batchOf = (number) =>
  Array.from({ length: 600 }, (_, i) => ({
    _id: number * 1000 + i,
    text: `${number}:${i}`.padEnd(300, "x"),
    n: i % 7,
  }));

test("large batches that overlap, fail or wait for a commit keep their own bytes", async () => {
  const client = await open(undefined, { shards: 2, members: 2 });
  const things = client.db("a").collection("things");
  await client.sh.shardCollection("a.things", { _id: "hashed" });
  await things.createIndex({ n: 1, text: -1 });
  const session = client.startSession();
  session.startTransaction();
  await things.insertMany(batchOf(0), { session });
  await things.insertMany(batchOf(1));
  const outcomes = await Promise.allSettled([
    things.insertMany([...batchOf(2), ...batchOf(1), ...batchOf(9)]),
    things.insertMany(batchOf(3), { writeConcern: { w: 0 } }),
    things.insertMany(batchOf(4), { writeConcern: { w: "majority" }, ordered: false }),
    things.insertMany(batchOf(5)).then(() => things.insertMany(batchOf(6))),
  ]);
  await session.commitTransaction();

  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([11000, undefined, undefined, undefined]);
  const expected = [0, 1, 2, 3, 4, 5, 6].flatMap(batchOf);
  expect(await things.find().sort({ _id: 1 }).toArray()).toEqual(expected);
  expect(await things.find().hint({ n: 1, text: -1 }).sort({ _id: 1 }).toArray()).toEqual(expected);
  await client.close();
});
