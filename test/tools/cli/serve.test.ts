// Runs the built program, which `npm test` keeps up to date.
import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { MongoClient } from "mongodb";
import { expect, onTestFinished, test } from "vitest";
import { scratchDirectory } from "../../bindings/host/scratch.ts";

const SERVE = ["dist/cli.cjs", "serve", "--port", "0"];

async function serve(...args: string[]): Promise<{ child: ChildProcess; uri: string }> {
  const child = spawn(process.execPath, [...SERVE, ...args], { stdio: ["ignore", "pipe", "inherit"] });
  onTestFinished(() => void child.kill("SIGKILL"));
  const [output] = await Promise.race([once(child.stdout, "data"), once(child, "exit")]);
  expect(String(output)).toMatch(/^mongodb:\/\/127\.0\.0\.1:\d+\/\n$/);
  return { child, uri: String(output).trim() };
}

test.skipIf(process.platform === "win32").each([
  ["SIGINT", 0],
  ["SIGTERM", 0],
  ["SIGKILL", null],
] as const)("what was acknowledged before %s is there at the next start", async (signal, exitCode) => {
  const directory = scratchDirectory();
  const first = await serve(directory, "--shards", "2");
  await using writer = await MongoClient.connect(first.uri, { serverSelectionTimeoutMS: 2000 });
  await writer.db("d").collection("c").insertOne({ kept: true });
  first.child.kill(signal);
  expect((await once(first.child, "exit"))[0]).toBe(exitCode);
  await using reader = await MongoClient.connect((await serve(directory)).uri, { compressors: ["zlib"] });
  expect(await reader.db("d").collection("c").findOne()).toMatchObject({ kept: true });
  expect((await reader.db().command({ hello: 1 })).msg).toBe("isdbgrid");
});

test.each([
  [["--port", "70000"], "from 0 to 65535"],
  [["--shards", "1.5"], "whole number"],
  [["--setParameter", "nothing"], "NAME=VALUE"],
  [["--sharts", "2"], "--shards"],
  [["mongodb://127.0.0.1:1/"], "not an address"],
])("serve %j fails and says why", (args, text) => {
  const { status, stdout, stderr } = spawnSync(process.execPath, [...SERVE, ...args], {
    encoding: "utf8",
    timeout: 20_000,
  });
  expect([status, stdout, stderr]).toEqual([1, "", expect.stringContaining(text)]);
});
