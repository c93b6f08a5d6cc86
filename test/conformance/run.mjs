#!/usr/bin/env node
// node run.mjs URI [--sharded] [--show N] [FILE.jsonl...]: replays the cases and prints a score per file.
import { readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { parseArgs } from "node:util";
import * as driver from "mongodb";
import { agrees, readCases, runCase } from "./replay.mjs";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { sharded: { type: "boolean" }, show: { type: "string", default: "3" } },
});
const [uri, ...named] = positionals;
const folder = join(import.meta.dirname, "cases");
const files = named.length
  ? named
  : readdirSync(folder)
      .sort()
      .map((name) => join(folder, name));
const brief = (json) => JSON.stringify(json).slice(0, 400);

const client = await driver.MongoClient.connect(uri, { serverSelectionTimeoutMS: 5000 });
let [passed, failed] = [0, 0];
for (const file of files) {
  let [good, bad] = [0, 0];
  for (const testCase of readCases(file).filter((each) => each.sharded || !values.sharded)) {
    const outcomes = await runCase(client, testCase, values);
    for (const [i, step] of testCase.steps.entries()) {
      if (agrees(step, outcomes[i], values)) good++;
      else if (bad++ < Number(values.show)) {
        console.log(
          `  ${testCase.id} #${i} ${brief(step.run)}\n    want ${brief(step.expect)}\n    got  ${brief(outcomes[i])}`,
        );
      }
    }
  }
  console.log(`${basename(file, ".jsonl")}: ${good} of ${good + bad}`);
  passed += good;
  failed += bad;
}
await client.close();
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed || !passed ? 1 : 0;
