// Short runs of the scripts behind `npm run test:leaks` and `npm run test:soak`, which assert for themselves.
import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";

test.each([
  ["leaks", "25", /after 25 more/],
  ["soak", "2", /in all: operations [1-9]/],
])("%s.mjs %s passes, and its process ends by itself", (name, amount, summary) => {
  const args = ["--expose-gc", `test/reliability/${name}.mjs`, amount];
  const { status, stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8", timeout: 55_000 });
  expect([stderr, status, stdout]).toEqual(["", 0, expect.stringMatching(summary)]);
});
