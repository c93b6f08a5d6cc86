// Transactions against catalog changes and migrations, what they may not do, and updates of a shard key.
import { beforeEach, expect, test } from "vitest";
import { failure, throughBothDoors } from "../../doors/api/doors.ts";
import { add, balances, begin, expectTransient, expectWaiting, spreadAccounts } from "./support.ts";

throughBothDoors("transactions and the catalog", (door) => {
  beforeEach(() => spreadAccounts(door.client, door.items));
  const move = (k: number, to: string): Promise<unknown> =>
    door.client.db("admin").command({ moveChunk: door.items.namespace, find: { k }, to, _waitForDelete: true });
  const names = async (): Promise<string[]> =>
    (await door.db.listCollections().toArray()).map(({ name }) => name).sort();

  test.each([
    ["commitTransaction", ["explicit", "implicit", "items"]],
    ["abortTransaction", ["items"]],
  ] as const)("collections and indexes made inside follow %s", async (ending, expected) => {
    const maker = begin(door.client);
    const made = await door.db.createCollection("explicit", { ...maker, validator: { n: { $gt: 0 } } });
    await made.createIndex({ n: 1 }, { ...maker, unique: true });
    await made.insertMany([{ n: [1, 2] }, { n: 3 }], maker);
    await door.db.collection("implicit").updateOne({}, { $set: { n: 1 } }, { ...maker, upsert: true });
    await add(door.items, 1, 1, maker);
    expect(await names()).toEqual(["items"]);
    await maker.session[ending]();
    expect(await names()).toEqual(expected);
    if (ending === "abortTransaction") return;
    expect(await made.countDocuments({ n: 2 }, { hint: "n_1" })).toBe(1);
    expect(await failure(made.insertOne({ n: 2 }))).toMatchObject({ code: 11000 });
    expect(await failure(made.insertOne({ n: 0 }))).toMatchObject({ code: 121 });
  });

  test("the first to commit a new collection wins", async () => {
    const maker = begin(door.client);
    await door.db.collection("new").insertOne({}, maker);
    await door.db.collection("new").insertOne({});
    await expectTransient(maker.session.commitTransaction(), "WriteConflict");
    expect(await door.db.collection("new").countDocuments()).toBe(1);
  });

  test.each([
    [{ count: "items" }, 263],
    [{ drop: "items" }, 263],
    [{ listCollections: 1 }, 263],
    [{ explain: { find: "items" } }, 263],
    [{ create: "items" }, 48],
    [{ create: "view", viewOn: "items" }, 263],
    [{ createIndexes: "items", indexes: [{ key: { x: 1 }, name: "x" }] }, 263],
    [{ aggregate: "items", pipeline: [{ $out: "other" }], cursor: {} }, 263],
    [
      {
        aggregate: "items",
        pipeline: [{ $unionWith: { coll: "items", pipeline: [{ $indexStats: {} }] } }],
        cursor: {},
      },
      263,
    ],
    [{ find: "system.views" }, 263],
    [{ insert: "items", documents: [{}], writeConcern: { w: 1 } }, 72],
  ])("%j is refused", async (command, code) => {
    expect(await failure(door.db.command(command, begin(door.client)))).toMatchObject({ code });
  });

  test("capped and system collections are not written", async () => {
    const capped = await door.db.createCollection("log", { capped: true, size: 4096 });
    expect(await failure(capped.insertOne({}, begin(door.client)))).toMatchObject({ code: 263 });
    expect(await failure(door.db.collection("system.js").insertOne({}, begin(door.client)))).toMatchObject({
      code: 50791,
    });
  });

  test("a write error aborts, and ends an unordered batch", async () => {
    const writer = begin(door.client);
    const error = await failure(
      door.items.insertMany(
        [3, 1, 4].map((k) => ({ _id: k, k })),
        { ...writer, ordered: false },
      ),
    );
    expect(error).toMatchObject({ code: 11000, insertedCount: 1 });
    await expectTransient(door.items.findOne({}, writer), "NoSuchTransaction");
    expect(await door.items.countDocuments()).toBe(4);
  });

  test.each([
    ["an index build", () => door.items.createIndex({ balance: 1 }), [100, 100, 102, 100]],
    ["a migration", () => move(11, "shard2"), [100, 100, 102, 100]],
    ["a drop", () => door.items.drop(), []],
  ])("%s waits for a writer, and keeps new ones out", async (_, change, expected) => {
    await door.client.db("admin").command({ setParameter: 1, migrationLockAcquisitionMaxWaitMS: 60_000 });
    const writer = begin(door.client);
    await add(door.items, 11, 1, writer);
    const changed = change();
    await expectWaiting(door.client, changed);
    await expectTransient(add(door.items, 1, 1, begin(door.client)), "LockTimeout");
    await add(door.items, 2, 0);
    await add(door.items, 11, 1, writer);
    await writer.session.commitTransaction();
    await changed;
    expect(await balances(door.items)).toEqual(expected);
  });

  test("a transaction reads what has moved or gone since it began, and cannot write it", async () => {
    const [stayer, follower, late] = [1, 2, 3].map(() => begin(door.client));
    await add(door.items, 1, 1, stayer);
    await balances(door.items, follower);
    await balances(door.items, late);
    await move(11, "shard2");
    await add(door.items, 21, 1, stayer);
    await stayer.session.commitTransaction();
    expect(await balances(door.items, follower)).toEqual([100, 100, 100, 100]);
    await expectTransient(door.items.insertOne({ _id: 12, k: 12 }, follower), "MigrationConflict");
    expect(await balances(door.items)).toEqual([101, 100, 100, 101]);
    await door.items.drop();
    expect(await balances(door.items, late)).toEqual([100, 100, 100, 100]);
    await expectTransient(add(door.items, 2, 1, late), "MigrationConflict");
  });

  test("an index that is newer than the snapshot is a conflict", async () => {
    const writer = begin(door.client);
    await balances(door.items, writer);
    await door.items.createIndex({ k: 1, balance: 1 }, { unique: true });
    await expectTransient(add(door.items, 1, 1, writer), "WriteConflict");
  });

  test("a key update moves the document, with its transaction or alone", async () => {
    const mover = begin(door.client);
    const options = { ...mover, projection: { _id: 0, k: 1 } };
    expect(await door.items.findOneAndUpdate({ _id: 1 }, { $set: { k: 15 } }, options)).toEqual({ k: 1 });
    expect(await door.items.countDocuments({ k: 15 }, mover)).toBe(1);
    const alone = door.items.updateOne({ _id: 1 }, { $inc: { k: 20 } } as object);
    await expectWaiting(door.client, alone);
    await mover.session.commitTransaction();
    expect(await alone).toMatchObject({ matchedCount: 1, modifiedCount: 1 });
    expect(await door.items.find({ _id: 1 }).toArray()).toEqual([{ _id: 1, k: 35, balance: 100 }]);
  });

  test("a key update that collides changes nothing", async () => {
    await door.items.insertOne({ _id: 1, k: 12 });
    expect(await failure(door.items.updateOne({ k: 1 }, { $set: { k: 15 } }))).toMatchObject({ code: 11000 });
    expect(await door.items.countDocuments({ k: 1 })).toBe(1);
  });

  test("only the wire needs a key update to be retryable and alone", async () => {
    const codeOf = (pending: Promise<unknown>): Promise<unknown> =>
      pending.then(
        () => undefined,
        ({ code }) => code,
      );
    const plain = door.db.command({ findAndModify: "items", query: { k: 1 }, update: { $set: { k: 3 } } });
    expect(await codeOf(plain)).toBe(door.isEmbedded ? undefined : 20);
    const updates = [2, 11].map((k) => ({ updateOne: { filter: { k }, update: { $set: { k: 25 } } } }));
    expect(await codeOf(door.items.bulkWrite(updates))).toBe(door.isEmbedded ? undefined : 72);
    expect(await door.items.countDocuments({ k: { $in: [3, 25] } })).toBe(door.isEmbedded ? 3 : 0);
  });
});
