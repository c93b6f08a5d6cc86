// What the tools read stays as it is, and what they write harms nothing else.
import * as fs from "node:fs";
import { open as openFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { open } from "../../../core/doors/index.ts";
import { advise } from "../../../core/tools/advise/advise.ts";
import { exportFile } from "../../../core/tools/export/export.ts";
import { Outputs } from "../../../core/tools/export/output.ts";
import { importFile } from "../../../core/tools/import/import.ts";
import { migrate } from "../../../core/tools/migrate/migrate.ts";
import { openClusterEndpoints } from "../../../core/tools/transfer/locations.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { fileOf, namesIn, recorder, served } from "../support.ts";

function write(paths: string[], inputs: string[] = []): Promise<void> {
  return Outputs.produce({ paths, inputs, overwrite: true }, async (outputs) => {
    for (const path of paths) await outputs.write(path, () => ["new"]);
  });
}

function contentsOf(directory: string): string[][] {
  return fs.readdirSync(directory).map((name) => [name, fs.readFileSync(join(directory, name), "base64")]);
}

test("a directory that is read is not changed, not even by an output, and a missing one is not made", async () => {
  const [directory, elsewhere] = [scratchDirectory(), scratchDirectory()];
  await importFile(directory, "d.c", fileOf('{"_id":1}'), {}, recorder());
  const before = contentsOf(directory);
  const readers = [
    (from: string) => exportFile(from, "d.c", join(elsewhere, "out.json"), {}, recorder()),
    (from: string) => advise(from, "d.c", {}, recorder()),
    (from: string) => migrate(from, join(elsewhere, "copy"), {}, recorder()),
    async (from: string) => (await openClusterEndpoints(from)).close(),
  ];
  for (const read of readers) await expect(read(join(elsewhere, "missing"))).rejects.toThrow("no database");
  expect(fs.readdirSync(elsewhere)).toEqual([]);
  for (const read of readers) await read(directory);
  const own = join(directory, "config.data");
  fs.linkSync(own, join(elsewhere, "hard"));
  fs.symlinkSync(join(directory, "new"), join(elsewhere, "dangling"));
  for (const path of [own, join(directory, "dump/"), join(elsewhere, "hard"), join(elsewhere, "dangling")]) {
    await expect(exportFile(directory, "d.c", path, { overwrite: true }, recorder())).rejects.toThrow("Write");
  }
  await expect(write([own], ["mongodb://localhost"])).rejects.toThrow("a database's own file");
  expect(contentsOf(directory)).toEqual(before);
});

test("an output is neither an input nor another output", async () => {
  const [input, folder] = [fileOf("kept"), scratchDirectory()];
  const [soft, hard, fresh, alias] = ["soft", "hard", "fresh", "alias"].map((name) => join(folder, name));
  fs.symlinkSync(input, soft);
  fs.linkSync(input, hard);
  fs.symlinkSync("fresh", alias);
  for (const path of [input, soft, hard]) await expect(write([path], [input])).rejects.toThrow("also an input");
  for (const path of [fresh, alias]) await expect(write([fresh, path])).rejects.toThrow("the same file");
  expect([fs.readFileSync(input, "utf8"), fs.existsSync(fresh)]).toEqual(["kept", false]);
});

test("a file is synced before it replaces another, whose mode it keeps", async () => {
  const path = fileOf("old", "x".repeat(255));
  fs.chmodSync(path, 0o640);
  const handle = await openFile(path);
  await handle.close();
  const atSync: string[] = [];
  const spy = vi.spyOn(Object.getPrototypeOf(handle), "sync");
  onTestFinished(() => spy.mockRestore());
  spy.mockImplementation(async () => atSync.push(fs.readFileSync(path, "utf8")));
  await write([path]);
  expect([atSync, fs.readFileSync(path, "utf8"), fs.statSync(path).mode & 0o777]).toEqual([["old"], "new", 0o640]);
});

test("a failure at the last output replaces none", async () => {
  const path = fileOf("old", "first");
  const failing = Outputs.produce({ paths: [path], inputs: [], overwrite: true }, async (outputs) => {
    await outputs.write(path, () => ["new"]);
    throw new Error("the second failed");
  });
  await expect(failing).rejects.toThrow("the second failed");
  expect(contentsOf(join(path, ".."))).toEqual([["first", btoa("old")]]);
});

test("each collection gets files of its own in a dump, on any file system", async () => {
  const names = ["orders", "Orders", "ORDERS", "Plain", "nul", "a+b %41/", "é".repeat(100), `${"é".repeat(100)}2`];
  const [{ client, uri }, dump, copy] = [await served(), scratchDirectory(), scratchDirectory()];
  for (const name of names) await client.db("d").collection(name).insertOne({ name });
  await exportFile(uri, "d", `${dump}/`, {}, recorder());
  const files = fs.readdirSync(join(dump, "d"));
  expect(new Set(files.map((file) => file.toLowerCase())).size).toBe(names.length * 2);
  expect(files).toEqual(expect.arrayContaining(["orders.bson", "%4Frders.bson", "Plain.bson", "%6Eul.bson"]));
  await importFile(copy, "d", dump, {}, recorder());
  await using back = await open(copy);
  expect(await namesIn(back)).toEqual([...names].sort());
  for (const name of names) expect(await back.db("d").collection(name).distinct("name")).toEqual([name]);
});
