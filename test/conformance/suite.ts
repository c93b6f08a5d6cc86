// Replays the recorded cases through the wire door, as one test for each case.
import { join } from "node:path";
import { MongoClient } from "mongodb";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { open } from "../../core/doors/index.ts";
import { agrees, readCases, runCase } from "./replay.mjs";

const FILES = [
  "query",
  "sort-project",
  "write",
  "index",
  "collation",
  "random",
  "reported",
  "fuzzed",
  "aggregate-expressions",
  "aggregate-stages",
  "text",
  "javascript",
  "geo",
  "admin",
  "options",
];

export function replayCases(mode: { sharded: boolean }): void {
  let cluster: Awaited<ReturnType<typeof open>>;
  let client: MongoClient;

  beforeAll(async () => {
    cluster = await open(":memory:", { shards: mode.sharded ? 3 : undefined, threads: process.env.MODE === "threads" });
    client = await MongoClient.connect((await cluster.listen({ port: 0 })).uri);
  });

  afterAll(async () => {
    await client?.close();
    await cluster?.close();
  });

  describe.each(FILES)("%s", (file) => {
    for (const testCase of readCases(join(import.meta.dirname, "cases", `${file}.jsonl`))) {
      if (mode.sharded && !testCase.sharded) continue;
      test(testCase.id, async () => {
        const outcomes = await runCase(client, testCase, mode);
        const misses: string[] = [];
        for (const [i, step] of testCase.steps.entries()) {
          if (agrees(step, outcomes[i], mode)) continue;
          const [run, want, got] = [step.run, step.expect, outcomes[i]].map((json) => JSON.stringify(json));
          misses.push(`#${i} ${run}\n  want ${want}\n  got  ${got}`);
        }
        expect(misses.length, misses.join("\n")).toBe(0);
      });
    }
  });
}
