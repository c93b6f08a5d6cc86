// Runs the built program, which `npm test` keeps up to date.
import { type SpawnSyncReturns, spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { scratchDirectory } from "../bindings/scratch.ts";

function run(args: string[], input = ""): SpawnSyncReturns<string> {
  return spawnSync(process.execPath, ["dist/cli.cjs", ...args], { input, encoding: "utf8", timeout: 20_000 });
}

test.each(["import", "export", "migrate"])("%s has help with an example", (name) => {
  expect(run([name, "--help"])).toMatchObject({ status: 0, stdout: expect.stringContaining(`  shardlite ${name} `) });
});

test("the exit code and the summary tell what was stored", () => {
  const directory = scratchDirectory();
  expect(run(["import", directory, "d.c", "-"], '{"_id":1}\n{"_id":\x1b}\n')).toMatchObject({
    status: 2,
    stdout: "Stored 1 document in d.c. 1 row was not stored.\n",
    stderr: expect.stringMatching(/^Line 2: /),
  });
  expect(run(["export", directory, "d.c", "--query", "{_id: 1}"])).toMatchObject({ status: 0, stdout: '{"_id":1}\n' });
  expect(run(["export", directory, "d.nope"])).toMatchObject({ status: 1, stderr: expect.stringContaining("d.nope") });
});
