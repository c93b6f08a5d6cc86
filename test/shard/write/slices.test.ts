// One request must not become one journal record, which the engine holds in its memory, however large it is.
import { expect, onTestFinished, test, vi } from "vitest";
import { Journal } from "../../../bindings/engine/journal.ts";
import { type Collection, type Db, open } from "../../../core/doors/index.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { range } from "../../cluster/router/cluster.ts";

const MEGABYTE = 2 ** 20;
/** Each has two megabytes of keys in the index on `a` and `body`. */
const keyed = range(40).map((_id) => ({ _id, a: range(200), body: "x".repeat(10_000) }));

async function opened(): Promise<Db> {
  const client = await open(scratchDirectory());
  onTestFinished(() => client.close());
  return client.db("app");
}

async function recordsDuring(work: () => Promise<unknown>): Promise<{ largest: number; total: number }> {
  const append = vi.spyOn(Journal.prototype, "append");
  await work();
  const lengths = append.mock.calls.map(([, , length]) => length);
  append.mockRestore();
  return { largest: Math.max(...lengths), total: lengths.reduce((sum, length) => sum + length) };
}

const index = (rows: Collection) => rows.createIndex({ a: 1, body: 1 });
const insert = (rows: Collection) => rows.insertMany(keyed);
type Step = (rows: Collection) => Promise<unknown>;

test.each<[string, Step[], Step]>([
  ["an update that makes documents large", [insert], (rows) => rows.updateMany({}, { $set: { b: Buffer.alloc(2e6) } })],
  ["an insert of documents with many keys", [index], insert],
  ["an update of their keys", [index, insert], (rows) => rows.updateMany({}, { $set: { body: "y" } })],
  ["a delete of them", [index, insert], (rows) => rows.deleteMany({})],
  ["a build of their index", [insert], index],
])("%s is written in slices", async (_, preparation, work) => {
  const rows = (await opened()).collection("rows");
  for (const step of preparation) await step(rows);
  const { largest, total } = await recordsDuring(() => work(rows));
  expect(total).toBeGreaterThan(70 * MEGABYTE);
  expect(largest).toBeLessThan(total / 2);
});

test("an update that pauses within a slice sees what others did meanwhile", async () => {
  const rows = (await opened()).collection("rows");
  await rows.insertMany(range(60).map((_id) => ({ _id, wanted: true, n: 0 })));
  const updating = rows.updateMany({ wanted: true }, { $set: { b: Buffer.alloc(1e6) }, $inc: { n: 1 } });
  const others = [
    rows.updateOne({ _id: 59 }, { $inc: { n: 10 } }),
    rows.updateOne({ _id: 58 }, { $set: { wanted: false } }),
    rows.deleteOne({ _id: 57 }),
  ];
  const [{ modifiedCount }] = await Promise.all([updating, ...others]);
  expect(modifiedCount).toBe(58);
  const last = await rows.find({ _id: { $gte: 56 } }, { projection: { n: 1 } }).toArray();
  expect(last.map(({ n }) => n)).toEqual([1, 0, 11]);
});

test("a capped collection whose caps were lowered shrinks in slices, before the insert returns", async () => {
  const db = await opened();
  const ring = await db.createCollection("ring", { capped: true, size: 1e9 });
  await ring.insertMany(range(100_000).map((_id) => ({ _id })));
  await db.command({ collMod: "ring", cappedMax: 2 });
  const { largest, total } = await recordsDuring(() => ring.insertOne({ _id: -1 }));
  expect(largest).toBeLessThan(total);
  expect(await ring.find().toArray()).toEqual([{ _id: 99_999 }, { _id: -1 }]);
});
