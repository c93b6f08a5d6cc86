import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { spyOnRequests } from "../../replication/requests.ts";
import { Cluster, type Plain, range, THIRD } from "./cluster.ts";

const documents = range(90).map((k) => ({ _id: k, k, score: (k * 37) % 90, group: k % 4 }));

/** The same documents in `plain`, in `ranged` (by k, thirty on each shard) and in `hashed` (by _id). */
async function openFilled(): Promise<Cluster> {
  const cluster = await Cluster.open();
  await cluster.shard("ranged", "k", 1, [30, 60]);
  await cluster.shard("hashed", "_id", "hashed", [-THIRD, THIRD]);
  for (const name of ["plain", "ranged", "hashed"]) await cluster.run({ insert: name, documents });
  return cluster;
}

test.each<[Plain, number[]]>([
  [{ k: 30 }, [1]],
  [{ k: 29.5, group: 1 }, [0]],
  [{ k: "text" }, [2]],
  [{ k: null }, [0]],
  [{ k: { $gte: 35, $lt: 60 } }, [1]],
  [{ k: { $gt: 45 } }, [1, 2]],
  [{ k: { $in: [1, 89] } }, [0, 2]],
  [{ k: { $in: [] } }, [0]],
  [{ $or: [{ k: 1 }, { group: 2 }] }, [0, 1, 2]],
  [{ _id: 5 }, [0, 1, 2]],
])("%j goes to the shards %j", async (filter, shards) => {
  const cluster = await openFilled();
  const { queryPlanner } = await cluster.run({ explain: { find: "ranged", filter }, verbosity: "queryPlanner" });
  expect(queryPlanner.winningPlan.shards.map((each: Plain) => each.shardName)).toEqual(shards.map((n) => `shard${n}`));
});

