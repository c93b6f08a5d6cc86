// Microbenchmarks of the engine's hot loops, in nanoseconds for one item. `npm run bench:micro` bundles and runs this.

import { createHash } from "node:crypto";
import Benchmark from "benchmark";
import { Engine } from "../bindings/engine/engine.ts";
import { kernel } from "../bindings/engine/kernel.ts";
import { describeBounds } from "../bindings/engine/programs.ts";
import { nthRecord } from "../bindings/engine/record-key.ts";
import { Scan } from "../bindings/engine/scan.ts";
import { Store } from "../bindings/engine/store.ts";
import { Table } from "../bindings/engine/table.ts";
import { MemoryDisk } from "../bindings/host/memory.ts";
import { encodeBatch } from "../core/base/batch.ts";
import { AFTER, ALL_KEYS } from "../core/base/keys.ts";
import { BsonType, doc } from "../core/base/values.ts";

const COUNT = 20_000;
const engine = new Engine(2 ** 28);
const view = new Store(engine, new MemoryDisk().open("/bench", "create")).main;
const ids = Array.from({ length: COUNT }, (_, i) => i);
const shuffled = ids.map((id) => (id * 7919) % COUNT);
const batchOf = (order: number[]): Buffer => encodeBatch(order.map((_id) => doc({ _id, text: "x".repeat(220) }))).bytes;
const [ascending, scattered] = [batchOf(ids), batchOf(shuffled)];

/** Gives the work an empty collection with an `_id` index. */
function withTable(work: (table: Table) => void, keeps = false): void {
  const [records, tree] = [view.createTree("records"), view.createTree("plain")];
  const table = new Table(engine, records, [
    { tree, unique: true, sparse: false, onHost: false, fields: [{ path: "_id" }] },
  ]);
  work(table);
  if (keeps) return;
  table.release();
  view.dropTree(records);
  view.dropTree(tree);
}

function lookUpAll({ records, indexes }: Table): void {
  const key = { prefix: [{ parameter: 0, descending: false, hashed: false }], low: [], high: [AFTER] };
  const segments = [{ tree: indexes[0].tree, unique: true, reverse: false, ...key }];
  const parameters = Buffer.of(BsonType.int, 0, 0, 0, 0);
  let scan = new Scan(view, { records, segments, sink: { kind: "documents" } });
  for (const id of shuffled) {
    parameters.writeInt32LE(id, 1);
    scan = new Scan(view, scan, { bytes: parameters, length: parameters.length });
    if (scan.run(1).matches === 0) throw new Error(`${id} is missing`);
  }
  scan.close();
}

function scanAll({ records }: Table): void {
  const segments = [{ tree: records, unique: false, reverse: false, ...ALL_KEYS }];
  const scan = new Scan(view, {
    records,
    segments,
    predicate: { kind: "exists", path: "text" },
    sink: { kind: "count" },
  });
  while (!scan.isDone) scan.run();
  scan.close();
}

function copyAll(from: Table, to: Table): void {
  for (let done = 0; done < COUNT; done += 2000) {
    const recordKeys = ids.slice(done, done + 2000).map((id) => nthRecord(id + 1));
    to.insert(view, from.readMany(view, recordKeys, 2 ** 30).bytes, false);
  }
}

function hashing(documents: Buffer[]): () => void {
  const hashed = describeBounds([{ path: "k", hashed: true }], []);
  const bytes = Buffer.concat(documents);
  return () => kernel().placeDocuments(hashed, bytes);
}

const keys = ids.map((id) => encodeBatch([doc({ k: `key ${id}` })]).bytes);
const suite = new Benchmark.Suite();
withTable((filled) => {
  filled.insert(view, ascending, false);
  suite
    .add("tree insert, ascending", () => withTable((table) => table.insert(view, ascending, false)))
    .add("tree insert, scattered", () => withTable((table) => table.insert(view, scattered, false)))
    .add("tree lookup", () => lookUpAll(filled))
    .add("tree scan", () => scanAll(filled))
    .add("range copy", () => withTable((table) => copyAll(filled, table)));
}, true);
suite
  .add("hash, node:crypto", () => keys.map((key) => createHash("md5").update(key).digest()))
  .add("hash, scalar", () => keys.map((key) => kernel().hashValue(BsonType.object, key, key.length)))
  .add("hash, four SIMD lanes", hashing(keys))
  .on("cycle", ({ target }: { target: { name: string; hz: number; error?: Error } }) => {
    if (target.error) throw target.error;
    console.log(target.name.padEnd(26), (1e9 / target.hz / COUNT).toFixed(0).padStart(6), "ns");
  })
  .run();
