import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { scratchDirectory } from "../../bindings/host/scratch.ts";

test("nothing that the application keeps of a closed cluster holds its memory", () => {
  const args = ["--expose-gc", "test/doors/api/closed-clients.mjs", scratchDirectory()];
  const { stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8" });
  expect([stderr, stdout]).toEqual(["", "0 of 5\n"]);
});
