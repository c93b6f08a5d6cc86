// Kills a real process under mixed work, again and again on one directory. `npm run test:kill` does it 200 times.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { afterAll, beforeAll, expect, test } from "vitest";
import { open } from "../../core/doors/index.ts";
import { Random } from "../fuzz/random.mjs";
import { Ledger } from "./ledger.mjs";
import { problemsIn, seeds } from "./support.ts";
import { prepare } from "./workload.mjs";

const root = mkdtempSync(join(tmpdir(), "shardlite-"));
const [directory, ledgerPath] = ["data", "ledger"].map((name) => join(root, name));
const ledger = new Ledger();

beforeAll(async () => {
  await using client = await open(directory, { shards: 2 });
  await prepare(client);
});

afterAll(() => {
  rmSync(root, { recursive: true, force: true });
  expect(ledger.acknowledged).toBeGreaterThan(0);
});

test.each(seeds(3))("kill %i: every acknowledged write is there", async (seed) => {
  const random = new Random(seed);
  const [cue, delayMs] = seed % 8 === 2 ? ["opening", random.integer(0, 40)] : ["working", random.integer(150, 700)];
  const child = spawn(process.execPath, ["test/reliability/victim.mjs", directory, `${seed + 1}`, ledgerPath], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  createInterface(child.stdout).on("line", (line) => line === cue && setTimeout(() => child.kill("SIGKILL"), delayMs));
  expect((await once(child, "exit"))[1]).toBe("SIGKILL");
  for (const line of readFileSync(ledgerPath, "utf8").split("\n").slice(0, -1)) ledger.note(JSON.parse(line));

  expect(await problemsIn(undefined, directory)).toEqual([]);
  await using client = await open(directory);
  await ledger.verify(client, "acknowledged");
});
