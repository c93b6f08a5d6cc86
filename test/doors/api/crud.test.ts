import { expect, test } from "vitest";
import {
  Decimal128,
  type Document,
  Long,
  MongoBulkWriteError,
  MongoServerError,
  ObjectId,
} from "../../../core/doors/index.ts";
import { failure, idsOf, numbered, throughBothDoors } from "./doors.ts";

throughBothDoors("writes and reads", (door) => {
  test("insertOne gives the document an _id, and every type comes back", async () => {
    const things = door.db.collection("things");
    const thing: Document = { at: new Date(7), big: 2n ** 60n, price: Decimal128.fromString("1.50"), gone: undefined };
    const { acknowledged, insertedId } = await things.insertOne(thing);
    expect([acknowledged, insertedId]).toEqual([true, thing._id]);
    const found = (await things.findOne({ _id: new ObjectId(String(insertedId)) })) as Document;
    expect(Object.keys(found)).toEqual(["_id", "at", "big", "price", "gone"]);
    expect([found.at, String(found.big), String(found.price), found.gone]).toEqual([
      new Date(7),
      String(2n ** 60n),
      "1.50",
      null,
    ]);
    expect(await things.findOne({ at: 1 })).toBeNull();
  });

  test("BSON options are inherited, and a call's own come first", async () => {
    const items = door.client
      .db(door.db.databaseName, { useBigInt64: true })
      .collection<Document>("items", { ignoreUndefined: true });
    await items.insertOne({ n: Long.fromNumber(5), gone: undefined });
    const projection = { _id: 0 };
    expect(await items.findOne({}, { projection })).toStrictEqual({ n: 5n });
    expect(await items.findOne({}, { projection, useBigInt64: false })).toStrictEqual({ n: 5 });
    expect(await items.find({}, { projection, raw: true }).next()).toHaveLength(16);
  });

  test("a duplicate key is a MongoServerError with the key", async () => {
    await door.items.insertOne({ _id: 1 });
    const error = await failure(door.items.insertOne({ _id: 1 }));
    expect(error).toBeInstanceOf(MongoServerError);
    expect(error).not.toBeInstanceOf(MongoBulkWriteError);
    expect(error).toMatchObject({
      name: "MongoServerError",
      code: 11000,
      keyPattern: { _id: 1 },
      keyValue: { _id: 1 },
    });
    expect(error.errmsg).toMatch(/^E11000/);
    expect(await failure(door.items.findOne({ a: { $nope: 1 } }))).toMatchObject({ code: 2, codeName: "BadValue" });
  });

  test.each([
    [true, { 0: 1 }, [1]],
    [false, { 0: 1, 2: 2 }, [1, 3]],
  ])("insertMany with ordered: %s reports what it stored", async (ordered, insertedIds, failed) => {
    const error = await failure(door.items.insertMany([{ _id: 1 }, { _id: 1 }, { _id: 2 }, { _id: 2 }], { ordered }));
    expect(error).toBeInstanceOf(MongoBulkWriteError);
    const { code, insertedCount, writeErrors, result } = error as unknown as MongoBulkWriteError;
    expect([code, insertedCount, result.insertedIds]).toEqual([11000, Object.keys(insertedIds).length, insertedIds]);
    expect(writeErrors.map(({ index }) => index)).toEqual(failed);
    expect(writeErrors[0].getOperation()).toEqual({ _id: 1 });
  });

  test("a large insertMany keeps its indexes across commands", async () => {
    const error = await failure(door.items.insertMany([...numbered(10_005), { _id: 3 }, { _id: -1 }]));
    expect(error).toMatchObject({ insertedCount: 10_005, writeErrors: [{ index: 10_005 }] });
    expect(await door.items.estimatedDocumentCount()).toBe(10_005);
  });

  test("updates and deletes count what they did", async () => {
    const { items } = door;
    await items.insertMany(numbered(6));
    const none = { acknowledged: true, matchedCount: 0, modifiedCount: 0, upsertedCount: 0, upsertedId: null };
    expect(await items.updateOne({ _id: 0 }, { $set: { group: 0 } })).toEqual({ ...none, matchedCount: 1 });
    expect(await items.updateMany({ group: 1 }, [{ $set: { n: "$_id" } }])).toEqual({
      ...none,
      matchedCount: 2,
      modifiedCount: 2,
    });
    expect(await items.replaceOne({ _id: 9 }, { list: [1, 2] }, { upsert: true })).toEqual({
      ...none,
      upsertedCount: 1,
      upsertedId: 9,
    });
    await items.updateOne({ _id: 9 }, { $inc: { "list.$[x]": 5 } }, { arrayFilters: [{ x: 2 }] });
    expect(await items.findOne({ _id: 9 })).toEqual({ _id: 9, list: [1, 7] });
    expect(await items.deleteOne({ group: 2 })).toEqual({ acknowledged: true, deletedCount: 1 });
    expect(await items.deleteMany({ $expr: { $gt: ["$n", "$$n"] } }, { let: { n: 0 } })).toMatchObject({
      deletedCount: 2,
    });
    expect(await items.countDocuments({}, { skip: 1 })).toBe(3);
    expect(await items.distinct("group", { _id: { $lt: 4 } })).toEqual([0]);
  });

  test("findOneAnd… gives the document before or after", async () => {
    const { items } = door;
    await items.insertMany(numbered(3));
    expect(await items.findOneAndUpdate({}, { $set: { a: 1 } }, { sort: { _id: -1 } })).toEqual({ _id: 2, group: 2 });
    expect(
      await items.findOneAndReplace({ a: 1 }, { b: 1 }, { returnDocument: "after", projection: { _id: 0 } }),
    ).toEqual({ b: 1 });
    expect(await items.findOneAndDelete({ _id: 7 })).toBeNull();
    const result = await items.findOneAndUpdate(
      { _id: 7 },
      { $set: { a: 1 } },
      { upsert: true, includeResultMetadata: true },
    );
    expect(result).toMatchObject({
      ok: 1,
      value: null,
      lastErrorObject: { n: 1, updatedExisting: false, upserted: 7 },
    });
  });

  test.each([true, false])("bulkWrite with ordered: %s", async (ordered) => {
    const result = await door.items.bulkWrite(
      [
        { insertOne: { document: { _id: 1 } } },
        { updateOne: { filter: { _id: 2 }, update: { $set: { a: 1 } }, upsert: true } },
        { insertOne: { document: { _id: 3 } } },
        { updateMany: { filter: {}, update: { $set: { a: 1 } } } },
        { replaceOne: { filter: { _id: 4 }, replacement: { b: 1 }, upsert: true } },
        { deleteMany: { filter: { a: 1 } } },
      ],
      { ordered },
    );
    const counts = { insertedCount: 2, matchedCount: 3, modifiedCount: 2, deletedCount: 3, upsertedCount: 2 };
    expect(result).toMatchObject({ ...counts, insertedIds: { 0: 1, 2: 3 } });
    // The driver misnumbers the upserts of an unordered write whose kinds of operation alternate.
    if (!ordered && !door.isEmbedded) return;
    expect(result.upsertedIds).toEqual({ 1: 2, 4: 4 });
    expect(result.getUpsertedIdAt(1)).toEqual({ index: 4, _id: 4 });
  });

  test("the bulk builders run once", async () => {
    const bulk = door.items.initializeOrderedBulkOp().insert({ _id: 1 }).insert({ _id: 2 });
    bulk
      .find({ _id: 3 })
      .upsert()
      .updateOne({ $set: { a: 1 } });
    bulk.find({ _id: 1 }).deleteOne();
    expect(await bulk.execute()).toMatchObject({ insertedCount: 2, upsertedCount: 1, deletedCount: 1 });
    expect(await failure(bulk.execute())).toMatchObject({ name: "MongoBatchReExecutionError" });
    expect(idsOf(await door.items.find().sort("_id").toArray())).toEqual([2, 3]);
  });

  test("client.bulkWrite writes to several collections", async () => {
    const [namespace, other] = [door.items.namespace, `${door.db.databaseName}.other`];
    const result = await door.client.bulkWrite(
      [
        { namespace, name: "insertOne", document: { _id: 1 } },
        { namespace: other, name: "updateOne", filter: { _id: 2 }, update: { $set: { a: 1 } }, upsert: true },
        { namespace: other, name: "deleteMany", filter: {} },
      ],
      { verboseResults: true },
    );
    expect(result).toMatchObject({ acknowledged: true, insertedCount: 1, upsertedCount: 1, deletedCount: 1 });
    expect(result.updateResults?.get(1)).toMatchObject({ didUpsert: true, upsertedId: 2 });
    const error = await failure(door.client.bulkWrite([{ namespace, name: "insertOne", document: { _id: 1 } }]));
    expect(error.name).toBe("MongoClientBulkWriteError");
    expect((error.writeErrors as Map<number, Document>).get(0)?.code).toBe(11000);
  });

  test("bad arguments are refused before anything is sent", async () => {
    const { items } = door;
    const calls = [
      () => items.updateOne({}, { a: 1 }),
      () => items.replaceOne({}, { $set: { a: 1 } }),
      () => items.findOneAndUpdate({}, {}),
      () => items.insertMany([]),
      () => items.insertMany({} as never),
      () => items.insertMany([{ _id: 1 }, { _id: 2, text: "x".repeat(2 ** 24) }]),
      () => items.bulkWrite([{ insertOne: { document: { _id: 1 } } }, { upsertOne: {} } as never]),
      () => items.findOne([] as never),
    ];
    // The driver would store a document of its own making for the null.
    if (door.isEmbedded) calls.push(() => items.insertMany([{ _id: 1 }, null as never]));
    for (const call of calls)
      await expect(call(), String(call)).rejects.toHaveProperty("name", "MongoInvalidArgumentError");
    expect(await items.countDocuments()).toBe(0);
  });

  test("indexes take every form of keys", async () => {
    const { items } = door;
    expect(await items.createIndex("a")).toBe("a_1");
    expect(await items.createIndex([["b", -1], "c"], { unique: true })).toBe("b_-1_c_1");
    expect(await items.createIndexes([{ key: { d: "hashed" }, name: "mine" }])).toEqual(["mine"]);
    expect((await items.indexes())[2]).toEqual({ v: 2, key: { b: -1, c: 1 }, name: "b_-1_c_1", unique: true });
    await items.dropIndex("a_1");
    expect(await items.indexInformation()).toEqual({
      _id_: [["_id", 1]],
      "b_-1_c_1": [
        ["b", -1],
        ["c", 1],
      ],
      mine: [["d", "hashed"]],
    });
    expect(await items.dropIndexes()).toBe(true);
    expect([await items.indexExists("_id_"), await items.indexExists(["_id_", "mine"])]).toEqual([true, false]);
  });

  test("databases and collections", async () => {
    const { db } = door;
    const checked = await db.createCollection("checked", { validator: { n: { $gt: 0 } }, writeConcern: { w: 1 } });
    expect(await failure(checked.insertOne({ n: 0 }))).toMatchObject({ code: 121 });
    await checked.insertOne({ n: 0 }, { bypassDocumentValidation: true });
    const renamed = await checked.rename("renamed");
    expect([await renamed.isCapped(), (await renamed.options()).validator]).toEqual([false, { n: { $gt: 0 } }]);
    expect((await db.collections()).map(({ collectionName }) => collectionName)).toEqual(["renamed"]);
    expect((await db.admin().listDatabases()).databases.map(({ name }) => name)).toContain(db.databaseName);
    const { cursor, ok } = await db.command({ find: "renamed", projection: { _id: 0 } });
    expect([ok, cursor]).toEqual([1, { firstBatch: [{ n: 0 }], id: 0, ns: renamed.namespace }]);
    expect(await db.dropCollection("renamed")).toBe(true);
    expect(await db.listCollections().toArray()).toEqual([]);
  });
});
