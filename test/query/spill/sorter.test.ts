import { readdirSync } from "node:fs";
import { tmpdir } from "node:os";
import fc from "fast-check";
import { expect, it } from "vitest";
import { fileDisk } from "../../../bindings/host/files.ts";
import { compareKeys, packKeys } from "../../../core/base/keys.ts";
import { doc } from "../../../core/base/values.ts";
import { DecodedRows } from "../../../core/query/rows/rows.ts";
import { finish } from "../../../core/query/slicing.ts";
import { Sorter, type SorterOptions } from "../../../core/query/spill/sorter.ts";

type Entry = [key: string, text: string];

function add(sorter: Sorter, records: Entry[], isDecoded = false): void {
  const rows = new DecodedRows(records.map(([, text]) => doc({ text })));
  finish(() => sorter.add(isDecoded ? rows : rows.encoded(), packKeys(records.map(([key]) => key))));
}

/** `forms` says of each batch in turn whether it is decoded. */
function sort(records: Entry[], options: Omit<SorterOptions, "disk">, batchSize = 1, forms = [false]): Entry[] {
  const sorter = new Sorter({ ...options, disk: fileDisk, givesKeys: true });
  try {
    for (let at = 0; at < records.length; at += batchSize) {
      add(sorter, records.slice(at, at + batchSize), forms[(at / batchSize) % forms.length]);
    }
    finish(() => sorter.finish());
    const sorted: Entry[] = [];
    while (!sorter.isDone) {
      const rows = sorter.next(37, 500);
      sorted.push(...rows.documents().map((row, i): Entry => [rows.sortKeys[i], row.get("text") as string]));
    }
    return sorted;
  } finally {
    sorter.close();
  }
}

const byKey = ([a]: Entry, [b]: Entry): number => compareKeys(a, b);

it("is a stable sort with any budget and limit, and rows of either form", () => {
  const keys = fc.array(fc.string({ unit: fc.constantFrom("\x00", "a", "\xff"), maxLength: 7 }), {
    maxLength: 400,
    size: "max",
  });
  const limits = fc.option(fc.integer({ min: 1, max: 50 }), { nil: undefined });
  const batches = fc.tuple(fc.constantFrom(1, 7, 100), fc.array(fc.boolean(), { minLength: 1, maxLength: 3 }));
  const property = fc.property(
    keys,
    limits,
    fc.constantFrom(1, 700, 9000, 1e9),
    batches,
    (given, limit, budgetBytes, batch) => {
      const records = given.map((key, i): [string, string] => [key, String(i)]);
      const expected = records.toSorted(byKey).slice(0, limit);
      expect(sort(records, { limit, budgetBytes, allowDiskUse: true }, ...batch)).toEqual(expected);
    },
  );
  fc.assert(property, { seed: 4, numRuns: 150 });
});

it("sorts enough keys for wide digits and for several steps", () => {
  const keyOf = (i: number): string => `same${String.fromCharCode(i % 7, (i * 31) % 256)}${(i * 7919) % 20_000}`;
  const records = Array.from({ length: 70_000 }, (_, i): Entry => [keyOf(i), String(i)]);
  expect(sort(records, { allowDiskUse: true }, 4096).join()).toBe(records.toSorted(byKey).join());
});

it("spills records that are larger than its buffers", () => {
  const records = ["c", "a", "b"].map((key): [string, string] => [key, key.repeat(700_000)]);
  expect(sort(records, { budgetBytes: 1e6, allowDiskUse: true })).toEqual(records.toSorted());
});

it("has no file with a name, even while it spills", () => {
  const sorter = new Sorter({ disk: fileDisk, budgetBytes: 1, allowDiskUse: true });
  add(sorter, [["a", "text"]]);
  expect(sorter.spilled).toBe(true);
  expect(readdirSync(tmpdir()).filter((name) => name.startsWith("shardlite-spill-"))).toEqual([]);
  sorter.close();
});

it("needs the disk for a large sort, but not for a small top of it", () => {
  const records = Array.from({ length: 1000 }, (_, i): [string, string] => [String(9999 - i), "x"]);
  expect(() => sort(records, { budgetBytes: 2000, allowDiskUse: false })).toThrow("allowDiskUse");
  expect(sort(records, { budgetBytes: 2000, allowDiskUse: false, limit: 1 })).toEqual([["9000", "x"]]);
});
