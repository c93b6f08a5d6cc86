import { readdirSync } from "node:fs";
import { tmpdir } from "node:os";
import fc from "fast-check";
import { expect, it } from "vitest";
import { fileDisk } from "../../../bindings/host/files.ts";
import { finish } from "../../../core/query/slicing.ts";
import { Sorter, type SorterOptions } from "../../../core/query/spill/sorter.ts";

function sort(records: [string, string][], options: Omit<SorterOptions, "disk">): [string, string][] {
  const sorter = new Sorter({ ...options, disk: fileDisk });
  try {
    for (const [key, text] of records) {
      sorter.add(key, Buffer.from(text));
      if (sorter.isFull) finish(() => sorter.makeRoom());
    }
    finish(() => sorter.finish());
    const sorted = [];
    for (let record = sorter.next(); record; record = sorter.next()) sorted.push(record);
    return sorted.map(({ key, bytes }) => [key, bytes.toString()]);
  } finally {
    sorter.close();
  }
}

it("is a stable sort with any budget and limit", () => {
  const keys = fc.array(fc.string({ unit: fc.constantFrom("\x00", "a", "\xff"), maxLength: 3 }), {
    maxLength: 400,
    size: "max",
  });
  const limits = fc.option(fc.integer({ min: 1, max: 50 }), { nil: undefined });
  const property = fc.property(keys, limits, fc.constantFrom(1, 700, 1e9), (given, limit, budgetBytes) => {
    const records = given.map((key, i): [string, string] => [key, String(i)]);
    const expected = records.toSorted(([a], [b]) => Number(a > b) - Number(a < b)).slice(0, limit);
    expect(sort(records, { limit, budgetBytes, allowDiskUse: true })).toEqual(expected);
  });
  fc.assert(property, { seed: 4, numRuns: 150 });
});

it("spills records that are larger than its buffers", () => {
  const records = ["c", "a", "b"].map((key): [string, string] => [key, key.repeat(700_000)]);
  expect(sort(records, { budgetBytes: 1e6, allowDiskUse: true })).toEqual(records.toSorted());
});

it("has no file with a name, even while it spills", () => {
  const sorter = new Sorter({ disk: fileDisk, budgetBytes: 1, allowDiskUse: true });
  sorter.add("a", Buffer.alloc(10));
  finish(() => sorter.makeRoom());
  expect(sorter.spilled).toBe(true);
  expect(readdirSync(tmpdir()).filter((name) => name.startsWith("shardlite-spill-"))).toEqual([]);
  sorter.close();
});

it("needs the disk for a large sort, but not for a small top of it", () => {
  const records = Array.from({ length: 1000 }, (_, i): [string, string] => [String(9999 - i), "x"]);
  expect(() => sort(records, { budgetBytes: 2000, allowDiskUse: false })).toThrow("allowDiskUse");
  expect(sort(records, { budgetBytes: 2000, allowDiskUse: false, limit: 1 })).toEqual([["9000", "x"]]);
});
