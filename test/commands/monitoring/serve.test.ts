// Runs the built program, which `npm test` keeps up to date.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { MongoClient } from "mongodb";
import { expect, onTestFinished, test } from "vitest";
import { scratchDirectory } from "../../bindings/host/scratch.ts";

function commandLine(directory: string, settings: string): string[] {
  writeFileSync(join(directory, "settings.conf"), settings.replaceAll("DIR", directory));
  return ["dist/cli.cjs", "serve", "--port", "0", "--config", join(directory, "settings.conf")];
}

const YAML = `
net: { port: 1 }
shards: 2
storage:
  dbPath: DIR/data
systemLog: { destination: file, path: DIR/server.log, quiet: true }
processManagement: { pidFilePath: DIR/server.pid }
setParameter: { ttlMonitorSleepSecs: 7 }
`;
const LINES = `# The older format
port = 1
shards = 2
dbpath = DIR/data
logpath = DIR/server.log
quiet = true
pidfilepath = DIR/server.pid
setParameter = ttlMonitorSleepSecs=7
`;

test.skipIf(process.platform === "win32").each([
  ["YAML", YAML],
  ["lines", LINES],
])("a server runs from a file of %s until it is shut down", { timeout: 30_000 }, async (_format, settings) => {
  const directory = scratchDirectory();
  const child = spawn(process.execPath, commandLine(directory, settings), { stdio: ["ignore", "pipe", "inherit"] });
  onTestFinished(() => void child.kill("SIGKILL"));
  const exited = once(child, "exit");
  const [uri] = await Promise.race([once(child.stdout, "data"), exited]);
  await using client = await MongoClient.connect(String(uri).trim(), { serverSelectionTimeoutMS: 1000 });
  const admin = client.db("admin");
  expect(readFileSync(join(directory, "server.pid"), "utf8")).toBe(`${child.pid}\n`);
  expect(await admin.command({ getParameter: 1, ttlMonitorSleepSecs: 1 })).toMatchObject({ ttlMonitorSleepSecs: 7 });
  const { parsed } = await admin.command({ getCmdLineOpts: 1 });
  expect(parsed).toMatchObject({ net: { port: 0 }, shards: 2, storage: { dbPath: join(directory, "data") } });
  child.kill("SIGUSR1");
  await expect.poll(() => readdirSync(directory).filter((name) => name.startsWith("server.log"))).toHaveLength(2);
  await admin.command({ shutdown: 1 }).catch(() => undefined);
  expect((await exited)[0]).toBe(0);
  expect(existsSync(join(directory, "server.pid"))).toBe(false);
  expect(readFileSync(join(directory, "server.log"), "utf8")).not.toContain("Connection ended");
});

test.each([
  ["net: { prot: 1 }", "net.prot: Shardlite has no such setting"],
  ["shards: many", "shards: It must be a whole number"],
  ["security: { authorization: yes please }", "true or false"],
  ["processManagement: { fork: true }", "can only be false"],
  ["net:\n  port: [", "line 2"],
])("the settings %j are refused", (settings, text) => {
  const { status, stderr } = spawnSync(process.execPath, commandLine(scratchDirectory(), settings), {
    encoding: "utf8",
    timeout: 20_000,
  });
  expect([status, stderr]).toEqual([1, expect.stringContaining(text)]);
});
