// Runs the examples of the guides, which assert their own results.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

test.each(["replication", "sharding"])("the examples of docs/%s.md run as one program", async (name) => {
  const guide = readFileSync(here(`../../docs/${name}.md`), "utf8");
  const examples = Array.from(guide.matchAll(/^```js\r?\n(.*?)^```/gms), ([, code]) => code);
  expect(examples.length).toBeGreaterThan(4);
  // It has to be inside the project for the test runner to compile what it imports.
  const folder = mkdtempSync(here("guide-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const program = join(folder, "guide.mjs");
  const source = examples.join("\n").replace('"shardlite/testing"', '"../../../core/doors/testing/index.ts"');
  writeFileSync(program, source.replace('"shardlite"', '"../../../core/doors/index.ts"'));
  await import(program);
});
