import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { Worker } from "node:worker_threads";
import { buildSync } from "esbuild";
import { describe, expect, onTestFinished, test } from "vitest";
import { loadAddon } from "../../../bindings/addon/addon.ts";
import { FileDisk } from "../../../bindings/host/files.ts";
import { scratchDirectory } from "./scratch.ts";

const diskWith = (usesAddon: boolean): FileDisk => new FileDisk(usesAddon ? loadAddon : () => undefined);

/** A program that tries for the lock, prints the outcome and blocks its event loop. */
function holderProgram(directory: string, usesAddon: boolean): string {
  const contents = `
    import { loadAddon } from "./addon/addon.ts";
    import { FileDisk } from "./host/files.ts";
    try {
      new FileDisk(() => (${usesAddon} ? loadAddon() : undefined)).lock(${JSON.stringify(directory)});
      console.log("held");
    } catch (error) {
      console.log(error.codeName);
    }
    setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0));`;
  const outfile = join(scratchDirectory(), "holder.cjs");
  const define = { __dirname: JSON.stringify(resolve("bindings/addon")) };
  buildSync({ stdin: { contents, resolveDir: "bindings" }, bundle: true, platform: "node", define, outfile });
  return outfile;
}

async function startProcess(program: string): Promise<{ outcome: string; kill(): Promise<unknown> }> {
  const child = spawn(process.execPath, [program]);
  const exited = once(child, "exit");
  const kill = (): Promise<unknown> => {
    child.kill("SIGKILL");
    return exited;
  };
  onTestFinished(async () => void (await kill()));
  return { outcome: String(await once(child.stdout, "data")).trim(), kill };
}

describe.each([
  [true, true],
  [true, false],
  [false, true],
  [false, false],
])("an owner with addon=%s and a taker with addon=%s", (ownerHasAddon, takerHasAddon) => {
  const taker = diskWith(takerHasAddon);

  test("a process holds the directory until it is killed", async () => {
    const directory = scratchDirectory();
    const owner = await startProcess(holderProgram(directory, ownerHasAddon));
    expect(() => taker.lock(directory)).toThrow(/in use by process \d+ on /);
    await owner.kill();
    taker.lock(directory).release();
    expect(readdirSync(directory).filter((name) => name !== "shardlite.lock")).toEqual([]);
  });

  test.skipIf(process.platform === "win32")("a thread holds the directory until it ends", async () => {
    const directory = scratchDirectory();
    const worker = new Worker(holderProgram(directory, ownerHasAddon), { stdout: true });
    await once(worker.stdout, "data");
    expect(() => taker.lock(directory)).toThrow(`in use by process ${process.pid}`);
    await worker.terminate();
    taker.lock(directory).release();
  });

  const survivesDeletion =
    process.platform === "linux" || (process.platform !== "win32" && ownerHasAddon && takerHasAddon);
  test.runIf(survivesDeletion)("a blocked owner whose lock files are deleted still holds the directory", async () => {
    const directory = scratchDirectory();
    const owner = await startProcess(holderProgram(directory, ownerHasAddon));
    for (const name of ["shardlite.lock", "shardlite.owner"]) {
      rmSync(join(directory, name), { recursive: true, force: true });
      expect(() => taker.lock(directory)).toThrow(/is in use by/);
      if (process.platform === "linux") expect(() => taker.refuseIfOwned(directory)).toThrow(/is in use by/);
    }
    await owner.kill();
    taker.lock(directory).release();
  });

  test.skipIf(process.platform === "win32")("a copy of a locked directory is free", () => {
    const [directory, copy] = [scratchDirectory(), scratchDirectory()];
    const lock = diskWith(ownerHasAddon).lock(directory);
    cpSync(directory, copy, { recursive: true });
    expect(() => taker.lock(copy).release()).not.toThrow();
    lock.release();
  });
});

test("of many that find a dead owner, one takes over", async () => {
  const directory = scratchDirectory();
  const program = holderProgram(directory, false);
  await (await startProcess(program)).kill();
  const takers = await Promise.all([1, 2, 3, 4].map(() => startProcess(program)));
  expect(takers.map(({ outcome }) => outcome).sort()).toEqual(["DBPathInUse", "DBPathInUse", "DBPathInUse", "held"]);
});

function leaveOwnerFile(directory: string, rewrite: (owner: object) => string): void {
  const folder = join(directory, "shardlite.owner");
  const lock = diskWith(false).lock(directory);
  const owner = JSON.parse(readFileSync(join(folder, readdirSync(folder)[0]), "utf8"));
  lock.release();
  mkdirSync(folder);
  writeFileSync(join(folder, "left.json"), rewrite({ ...owner, pid: process.ppid }));
}

test.runIf(process.platform === "linux").each<[string, (owner: object) => string]>([
  ["an earlier boot", (owner) => JSON.stringify({ ...owner, boot: "earlier" })],
  ["a process whose id was reused", (owner) => JSON.stringify({ ...owner, startTime: "-1" })],
  ["a power loss, half written", () => '{"host":'],
])("an owner file from %s is no obstacle", (_name, rewrite) => {
  const directory = scratchDirectory();
  leaveOwnerFile(directory, rewrite);
  expect(() => diskWith(false).lock(directory).release()).not.toThrow();
});

test.each([
  ["host", { host: "elsewhere", boot: "other" }],
  ["container", { pidSpace: "other" }],
])("an owner in another %s cannot be proved dead, and the error says how to unlock", (_name, difference) => {
  const directory = scratchDirectory();
  leaveOwnerFile(directory, (owner) => JSON.stringify({ ...owner, ...difference }));
  expect(() => diskWith(true).lock(directory)).toThrow(`delete ${join(directory, "shardlite.owner")} to unlock`);
});
