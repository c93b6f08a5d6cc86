import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { doc } from "../../../core/base/values.ts";
import { open } from "../../../core/doors/index.ts";
import { type ExportOptions, exportFile } from "../../../core/tools/export/export.ts";
import type { ImportOptions } from "../../../core/tools/import/collection.ts";
import { importFile } from "../../../core/tools/import/import.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { COMMON_TYPES, fileOf, recorder, withOption } from "../support.ts";

async function filled(content: string, options: ImportOptions = {}): Promise<string> {
  const directory = scratchDirectory();
  await importFile(directory, "d.c", fileOf(content), options, recorder());
  return directory;
}

async function exported(location: string, name = "out.json", options: ExportOptions = {}): Promise<string> {
  const path = join(scratchDirectory(), name);
  await exportFile(location, "d.c", path, options, recorder());
  return readFileSync(path, "utf8");
}

test.each<[string, ExportOptions]>([
  ["out.json", {}],
  ["out.json.gz", { format: "array", canonical: true }],
  ["OUT.BSON", {}],
  ["dump/", {}],
])("every type comes back from %s", async (name, options) => {
  const path = join(scratchDirectory(), name);
  await exportFile(await filled(COMMON_TYPES), "d.c", path, options, recorder());
  const copy = scratchDirectory();
  await importFile(copy, "d.c", path, {}, recorder());
  expect(await exported(copy)).toBe(`${COMMON_TYPES}\n`);
});

test("every type passes through a mongodb:// address", async () => {
  await using client = await open();
  const { uri } = await client.listen({ port: 0 });
  await importFile(uri, "d.c", fileOf(COMMON_TYPES), {}, recorder());
  expect(await exported(uri)).toBe(`${COMMON_TYPES}\n`);
});

test("CSV holds no formula, and reads back", async () => {
  const lines = '{"_id":1,"=h":"=1+1","a":{"n":-1.0,"t":"\'@x"},"l":[1]}\n{"_id":2,"=h":"a;-b"}\n';
  const csv = await exported(await filled(lines), "OUT.CSV");
  expect(csv).toBe("_id,'=h,a.n,a.t,l\n1,'=1+1,-1.0,''@x,[1]\n2,\"a;-b\",,,\n");
  expect(await exported(await filled(csv))).toBe(lines);
});

test("export takes a query, fields, an order and a limit", async () => {
  const directory = await filled("n,s\n1,a\n2,b\n3,c\n4,d");
  const options = { query: doc({ n: { $lt: 4 } }), fields: ["s"], sort: doc({ n: -1 }), limit: 2 };
  expect(await exported(directory, "out.json", options)).toBe('{"s":"c"}\n{"s":"b"}\n');
  expect(await exported(directory, "out.tsv", { ...options, fields: ["s", "n"] })).toBe("s\tn\nc\t3\nb\t2\n");
});

test.each<[ImportOptions, string, string[]]>([
  [{}, '{"_id":1,"a":1}\n{"_id":2,"b":3}\n', ["Line 1", "Line 3"]],
  [{ mode: "upsert" }, '{"_id":1,"b":2}\n{"_id":2,"b":4}\n', []],
  [{ mode: "merge" }, '{"_id":1,"a":1,"b":2}\n{"_id":2,"b":4}\n', []],
  [{ upsertFields: ["a"] }, '{"_id":1,"a":1}\n', ["Line 1", "Line 2", "Line 3"]],
  [{ drop: true }, '{"_id":1,"b":2}\n{"_id":2,"b":3}\n', ["Line 3"]],
])("a second import with %j", async (options, expected, refused) => {
  const directory = await filled('{"_id":1,"a":1}');
  const reporter = recorder();
  const file = fileOf('{"_id":1,"b":2}\n{"_id":2,"b":3}\n{"_id":2,"b":4}');
  const [result] = await importFile(directory, "d.c", file, options, reporter);
  expect(result).toMatchObject({ stored: 3 - refused.length, refused: refused.length });
  expect(reporter.problems.map((problem) => problem.split(":")[0])).toEqual(refused);
  expect(await exported(directory)).toBe(expected);
});

test("a shard key spreads the documents, and a dump keeps indexes", async () => {
  const lines = Array.from({ length: 50 }, (_, n) => `{"_id":${n},"n":${n}}`).join("\n");
  const log = `${lines}\n{"$$indexCreated":{"fieldName":"n"}}`;
  const directory = await filled(log, { shards: 2, shardKey: doc({ _id: "hashed" }) });
  const dump = join(scratchDirectory(), "dump/");
  await exportFile(directory, "*", dump, {}, recorder());
  await importFile(directory, "other", dump, {}, recorder());
  await using client = await open(directory);
  expect(await client.member("shard1").db("d").collection("c").countDocuments()).toBeGreaterThan(10);
  const indexes = await client.db("other").collection("c").indexes();
  expect(indexes.map(({ name }) => name).sort()).toEqual(["_id_", "_id_hashed", "n_1"]);
});

test("a mistake destroys nothing and makes nothing", async () => {
  const directory = await filled('{"_id":1}');
  for (const content of ["a;b\nx;1.234", "", "a,b\n", '{"a":oops}']) {
    await expect(importFile(directory, "d.c", fileOf(content), { drop: true }, recorder())).rejects.toThrow();
  }
  const kept = fileOf("kept");
  await expect(exportFile(directory, "d.c", kept, {}, recorder())).rejects.toThrow("--overwrite");
  const broken = { overwrite: true, query: doc({ $nope: 1 }) };
  await expect(exportFile(directory, "d.c", kept, broken, recorder())).rejects.toThrow("$nope");
  const missing = join(scratchDirectory(), "missing");
  await expect(exported(missing)).rejects.toThrow("no database");
  expect([await exported(directory), readFileSync(kept, "utf8"), existsSync(missing)]).toEqual([
    '{"_id":1}\n',
    "kept",
    false,
  ]);
});

test("a server that has stopped gets a remedy", async () => {
  const client = await open();
  const { uri } = await client.listen();
  await client.close();
  await expect(exported(withOption(uri, "serverSelectionTimeoutMS=50"))).rejects.toThrow(
    /Could not reach.*Check that it runs/,
  );
});
