// A process that ends without close() must leave no acknowledged write unsynced.
import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { open } from "../../../core/doors/index.ts";
import { scratchDirectory } from "./scratch.ts";

/** It prints the shard journal's length at each blocking sync, and at the very end. No timed sync comes in time. */
function program(threads: boolean, ending: string): string {
  return `
    const fs = require("node:fs");
    const directory = process.argv[1];
    const journals = () => [0, 1].map((number) => fs.statSync(directory + "/shard0-0.journal" + number));
    const { fdatasyncSync } = fs;
    fs.fdatasyncSync = (descriptor) => {
      const { ino, size } = fs.fstatSync(descriptor);
      fdatasyncSync(descriptor);
      if (size > 0 && journals().some((journal) => journal.ino === ino)) console.log("synced", size);
    };
    require("./dist/index.cjs").open(directory, { threads: ${threads}, setParameter: { journalCommitInterval: 500 } })
      .then(async (client) => {
        const items = client.db("app").collection("items");
        await items.insertOne({ _id: 1 });
        ${ending};
        process.on("exit", () => console.log("length", Math.max(...journals().map(({ size }) => size))));
      });`;
}

test.each([
  ["its work is done", false, "", 0],
  ["it calls exit, with threads", true, "setImmediate(() => process.exit(3))", 3],
  ["it throws", false, "setImmediate(() => { throw new Error('uncaught') })", 1],
])("the last write is synced when %s", async (_name, threads, ending, exitCode) => {
  const directory = scratchDirectory();
  const env = { ...process.env, SHARDLITE_NO_ADDON: "1" };
  const { status, stdout } = spawnSync(process.execPath, ["-e", program(threads, ending), directory], { env });
  expect(status).toBe(exitCode);
  expect(String(stdout)).toMatch(/synced (\d+)\nlength \1\n$/);
  await using client = await open(directory);
  expect(await client.db("app").collection("items").countDocuments()).toBe(1);
});

test("no exit listener outlives the clusters", async () => {
  const before = process.listenerCount("exit");
  const clients = [await open(scratchDirectory()), await open(scratchDirectory())];
  expect(process.listenerCount("exit")).toBeLessThanOrEqual(before + 1);
  for (const client of clients) await client.close();
  expect(process.listenerCount("exit")).toBe(before);
});