describe.each(["ranged", "hashed"])("a %s collection answers as an unsharded one", (name) => {
  test("to sorted pages, in batches of any size", async () => {
    const cluster = await openFilled();
    const options = fc.record({
      filter: fc.constantFrom<Plain>({}, { group: 1 }, { k: { $gte: 40 } }, { k: -1 }),
      sort: fc.constantFrom<Plain>({ score: -1 }, { group: 1, k: -1 }, { k: 1 }),
      projection: fc.constantFrom<Plain>({}, { _id: 1 }),
      skip: fc.nat(95),
      limit: fc.nat(40),
      batchSize: fc.nat(20),
    });
    const property = fc.asyncProperty(options, async (query) => {
      expect(await cluster.all({ find: name, ...query })).toEqual(await cluster.all({ find: "plain", ...query }));
      const counted = { query: query.filter, skip: query.skip, limit: query.limit };
      expect(await cluster.run({ count: name, ...counted })).toEqual(await cluster.run({ count: "plain", ...counted }));
      expect(await cluster.shardCursors()).toBe(0);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test.each<[Plain[]]>([
    [
      [
        { $sort: { score: -1 } },
        { $group: { _id: "$group", mean: { $avg: "$k" }, top: { $first: "$k" } } },
        { $sort: { _id: 1 } },
      ],
    ],
    [[{ $match: { k: { $gt: 20 } } }, { $sort: { score: 1 } }, { $skip: 3 }, { $limit: 40 }, { $project: { k: 1 } }]],
    [
      [
        { $match: { _id: 7, k: 7 } },
        { $lookup: { from: "hashed", localField: "score", foreignField: "_id", as: "twin" } },
      ],
    ],
    [[{ $unionWith: "ranged" }, { $count: "n" }]],
  ])("to the pipeline %j", async (pipeline) => {
    const cluster = await openFilled();
    const results = (on: string): Promise<Plain[]> =>
      cluster.all({ aggregate: on, pipeline, cursor: { batchSize: 2 } });
    expect(await results(name)).toEqual(await results("plain"));
    expect(await cluster.shardCursors()).toBe(0);
  });

  test.each<[string, Plain]>([
    ["update", { updates: [{ q: { group: 1 }, u: { $inc: { score: 1 } }, multi: true }] }],
    ["update", { updates: [{ q: { group: 1 }, u: { $inc: { score: 1 } }, sort: { score: -1 } }] }],
    ["update", { updates: [{ q: { name: "new" }, u: { $set: { _id: 100, k: 75 } }, upsert: true }] }],
    [
      "delete",
      {
        deletes: [
          { q: { score: 5 }, limit: 1 },
          { q: { group: 2 }, limit: 0 },
        ],
      },
    ],
    ["findAndModify", { query: { group: 3 }, sort: { score: 1 }, remove: true }],
    ["findAndModify", { query: { x: 1 }, update: { _id: 101, k: 45 }, upsert: true, new: true, fields: { k: 1 } }],
    ["distinct", { key: "group", query: { k: { $gt: 10 } } }],
  ])("to %s %j", async (command, fields) => {
    const cluster = await openFilled();
    const outcome = async (on: string): Promise<unknown> => [
      await cluster.run({ [command]: on, ...fields }),
      await cluster.all({ find: on, sort: { _id: 1 } }),
    ];
    expect(await outcome(name)).toEqual(await outcome("plain"));
  });
});

test("a single write without the key changes one document, and a multi-upsert needs the key", async () => {
  const cluster = await openFilled();
  await cluster.run({ update: "ranged", updates: [{ q: { group: 1 }, u: { $set: { picked: true } } }] });
  expect((await cluster.run({ count: "ranged", query: { picked: true } })).n).toBe(1);
  const updates = [{ q: { name: "none" }, u: { $set: { x: 1 } }, upsert: true, multi: true }];
  expect(await cluster.run({ update: "ranged", updates })).toMatchObject({
    n: 0,
    writeErrors: [{ index: 0, code: 61 }],
  });
});

describe("inserts on a hashed key", () => {
  test("fail and stop where they do on an unsharded collection", async () => {
    const cluster = await Cluster.open();
    await cluster.shard("hashed", "_id", "hashed", [-THIRD, THIRD]);
    const id = fc.oneof({ weight: 60, arbitrary: fc.nat(400) }, { weight: 1, arbitrary: fc.constant([1]) });
    const property = fc.asyncProperty(
      fc.array(id, { minLength: 1, maxLength: 60, size: "max" }),
      fc.boolean(),
      async (ids, ordered) => {
        const outcome = async (name: string): Promise<unknown> => {
          const { n, writeErrors = [] } = await cluster.run({
            insert: name,
            documents: ids.map((_id) => ({ _id })),
            ordered,
          });
          const stored = await cluster.all({ find: name, sort: { _id: 1 } });
          await cluster.run({ delete: name, deletes: [{ q: { _id: { $gt: 20 } }, limit: 0 }] });
          return [n, writeErrors.map(({ index, code }: Plain) => [index, code]), stored];
        };
        expect(await outcome("hashed")).toEqual(await outcome("plain"));
      },
    );
    await fc.assert(property, { seed: 2, numRuns: 60 });
  });

  test("take one call on each shard, also when ordered", async () => {
    const cluster = await Cluster.open();
    await cluster.shard("hashed", "_id", "hashed", [-THIRD, THIRD]);
    const spies = cluster.service.topology.shards.map((shard) => spyOnRequests(shard, "insert"));
    expect(await cluster.run({ insert: "hashed", documents })).toEqual({ n: 90 });
    expect(spies.map((spy) => spy.mock.calls.length)).toEqual([1, 1, 1]);
  });

  test("refuse an array in the key", async () => {
    const cluster = await Cluster.open();
    await cluster.shard("hashed", "k", "hashed", [-THIRD, THIRD]);
    const result = await cluster.run({ insert: "hashed", documents: [{ k: 1 }, { k: [2] }, { k: 3 }], ordered: false });
    expect(result).toMatchObject({ n: 2, writeErrors: [{ index: 1, code: 61 }] });
  });
});

test("$out replaces its target or leaves it, and $merge writes to a sharded collection", async () => {
  const cluster = await openFilled();
  const run = (pipeline: Plain[]): Promise<Plain[]> => cluster.all({ aggregate: "ranged", pipeline, cursor: {} });
  await run([{ $match: { group: 0 } }, { $out: "plain" }]);
  await expect(run([{ $project: { _id: "$group" } }, { $out: "plain" }])).rejects.toMatchObject({ code: 11000 });
  expect((await cluster.run({ count: "plain" })).n).toBe(23);
  expect(await cluster.all({ listCollections: 1 })).toHaveLength(3);
  await run([{ $project: { _id: { $add: ["$_id", 80] }, merged: "yes" } }, { $merge: "hashed" }]);
  expect((await cluster.run({ count: "hashed", query: { merged: "yes" } })).n).toBe(90);
  expect((await cluster.run({ count: "hashed" })).n).toBe(170);
});
