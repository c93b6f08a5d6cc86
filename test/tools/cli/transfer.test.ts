// Runs the built program, which `npm test` keeps up to date.
import { type SpawnSyncReturns, spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { scratchDirectory } from "../../bindings/host/scratch.ts";

function run(args: string[], input = ""): SpawnSyncReturns<string> {
  return spawnSync(process.execPath, ["dist/cli.cjs", ...args], { input, encoding: "utf8", timeout: 20_000 });
}

test.each(["serve", "import", "export", "migrate", "backup", "check", "repair"])(
  "%s has help with an example",
  (name) => {
    expect(run([name, "--help"])).toMatchObject({ status: 0, stdout: expect.stringContaining(`  shardlite ${name} `) });
  },
);

test("import notes a field of the shard key that no document has", () => {
  const { status, stderr } = run(["import", scratchDirectory(), "d.c", "-", "--shard-key", "a,b"], '{"a":1,"B":2}\n');
  expect([status, stderr.match(/field "\w+"/g)]).toEqual([0, ['field "b"']]);
});

test("serve --repair names the command that does it", () => {
  expect(run(["serve", scratchDirectory(), "--port", "0", "--repair"])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("shardlite repair"),
  });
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
