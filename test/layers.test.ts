// Without its parser, dependency-cruiser passes over TypeScript files and reports nothing. So the check is checked.
import { spawnSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { expect, test } from "vitest";
import { scratchDirectory } from "./bindings/host/scratch.ts";

const PROGRAM = resolve("node_modules/dependency-cruiser/bin/dependency-cruise.mjs");

const FILES = {
  "core/tools/downward.ts": 'import type { A } from "../shard/a.ts";',
  "core/doors/upward.ts": 'export const load = () => import("../tools/downward.ts");',
  "bindings/engine/upward.ts": 'import type { A } from "../../core/shard/a.ts";',
  "core/shard/a.ts": 'import type { B } from "./b.ts";\nexport type A = B[];',
  "core/shard/b.ts": 'import type { A } from "./a.ts";\nexport type B = A[];',
  "core/query/spill.ts": 'import { openSync } from "node:fs";',
};

test("the lint refuses upward imports, a cycle of types, and files in the language", () => {
  const cwd = scratchDirectory();
  for (const [path, text] of Object.entries(FILES)) {
    mkdirSync(dirname(join(cwd, path)), { recursive: true });
    writeFileSync(join(cwd, path), text);
  }
  const args = [PROGRAM, "--config", resolve(".dependency-cruiser.mjs"), "core", "bindings"];
  const { status, stdout } = spawnSync(process.execPath, args, { cwd, encoding: "utf8", env: { NO_COLOR: "1" } });
  expect(stdout.match(/(?<=error )no-\S+ \S+/g)?.sort()).toEqual([
    "no-cycle: core/shard/a.ts",
    "no-io-in-query: core/query/spill.ts",
    "no-upward-import: bindings/engine/upward.ts",
    "no-upward-import: core/doors/upward.ts",
  ]);
  expect(status).not.toBe(0);
});
