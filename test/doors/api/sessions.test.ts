import { once } from "node:events";
import { expect, test } from "vitest";
import { failure, numbered, throughBothDoors } from "./doors.ts";

throughBothDoors("sessions", (door) => {
  test("a transaction's writes show only once it commits", async () => {
    const { items, client } = door;
    await items.insertOne({ _id: 0 });
    const session = client.startSession();
    for (const [end, count] of [
      ["abortTransaction", 1],
      ["commitTransaction", 5],
    ] as const) {
      session.startTransaction({ writeConcern: { w: "majority" } });
      await items.insertMany(numbered(5).slice(1), { session });
      expect(await items.find({}, { session, batchSize: 2 }).toArray()).toHaveLength(5);
      expect(await items.countDocuments()).toBe(1);
      await session[end]();
      expect(await items.countDocuments({}, { session })).toBe(count);
    }
    await session.endSession();
    expect((await failure(items.findOne({}, { session }))).name).toBe("MongoExpiredSessionError");
  });

  test("withTransaction retries conflicts, and aborts on other errors", async () => {
    const { items, client } = door;
    await items.insertOne({ _id: 1, n: 0 });
    const add = (fails: boolean): Promise<string> =>
      client.withSession((session) =>
        session.withTransaction(async () => {
          const n = (await items.findOne({ _id: 1 }, { session }))?.n as number;
          await items.updateOne({ _id: 1 }, { $set: { n: n + 1 } }, { session });
          if (fails) throw new Error("changed my mind");
          return "done";
        }),
      );
    expect(await Promise.all([add(false), add(false), add(false)])).toEqual(["done", "done", "done"]);
    await expect(add(true)).rejects.toThrow("changed my mind");
    expect(await items.findOne()).toEqual({ _id: 1, n: 3 });
  });

  test("calls out of turn are refused", async () => {
    await door.client.withSession(async (session) => {
      await expect(session.commitTransaction()).rejects.toThrow("No transaction started");
      session.startTransaction();
      expect(() => session.startTransaction()).toThrow("Transaction already in progress");
      await session.commitTransaction();
      await expect(session.abortTransaction()).rejects.toThrow("after calling commitTransaction");
    });
  });

  test("a causal session's time advances", async () => {
    await door.client.withSession(async (session) => {
      await door.items.insertOne({ _id: 1 }, { session });
      const first = session.operationTime;
      await door.items.insertOne({ _id: 2 }, { session });
      expect(first && session.operationTime?.greaterThan(first)).toBe(true);
      expect(await door.items.countDocuments({}, { session, readPreference: "secondaryPreferred" })).toBe(2);
    });
  });

  test("a snapshot session keeps its moment", async () => {
    await door.items.insertOne({ _id: 1 }, { writeConcern: { w: "majority" } });
    await door.client.withSession({ snapshot: true }, async (session) => {
      expect(await door.items.countDocuments({}, { session })).toBe(1);
      await door.items.insertOne({ _id: 2 }, { writeConcern: { w: "majority" } });
      expect(await door.items.distinct("_id", {}, { session })).toEqual([1]);
    });
  });
});

throughBothDoors("change streams", (door) => {
  test("give events in order, and go on from a token", async () => {
    const { items } = door;
    await items.insertOne({ _id: 0 });
    const stream = items.watch([{ $match: { "documentKey._id": 1 } }], {
      fullDocument: "updateLookup",
      maxAwaitTimeMS: 20,
    });
    expect(await stream.tryNext()).toBeNull();
    await items.insertMany([{ _id: 2 }, { _id: 1 }]);
    await items.updateOne({ _id: 1 }, { $set: { a: 1 } });
    const inserted = await stream.next();
    expect(inserted).toMatchObject({ operationType: "insert", fullDocument: { _id: 1 } });
    await stream.close();
    await expect(stream.next()).rejects.toThrow("ChangeStream is closed");
    const resumed = door.db.watch([], { resumeAfter: inserted._id, maxAwaitTimeMS: 20 });
    const [updated] = await once(resumed, "change");
    expect(updated.updateDescription.updatedFields).toEqual({ a: 1 });
    await resumed.close();
  });
});
