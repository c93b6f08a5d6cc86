// Imports a generated file, checks the count and the process's peak memory and, given a server, races mongoimport.
//   npm run check:import -- [--megabytes 2048] [--format json|csv] [--mongod mongodb://…]
import { spawnSync } from "node:child_process";
import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";

const MEGABYTE = 1024 * 1024;
const MEMORY_LIMIT_MB = 500;
const DATABASE = `import_check_${process.pid}`;
const PRINT_PEAK = 'process.on("exit", () => console.log("peak", process.resourceUsage().maxRSS));';

const { values: options } = parseArgs({
  options: {
    megabytes: { type: "string", default: "2048" },
    format: { type: "string", default: "json" },
    mongod: { type: "string" },
  },
});
if (!(Number(options.megabytes) > 0) || !["json", "csv"].includes(options.format)) {
  throw new Error("--megabytes takes a positive number, and --format json or csv");
}
const isCsv = options.format === "csv";

function orderOf(number) {
  const mixed = Math.imul(number, 2654435761) >>> 0;
  const at = new Date(1.7e12 + number * 1000).toISOString();
  return {
    number,
    customer: `customer-${mixed % 100_000}`,
    status: ["open", "paid", "shipped"][mixed % 3],
    total: (mixed % 100_000) / 100,
    at: isCsv ? at : { $date: at },
    note: `Leave parcel ${mixed.toString(36)} with the neighbour if nobody answers the door`,
    ...(!isCsv && { items: [{ sku: `sku-${mixed % 977}`, quantity: 1 + (mixed % 5) }] }),
  };
}

function generate(path) {
  const lineOf = (order) => `${isCsv ? Object.values(order).join() : JSON.stringify(order)}\n`;
  writeFileSync(path, isCsv ? `${Object.keys(orderOf(0)).join()}\n` : "");
  let count = 0;
  for (let bytes = 0; bytes < Number(options.megabytes) * MEGABYTE; ) {
    const text = Array.from({ length: 5000 }, () => lineOf(orderOf(count++))).join("");
    appendFileSync(path, text);
    bytes += text.length;
  }
  return count;
}

function timed(program, args) {
  const started = performance.now();
  const { status, stdout, stderr, error } = spawnSync(program, args, { encoding: "utf8" });
  if (status !== 0) throw new Error(`${program} failed: ${error?.message ?? stderr}`);
  return { seconds: (performance.now() - started) / 1000, stdout };
}

async function timeMongoimport(file) {
  const { MongoClient } = await import("mongodb");
  const client = await MongoClient.connect(options.mongod);
  const table = isCsv ? ["--type", "csv", "--headerline"] : [];
  try {
    return timed("mongoimport", ["--uri", options.mongod, "-d", DATABASE, "-c", "orders", ...table, file]).seconds;
  } finally {
    await client.db(DATABASE).dropDatabase();
    await client.close();
  }
}

function check(isMet, claim) {
  console.log(`${isMet ? "ok    " : "FAILED"} ${claim}`);
  if (!isMet) process.exitCode = 1;
}

const scratch = mkdtempSync(join(tmpdir(), "shardlite-"));
try {
  const [file, directory, probe] = ["orders", "data", "peak.cjs"].map((name) => join(scratch, name));
  const count = generate(file);
  writeFileSync(probe, PRINT_PEAK);
  const { seconds, stdout } = timed(process.execPath, [
    "-r",
    probe,
    "dist/cli.cjs",
    "import",
    directory,
    "d.orders",
    file,
  ]);
  const peakMB = Math.round(Number(/peak (\d+)/.exec(stdout)[1]) / 1024);
  const { open } = await import("../../dist/index.mjs");
  const client = await open(directory);
  const stored = await client.db("d").collection("orders").countDocuments();
  await client.close();
  check(stored === count, `${stored} of ${count} documents (${options.megabytes} MB) in ${seconds.toFixed(1)} s`);
  check(peakMB < MEMORY_LIMIT_MB, `peak memory ${peakMB} MB, of ${MEMORY_LIMIT_MB} allowed`);
  if (options.mongod) {
    const theirs = await timeMongoimport(file);
    check(seconds < theirs, `mongoimport took ${theirs.toFixed(1)} s, ${(theirs / seconds).toFixed(1)} times as long`);
  }
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
