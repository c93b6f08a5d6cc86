// A program that imports the driver's constants, classes and types keeps working when it imports ours.
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import * as driver from "mongodb";
import { expect, test } from "vitest";
import * as shardlite from "../../../core/doors/index.ts";
import { type Item, idsOf, numbered, throughBothDoors } from "./doors.ts";

const { ReadConcern, ReadPreference, ReturnDocument, WriteConcern } = shardlite;

test.each([
  "ReturnDocument",
  "ProfilingLevel",
  "MongoErrorLabel",
  "ExplainVerbosity",
  "ReadConcernLevel",
  "ReadPreferenceMode",
] as const)("%s has the driver's values", (name) => {
  expect({ ...driver }[name]).toMatchObject({ ...shardlite }[name]);
});

test("the driver's network errors are instances of ours", () => {
  expect(new driver.MongoNetworkTimeoutError("late")).toBeInstanceOf(shardlite.MongoNetworkError);
  expect(new driver.MongoOperationTimeoutError("late")).toBeInstanceOf(shardlite.MongoOperationTimeoutError);
});

throughBothDoors("the driver's names", (door) => {
  test("concerns and read preferences may be instances", async () => {
    const updateOne: shardlite.UpdateOneModel<Item> = { filter: { _id: 1 }, update: { $set: { n: 1 } }, upsert: true };
    await door.items.bulkWrite([{ updateOne }], { writeConcern: new WriteConcern("majority", 1000, true) });
    const options = { readPreference: ReadPreference.nearest, readConcern: new ReadConcern(ReadConcern.MAJORITY) };
    expect(await door.items.findOne({}, options)).toEqual({ _id: 1, n: 1 });
    const returnDocument = ReturnDocument.AFTER;
    expect(await door.items.findOneAndUpdate({}, { $inc: { n: 1 } }, { returnDocument })).toEqual({ _id: 1, n: 2 });
    await expect(door.items.insertOne({ _id: 2 }, { writeConcern: new WriteConcern(9) })).rejects.toThrow();
  });

  test("aggregate takes the option out", async () => {
    await door.items.insertMany(numbered(3));
    expect(await door.items.aggregate([{ $match: { group: 1 } }], { out: "copy" }).toArray()).toEqual([]);
    expect(idsOf(await door.db.collection("copy").find().toArray())).toEqual([1]);
  });

  test("a command's cursor has setters for its later batches", async () => {
    await door.items.insertMany(numbered(6));
    const cursor = door.db.runCursorCommand({ find: "items", batchSize: 1 }).setBatchSize(2).setComment("mine");
    await cursor.next();
    await cursor.next();
    expect(cursor.bufferedCount()).toBe(1);
    await cursor.close();
  });

  test("an upload tells its length", async () => {
    const upload = new door.Bucket(door.db, { chunkSizeBytes: 4 }).openUploadStream("greeting");
    await pipeline(Readable.from(["hello world"]), upload);
    expect([upload.length, upload.done]).toEqual([11, true]);
  });
});

test("Atlas Search is refused by name", async () => {
  const client = await shardlite.open();
  const items = client.db("a").collection("items");
  await expect(items.createSearchIndex()).rejects.toThrow("createSearchIndexes is not supported");
  await expect(items.listSearchIndexes().toArray()).rejects.toThrow("$listSearchIndexes");
  await client.close();
});
