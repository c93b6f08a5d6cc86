// The anomalies that snapshot isolation forbids, by Adya's names, and the one that it allows.
import { beforeEach, expect, test } from "vitest";
import { failure, type Item, throughBothDoors } from "../../doors/api/doors.ts";
import { add, balances, begin, expectTransient, expectWaiting, spreadAccounts } from "./support.ts";

throughBothDoors("snapshot isolation", (door) => {
  beforeEach(() => spreadAccounts(door.client, door.items));

  test("dirty write (G0): the second writer fails at once, and is aborted", async () => {
    const [first, second] = [begin(door.client), begin(door.client)];
    await add(door.items, 1, 1, first);
    await add(door.items, 11, 2, second);
    await expectTransient(add(door.items, 1, 2, second), "WriteConflict");
    await add(door.items, 11, 1, first);
    await first.session.commitTransaction();
    await expectTransient(second.session.commitTransaction(), "NoSuchTransaction");
    expect(await balances(door.items)).toEqual([101, 100, 101, 100]);
  });

  test("aborted and intermediate reads (G1a, G1b)", async () => {
    const [aborted, writer, reader] = [begin(door.client), begin(door.client), begin(door.client)];
    await add(door.items, 1, 5, aborted);
    await add(door.items, 11, 1, writer);
    expect(await balances(door.items, reader)).toEqual([100, 100, 100, 100]);
    expect(await balances(door.items)).toEqual([100, 100, 100, 100]);
    await aborted.session.abortTransaction();
    await add(door.items, 11, 1, writer);
    await writer.session.commitTransaction();
    expect(await balances(door.items, reader)).toEqual([100, 100, 100, 100]);
    expect(await balances(door.items)).toEqual([100, 100, 102, 100]);
  });

  test("circular information flow (G1c)", async () => {
    const [first, second] = [begin(door.client), begin(door.client)];
    await add(door.items, 1, 1, first);
    await add(door.items, 11, 2, second);
    expect(await balances(door.items, first)).toEqual([101, 100, 100, 100]);
    expect(await balances(door.items, second)).toEqual([100, 100, 102, 100]);
    await Promise.all([first.session.commitTransaction(), second.session.commitTransaction()]);
    expect(await balances(door.items)).toEqual([101, 100, 102, 100]);
  });

  test("read skew (G-single), and an observed transaction vanishing", async () => {
    const transfer = (): Promise<unknown> =>
      door.client.withSession((session) =>
        session.withTransaction(async () => [
          await add(door.items, 1, -10, { session }),
          await add(door.items, 21, 10, { session }),
        ]),
      );
    await transfer();
    const reader = begin(door.client);
    expect(await door.items.findOne({ k: 1 }, reader)).toMatchObject({ balance: 90 });
    await transfer();
    expect(await door.items.findOne({ k: 21 }, reader)).toMatchObject({ balance: 110 });
  });

  test("phantoms (PMP), in finds, indexes, pipelines and cursors", async () => {
    await door.items.createIndex({ balance: 1 });
    const reader = begin(door.client);
    const cursor = door.items.find({}, { ...reader, batchSize: 1 });
    await cursor.next();
    await door.items.insertMany([3, 13].map((k) => ({ _id: k, k, balance: 100 })));
    await door.items.deleteOne({ k: 21 });
    expect(await cursor.toArray()).toHaveLength(3);
    expect(await door.items.countDocuments({ balance: 100 }, { ...reader, hint: "balance_1" })).toBe(4);
    expect(await balances(door.items, reader)).toHaveLength(4);
    const joined = [
      { $limit: 1 },
      { $lookup: { from: "items", localField: "balance", foreignField: "balance", as: "all" } },
    ];
    expect((await door.items.aggregate(joined, reader).toArray())[0].all).toHaveLength(4);
  });

  test.each([
    ["an update", () => add(door.items, 11, 1)],
    ["an update and its reversal", () => add(door.items, 11, 1).then(() => add(door.items, 11, -1))],
    ["a delete", () => door.items.deleteOne({ k: 11 })],
    [
      "a delete and an insert",
      () => door.items.deleteOne({ k: 11 }).then(() => door.items.insertOne({ _id: 11, k: 11, balance: 100 })),
    ],
  ])("lost update (P4), after %s", async (_, interfere) => {
    const [updater, deleter] = [begin(door.client), begin(door.client)];
    await balances(door.items, updater);
    await balances(door.items, deleter);
    await interfere();
    await expectTransient(add(door.items, 11, 5, updater), "WriteConflict");
    await expectTransient(door.items.deleteMany({ balance: 100 }, deleter), "WriteConflict");
  });

  test("write skew (G2-item) is allowed", async () => {
    const [first, second] = [begin(door.client), begin(door.client)];
    await balances(door.items, first);
    await balances(door.items, second);
    await add(door.items, 1, -100, first);
    await add(door.items, 2, -100, second);
    await first.session.commitTransaction();
    await second.session.commitTransaction();
    expect(await balances(door.items)).toEqual([0, 0, 100, 100]);
  });

  test("unique keys are held, and may be swapped", async () => {
    const users = door.db.collection<{ _id: number; names: string[] }>("users");
    await users.createIndex({ names: 1 }, { unique: true, collation: { locale: "en", strength: 2 } });
    await users.insertMany([
      { _id: 1, names: ["a"] },
      { _id: 2, names: ["b"] },
    ]);
    const [first, second, third, late] = [1, 2, 3, 4].map(() => begin(door.client));
    await users.findOne({}, late);
    for (const [_id, name] of [
      [1, "c"],
      [2, "a"],
      [1, "b"],
    ] as const)
      await users.updateOne({ _id }, { $set: { names: [name] } }, first);
    await users.insertOne({ _id: 3, names: ["x", "y"] }, first);
    await expectTransient(users.insertOne({ _id: 4, names: ["Y"] }, second), "WriteConflict");
    await expectTransient(users.insertOne({ _id: 3, names: ["z"] }, third), "WriteConflict");
    await first.session.commitTransaction();
    await expectTransient(users.insertOne({ _id: 5, names: ["x"] }, late), "WriteConflict");
    expect((await users.find().toArray()).map(({ names }) => names)).toEqual([["b"], ["a"], ["x", "y"]]);
  });

  test.each([
    ["commitTransaction", [111, 100, 0, 100], 11000],
    ["abortTransaction", [101, 100, 1, 100], undefined],
  ] as const)("plain writes wait for %s, and then see its outcome", async (ending, expected, insertCode) => {
    const holder = begin(door.client);
    await add(door.items, 1, 10, holder);
    await door.items.updateOne({ k: 11 }, { $set: { balance: 0 } }, holder);
    await door.items.insertMany(
      [
        { _id: 30, k: 30 },
        { _id: 31, k: 31 },
      ],
      holder,
    );
    const writes = [
      door.items.insertOne({ _id: 30, k: 30 }).then(
        () => undefined,
        ({ code }) => code,
      ),
      add(door.items, 1, 1),
      door.items.updateMany({ k: 11, balance: 100 }, { $set: { balance: 1 } }),
      door.items.updateOne({ _id: 31, k: 31 }, { $set: { seen: true } }, { upsert: true }),
    ];
    await expectWaiting(door.client, Promise.race(writes));
    expect(await failure(door.items.findOneAndDelete({ k: 1 }, { maxTimeMS: 20 }))).toMatchObject({ code: 50 });
    await add(door.items, 2, 0);
    await holder.session[ending]();
    expect((await Promise.all(writes))[0]).toBe(insertCode);
    expect((await balances(door.items)).slice(0, 4)).toEqual(expected);
    expect(await door.items.find({ k: { $gte: 30 } }).toArray()).toEqual([
      { _id: 30, k: 30 },
      { _id: 31, k: 31, seen: true },
    ]);
  });

  test.each([
    [{ $inc: { balance: 2 ** 31 - 1 } }],
    [{ $inc: { balance: 0.5 }, $set: { note: "made" } }],
    [{ $set: { balance: 100 } }],
    [{ $set: { balance: new Date(5) } }],
    [{ $set: { k: 3 } }],
  ])("%j does the same in a transaction as outside one", async (update) => {
    const twin = door.db.collection<Item>("twin");
    await twin.insertOne({ _id: 1, k: 1, balance: 100 });
    const writer = begin(door.client);
    const inside = await door.items.updateOne({ k: 1 }, update as object, writer);
    await writer.session.commitTransaction();
    expect(inside).toEqual(await twin.updateOne({ k: 1 }, update as object));
    const typed = { promoteValues: false };
    expect(await door.items.findOne({ _id: 1 }, typed)).toEqual(await twin.findOne({}, typed));
  });

  test("concurrent increments are all counted", async () => {
    const increment = (): Promise<unknown> =>
      door.client.withSession((session) =>
        session.withTransaction(async () => {
          for (const k of [1, 21]) {
            const account = await door.items.findOne({ k }, { session });
            await door.items.updateOne({ k }, { $set: { balance: Number(account?.balance) + 1 } }, { session });
          }
        }),
      );
    await Promise.all(Array.from({ length: 6 }, () => [increment(), add(door.items, 1, 10)]).flat());
    expect(await balances(door.items)).toEqual([166, 100, 100, 106]);
  });
});
