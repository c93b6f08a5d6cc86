import { expect, test } from "vitest";
import type { Sort } from "../../../core/doors/index.ts";
import { failure, idsOf, numbered, throughBothDoors } from "./doors.ts";

throughBothDoors("cursors", (door) => {
  test("chain, in batches", async () => {
    await door.items.insertMany(numbered(250));
    const cursor = door.items.find({ group: 1 }).sort({ _id: -1 }).skip(1).limit(5).batchSize(2).project({ group: 0 });
    expect(await cursor.clone().toArray()).toEqual([244, 241, 238, 235, 232].map((_id) => ({ _id })));
    expect(
      await cursor
        .map(({ _id }) => _id)
        .map(String)
        .toArray(),
    ).toEqual(["244", "241", "238", "235", "232"]);
    expect(await door.items.find().toArray()).toHaveLength(250);
    expect(await door.items.find().limit(-3).toArray()).toHaveLength(3);
  });

  test("sort takes every form", async () => {
    await door.items.insertMany(numbered(4));
    const forms: [Sort, number[]][] = [
      [
        ["_id", "desc"],
        [3, 2, 1, 0],
      ],
      [
        ["group", "_id"],
        [0, 3, 1, 2],
      ],
      [
        [
          ["group", "ascending"],
          ["_id", -1],
        ],
        [3, 0, 1, 2],
      ],
      [
        new Map([
          ["group", -1],
          ["_id", 1],
        ] as const),
        [2, 1, 0, 3],
      ],
    ];
    for (const [sort, ids] of forms) expect(idsOf(await door.items.find().sort(sort).toArray())).toEqual(ids);
    expect(() => door.items.find().sort({ a: 2 as never })).toThrow("Invalid sort direction");
  });

  test("step, rewind and close", async () => {
    await door.items.insertMany(numbered(3));
    const cursor = door.items.find({}, { sort: "_id", batchSize: 2 });
    expect([await cursor.hasNext(), cursor.bufferedCount(), (await cursor.next())?._id]).toEqual([true, 2, 0]);
    expect(() => cursor.limit(1)).toThrow("Cursor is already initialized");
    expect(idsOf(await cursor.toArray())).toEqual([1, 2]);
    expect([cursor.closed, await cursor.hasNext()]).toEqual([true, false]);
    cursor.rewind();
    expect((await cursor.next())?._id).toBe(0);
    await cursor.close();
    expect((await failure(cursor.next())).name).toBe("MongoCursorExhaustedError");
  });

  test("leaving a loop kills the database's cursor", async () => {
    await door.items.insertMany(numbered(10));
    await door.client.withSession(async (session) => {
      const cursor = door.items.find({}, { batchSize: 2, session });
      let getMore: unknown;
      for await (const _ of cursor) {
        getMore = cursor.id;
        break;
      }
      expect(await failure(door.db.command({ getMore, collection: "items" }, { session }))).toMatchObject({ code: 43 });
    });
  });

  test("stream, and pass errors on", async () => {
    await door.items.insertMany(numbered(7));
    expect(idsOf(await door.items.find().sort("_id").batchSize(3).stream().toArray())).toEqual([0, 1, 2, 3, 4, 5, 6]);
    expect(await failure(door.items.find({ $nope: 1 }).stream().toArray())).toMatchObject({ code: 2 });
  });

  test("aggregate, explain and write out", async () => {
    const { items, db } = door;
    await items.insertMany(numbered(7));
    const groups = items
      .aggregate()
      .match({ _id: { $gt: 0 } })
      .group({ _id: "$group", sum: { $sum: "$_id" } })
      .sort({ _id: 1 });
    expect(await groups.clone().limit(2).toArray()).toEqual([
      { _id: 0, sum: 9 },
      { _id: 1, sum: 5 },
    ]);
    expect(await groups.out("sums").toArray()).toEqual([]);
    expect(await db.collection("sums").countDocuments()).toBe(3);
    expect((await items.find({ group: 0 }).explain("executionStats")).executionStats.nReturned).toBe(3);
    expect(await items.find({}, { explain: "queryPlanner" }).next()).toHaveProperty("queryPlanner");
  });

  test("a tailable cursor waits for more", async () => {
    const log = await door.db.createCollection<{ _id: number }>("log", { capped: true, size: 4096 });
    await log.insertOne({ _id: 1 });
    const cursor = log.find({}, { tailable: true, awaitData: true, maxAwaitTimeMS: 20 });
    expect([await cursor.next(), await cursor.tryNext()]).toEqual([{ _id: 1 }, null]);
    const [next] = await Promise.all([cursor.next(), log.insertOne({ _id: 2 })]);
    expect(next).toEqual({ _id: 2 });
    await cursor.close();
  });
});
