// The events' shapes and the errors' codes are those of MongoDB 8.3.
import type { Document } from "bson";
import { expect, test } from "vitest";
import { failure, numbered, throughBothDoors } from "../../doors/api/doors.ts";
import { brief, drain, streamOf, watch } from "./support.ts";

const IMAGES = { changeStreamPreAndPostImages: { enabled: true } };
const MEGABYTE = 2 ** 20;

const withoutStamps = ({ _id, clusterTime, wallTime, ...rest }: Document): Document => rest;

throughBothDoors("change events", (door) => {
  const admin = (command: Document): Promise<Document> => door.client.db("admin").command(command);
  const shardItems = (key: Document): Promise<Document> =>
    admin({ shardCollection: `${door.db.databaseName}.items`, key });

  test("each write has its event", async () => {
    const { items, db } = door;
    const stream = await watch(items);
    await items.insertOne({ _id: 1, a: { b: 1 }, c: 2 });
    await db.collection("other").insertOne({});
    await items.updateOne({ _id: 1 }, { $inc: { "a.b": 4 }, $unset: { c: "" } });
    await items.updateOne({ _id: 1 }, { $set: { "a.b": 5 } });
    await items.replaceOne({ _id: 1 }, { d: 1 });
    await items.deleteOne({ _id: 1 });
    const events = await drain(stream);
    const common = { ns: { db: db.databaseName, coll: "items" }, documentKey: { _id: 1 } };
    const updateDescription = { updatedFields: { "a.b": 5 }, removedFields: ["c"], truncatedArrays: [] };
    expect(events.map(withoutStamps)).toEqual([
      { operationType: "insert", fullDocument: { _id: 1, a: { b: 1 }, c: 2 }, ...common },
      { operationType: "update", updateDescription, ...common },
      { operationType: "replace", fullDocument: { _id: 1, d: 1 }, ...common },
      { operationType: "delete", ...common },
    ]);
    expect(Math.abs(events[0].wallTime - events[0].clusterTime.t * 1000)).toBeLessThan(2000);
  });

  test("the shards' events come in the order of their writes, and so do their tokens", async () => {
    await shardItems({ group: "hashed" });
    const stream = await watch(door.items, { batchSize: 7 });
    const documents = numbered(40).map(({ _id }) => ({ _id, group: _id }));
    for (const document of documents) await door.items.insertOne(document);
    const events = await drain(stream);
    expect(events.map(({ documentKey }) => documentKey)).toEqual(documents);
    const tokens = events.map(({ _id }) => _id._data);
    expect(tokens).toEqual([...new Set(tokens)].sort());
  });

  test("updateLookup gives the document as it is now, or null", async () => {
    const { items } = door;
    await shardItems({ "at.k": "hashed" });
    await items.insertMany([{ _id: 1, at: { k: 1 } }, { _id: 2 }, { _id: 3, at: { k: 3 } }]);
    const stream = await watch(items, { fullDocument: "updateLookup" });
    for (const _id of [1, 2, 3, 1]) await items.updateOne({ _id }, { $inc: { n: 1 } });
    await items.deleteOne({ _id: 3 });
    const first = { _id: 1, at: { k: 1 }, n: 2 };
    const looked = (await drain(stream)).map(({ fullDocument }) => fullDocument);
    expect(looked).toEqual([first, { _id: 2, n: 1 }, null, first, undefined]);
  });

  test("images are those of the change's own moment, while they are enabled", async () => {
    const { items, db } = door;
    await db.createCollection("items", IMAGES);
    await shardItems({ _id: "hashed" });
    expect((await db.listCollections().toArray())[0]).toMatchObject({ options: IMAGES });
    const optional = await watch(items, { fullDocument: "whenAvailable", fullDocumentBeforeChange: "whenAvailable" });
    const start = { resumeAfter: optional.resumeToken };
    await items.insertOne({ _id: 1, n: 0 });
    await items.updateOne({ _id: 1 }, { $inc: { n: 1 } });
    await items.replaceOne({ _id: 1 }, { n: 2 });
    await items.deleteOne({ _id: 1 });
    await db.command({ collMod: "items", changeStreamPreAndPostImages: { enabled: false } });
    await items.insertOne({ _id: 1, n: 3 });
    await items.updateOne({ _id: 1 }, { $inc: { n: 1 } });
    const at = (n: number): Document => ({ _id: 1, n });
    expect((await drain(optional)).map((event) => [event.fullDocumentBeforeChange, event.fullDocument])).toEqual([
      [undefined, at(0)],
      [at(0), at(1)],
      [at(1), at(2)],
      [at(2), undefined],
      [undefined, at(3)],
      [null, null],
    ]);
    for (const option of ["fullDocument", "fullDocumentBeforeChange"]) {
      expect((await failure(drain(streamOf(items, { ...start, [option]: "required" })))).code).toBe(47);
    }
  });

  test("only a transaction's events have its session, and only once it commits", async () => {
    const { items, client } = door;
    await shardItems({ _id: "hashed" });
    const stream = await watch(items);
    const session = client.startSession();
    session.startTransaction();
    await items.insertOne({ _id: -1 }, { session });
    await session.abortTransaction();
    session.startTransaction();
    await items.insertMany(numbered(6), { session });
    expect(await stream.tryNext()).toBeNull();
    await session.commitTransaction();
    await items.insertOne({ _id: 6 }, { session });
    const events = await drain(stream);
    expect(brief(events).sort()).toEqual(numbered(7).map(({ _id }) => `insert ${_id}`));
    expect(events.map(({ txnNumber }) => txnNumber)).toEqual([...Array(6).fill(events[0].txnNumber), undefined]);
    expect(events[0].txnNumber).toBeGreaterThan(0);
    expect(events[5].lsid.id).toEqual(session.id?.id);
    await session.endSession();
  });

  test("a change to a sharded collection's catalog makes one event", async () => {
    const { items, db } = door;
    const ns = `${db.databaseName}.items`;
    const [expanded, plain] = [await watch(db, { showExpandedEvents: true }), await watch(db)];
    await shardItems({ k: "hashed" });
    await items.createIndex({ k: "hashed", j: 1 });
    await admin({ refineCollectionShardKey: ns, key: { k: "hashed", j: 1 } });
    await items.createIndex({ z: 1 });
    await db.command({ collMod: "items", index: { name: "z_1", hidden: true } });
    await items.dropIndex("z_1");
    await admin({ reshardCollection: ns, key: { _id: "hashed" } });
    await db.createCollection("view", { viewOn: "items", pipeline: [] });
    await db.command({ collMod: "view", viewOn: "items", pipeline: [{ $match: {} }] });
    await db.dropCollection("view");
    await items.rename("renamed");
    await db.dropDatabase();
    const events = await drain(expanded);
    const types = "create createIndexes shardCollection createIndexes refineCollectionShardKey createIndexes modify";
    const ending = ["rename items", "drop renamed", "dropDatabase", "invalidate"];
    expect(brief(events)).toEqual([
      ...`${types} dropIndexes reshardCollection`.split(" ").map((type) => `${type} items`),
      ...["create view", "modify view", "drop view"],
      ...ending,
    ]);
    expect(events[2].operationDescription).toMatchObject({ shardKey: { k: "hashed" }, unique: false });
    expect(events[6]).toMatchObject({
      operationDescription: { index: { name: "z_1", hidden: true } },
      stateBeforeChange: { collectionOptions: { uuid: events[0].collectionUUID }, indexOptions: { hidden: false } },
    });
    expect(events[9]).toMatchObject({ nsType: "view", operationDescription: { viewOn: "items", pipeline: [] } });
    expect(brief(await drain(plain))).toEqual(ending);
  });

  test("a stream on the cluster sees all databases, and outlives them", async () => {
    const stream = await watch(door.client);
    await door.items.insertOne({ _id: 1 });
    await door.client.db("admin").collection("notes").insertOne({});
    await door.db.dropDatabase();
    await door.items.insertOne({ _id: 2 });
    expect(brief(await drain(stream))).toEqual(["insert 1", "drop items", "dropDatabase", "insert 2"]);
  });

  test("a rename invalidates the streams of both names", async () => {
    await door.items.insertOne({ _id: 1 });
    const streams = [await watch(door.items), await watch(door.db.collection("target"))];
    await door.items.rename("target");
    for (const stream of streams) expect(brief(await drain(stream))).toEqual(["rename items", "invalidate"]);
  });

  test("a stream resumes from each event, and starts again after an invalidate", async () => {
    const { items } = door;
    const stream = await watch(items);
    await items.insertMany(numbered(2));
    await items.drop();
    await items.insertOne({ _id: 9 });
    const events = await drain(stream);
    expect(brief(events)).toEqual(["insert 0", "insert 1", "drop items", "invalidate"]);
    for (const [at, { _id, clusterTime }] of events.slice(0, 3).entries()) {
      expect(await drain(streamOf(items, { resumeAfter: _id }))).toEqual(events.slice(at + 1));
      expect(await drain(streamOf(items, { startAtOperationTime: clusterTime }))).toEqual(events.slice(at));
    }
    expect((await failure(streamOf(items, { resumeAfter: events[3]._id }).next())).code).toBe(260);
    expect(brief(await drain(streamOf(items, { startAfter: events[3]._id })))).toEqual(["insert 9"]);
    expect((await failure(drain(streamOf(door.db.collection("other"), { resumeAfter: events[0]._id })))).code).toBe(
      280,
    );
  });

  test("a pipeline filters and reshapes, and the token moves past what it drops", async () => {
    const { items } = door;
    const pipeline = [{ $match: { "fullDocument.group": 1 } }, { $project: { n: "$documentKey._id" } }];
    const stream = await watch(items, {}, pipeline);
    await items.insertMany(numbered(6));
    expect((await drain(stream)).map(withoutStamps)).toEqual([{ n: 1 }, { n: 4 }]);
    await items.insertOne({ _id: 6 });
    expect(brief(await drain(streamOf(items, { resumeAfter: stream.resumeToken })))).toEqual(["insert 6"]);
  });

  test("a pipeline must keep the token", async () => {
    const stream = await watch(door.items, {}, [{ $unset: "_id" }]);
    await door.items.insertOne({ _id: 1 });
    expect((await failure(stream.next())).code).toBe(280);
  });

  test("an event over 16 MB is split on request, and resumes within", async () => {
    const { items, db } = door;
    await db.createCollection("items", IMAGES);
    await items.insertOne({ _id: 1, text: "a".repeat(9 * MEGABYTE) });
    const options = { fullDocumentBeforeChange: "required" };
    const splitting = [{ $changeStreamSplitLargeEvent: {} }];
    const [whole, split] = [await watch(items, options), await watch(items, options, splitting)];
    await items.replaceOne({ _id: 1 }, { text: "b".repeat(9 * MEGABYTE) });
    expect((await failure(whole.next())).code).toBe(10334);
    const [first, second] = await drain(split);
    expect([first.splitEvent, first.fullDocument.text[0]]).toEqual([{ fragment: 1, of: 2 }, "b"]);
    expect([second.splitEvent, second.fullDocumentBeforeChange.text[0]]).toEqual([{ fragment: 2, of: 2 }, "a"]);
    const resumed = await drain(streamOf(items, { ...options, resumeAfter: first._id }, splitting));
    expect(resumed.map(({ _id }) => _id)).toEqual([second._id]);
  });

  test.each<[string, Document[], number]>([
    ["an operand that is no document", [{ $changeStream: 1 }], 6188500],
    ["an unknown option", [{ $changeStream: { x: 1 } }], 40415],
    ["an unknown mode", [{ $changeStream: { fullDocument: "x" } }], 2],
    ["an empty token", [{ $changeStream: { resumeAfter: {} } }], 40647],
    ["a token of other letters", [{ $changeStream: { resumeAfter: { _data: "zz" } } }], 9],
    ["a token of no layout", [{ $changeStream: { resumeAfter: { _data: "00" } } }], 50811],
    ["two tokens", [{ $changeStream: { resumeAfter: {}, startAfter: {} } }], 50865],
    ["the cluster on a collection", [{ $changeStream: { allChangesForCluster: true } }], 72],
    ["a blocking stage", [{ $changeStream: {} }, { $group: { _id: 1 } }], 20],
    ["a stage that writes", [{ $changeStream: {} }, { $out: "copy" }], 20],
    ["a stage before it", [{ $match: {} }, { $changeStream: {} }], 40602],
    ["splitting alone", [{ $changeStreamSplitLargeEvent: {} }], 20],
    ["splitting midway", [{ $changeStream: {} }, { $changeStreamSplitLargeEvent: {} }, { $match: {} }], 7182802],
  ])("refuses %s", async (_title, pipeline, code) => {
    expect((await failure(door.items.aggregate(pipeline).next())).code).toBe(code);
  });

  test("refuses views and the cluster's own data", async () => {
    await door.db.createCollection("view", { viewOn: "items", pipeline: [] });
    const targets = [door.db.collection("view"), door.db.collection("system.js"), door.client.db("admin")];
    const errors = await Promise.all(targets.map((target) => failure(streamOf(target).next())));
    expect(errors.map(({ code }) => code)).toEqual([166, 73, 73]);
  });
});
