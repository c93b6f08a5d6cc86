// Runs the built program, which `npm test` keeps up to date.
import { type SpawnSyncReturns, spawn, spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test } from "vitest";
import { jsonLines } from "../../../core/base/display/text.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { fileOf } from "../support.ts";

const ESCAPES = "\x1b[2J\x9b";
const CONTROL = /[^\P{Cc}\n]/u;

function run(...args: string[]): SpawnSyncReturns<string> {
  return spawnSync(process.execPath, ["dist/cli.cjs", ...args], { encoding: "utf8", timeout: 30_000 });
}

test.each(["advise", "status", "serve"])("%s has help with an example", (name) => {
  expect(run(name, "--help")).toMatchObject({ status: 0, stdout: expect.stringContaining(`  shardlite ${name} `) });
});

test("advise prints no control character, and overwrites no report unasked", () => {
  const documents = ["a", ESCAPES, ESCAPES].map((value) => ({ [ESCAPES]: value }));
  const file = fileOf(jsonLines(documents).join("\n"));
  const report = join(scratchDirectory(), "report.html");
  const text = run("advise", file, "--html", report);
  expect([text.status, CONTROL.test(text.stdout)]).toEqual([0, false]);
  expect(readFileSync(report, "utf8")).toContain("<!doctype html>");
  expect(run("advise", file, "--html", report)).toMatchObject({ status: 1, stderr: expect.stringContaining("exists") });
  const { stdout } = run("advise", file, "--json", "--key", ESCAPES);
  expect([JSON.parse(stdout).keys[0].key, CONTROL.test(stdout)]).toEqual([{ [ESCAPES]: 1 }, false]);
});

test("status reads a directory, and the same cluster while it is served with a dashboard", async () => {
  const directory = scratchDirectory();
  expect(run("status", directory)).toMatchObject({ status: 1, stderr: expect.stringContaining("no database") });
  run("import", directory, `d.${ESCAPES}`, fileOf('{"_id":1}'), "--shards", "2", "--shard-key", "_id:hashed");
  const { status, stdout } = run("status", directory);
  expect([status, CONTROL.test(stdout)]).toEqual([0, false]);
  expect(stdout).toContain('d.\\x1b[2J\\x9b  { _id: "hashed" }  1 document in 2 chunks');

  const server = spawn(process.execPath, ["dist/cli.cjs", "serve", "--dashboard", directory, "--port", "0"]);
  onTestFinished(() => void server.kill("SIGKILL"));
  const lines = createInterface(server.stdout)[Symbol.asyncIterator]();
  const [uri, url] = [(await lines.next()).value, (await lines.next()).value.replace("Dashboard: ", "")];
  const served = JSON.parse(run("status", uri, "--json").stdout);
  expect(served).toMatchObject({ gaps: [], rates: { insert: 0 }, shards: [{ members: [{ state: "PRIMARY" }] }, {}] });
  expect(await (await fetch(`${url}status.json`)).json()).toMatchObject({ collections: served.collections });
});
