#!/usr/bin/env node
// node record.mjs MONGOD_URI [--cluster MONGOS_URI] FILE.jsonl...: writes MongoDB's answers into the files.
// A case is kept only when two runs agree. With --cluster, it is marked `sharded` when mongos agrees too.
import { writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import * as driver from "mongodb";
import { agrees, readCases, runCase } from "./replay.mjs";

const { values, positionals } = parseArgs({ allowPositionals: true, options: { cluster: { type: "string" } } });
const [uri, ...files] = positionals;
const mongod = await driver.MongoClient.connect(uri);
const mongos = values.cluster && (await driver.MongoClient.connect(values.cluster));

async function firstDifference(client, testCase, mode) {
  const outcomes = await runCase(client, testCase, mode);
  const step = testCase.steps.findIndex((each, i) => !agrees(each, outcomes[i], mode));
  return step < 0 ? undefined : `#${step} ${JSON.stringify(outcomes[step]).slice(0, 200)}`;
}

for (const file of files) {
  const kept = [];
  for (const testCase of readCases(file)) {
    const outcomes = await runCase(mongod, testCase);
    testCase.steps = testCase.steps.map((step, i) => ({ ...step, expect: outcomes[i] }));
    const unstable = await firstDifference(mongod, testCase);
    if (unstable) {
      console.log(`dropped ${testCase.id} ${unstable}`);
      continue;
    }
    if (mongos) testCase.sharded = !(await firstDifference(mongos, testCase, { sharded: true }));
    kept.push(testCase);
  }
  writeFileSync(file, kept.map((testCase) => `${JSON.stringify(testCase)}\n`).join(""));
  console.log(`${file}: ${kept.length} cases, ${kept.reduce((sum, each) => sum + each.steps.length, 0)} steps`);
}
await mongod.close();
if (mongos) await mongos.close();
