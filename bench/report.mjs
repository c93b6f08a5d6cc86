// Runs the workloads of run.mjs on every engine that is installed, and prints Shardlite's rate over its faster peer's.
//
//   npm run bench -- [--chart docs/performance.svg] [options and workloads of run.mjs]
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { drawChart } from "./chart.mjs";
import { ENTRY, missingPeers, ROOT } from "./peers.mjs";

const TARGETS = {
  shardlite: {
    peers: ["mongod", "sqlite"],
    ratios: {
      insertMany: 6,
      insertOne: 5,
      findById: 3.5,
      findByHashedKey: 3.5,
      updateById: 8,
      indexedRange: 4,
      scanCount: 30,
      scanOnePercent: 12,
      group: 60,
      topTen: 25,
      createIndex: 2,
      startUp: 20,
    },
  },
  "shardlite-sharded": {
    peers: ["cluster", "sqlite"],
    ratios: { findByHashedKey: 3, scanCount: 30, group: 50, insertManyHashed: 10, moveChunk: 20, startUp: 100 },
  },
  "shardlite-served": { peers: ["mongod"], ratios: {}, otherwise: 1 },
};

function compare(results) {
  const rows = [];
  for (const [engine, { peers, ratios, otherwise }] of Object.entries(TARGETS)) {
    for (const [workload, rates] of Object.entries(results)) {
      const target = ratios[workload] ?? otherwise;
      // The start-up target is against a server. SQLite's rate stands in the table of rates.
      const rivals = peers.filter((peer) => rates[peer] && !(workload === "startUp" && peer === "sqlite"));
      const [peer] = rivals.sort((a, b) => rates[b] - rates[a]);
      if (target && peer && rates[engine])
        rows.push({ engine, workload, peer, ratio: rates[engine] / rates[peer], target });
    }
  }
  return rows;
}

const args = process.argv.slice(2);
const [, chartPath] = args.includes("--chart") ? args.splice(args.indexOf("--chart"), 2) : [];
const missing = missingPeers();
for (const [peer, remedy] of Object.entries(missing)) console.log(`Skipping ${peer}: ${remedy}.`);
const peers = [...(missing.mongod ? [] : ["mongod", "cluster"]), ...(missing.sqlite ? [] : ["sqlite"])];
const engines = [...peers, ...Object.keys(TARGETS)].join();
const command = [join(ROOT, "bench", "run.mjs"), "--json", "--shardlite", ENTRY, "--engines", engines, ...args];
const rows = compare(
  JSON.parse(execFileSync(process.execPath, command, { cwd: ROOT, stdio: ["ignore", "pipe", "inherit"] })),
);

console.log("\n| Engine | Workload | Faster peer | Ratio | Target |\n| --- | --- | --- | --- | --- |");
for (const { engine, workload, peer, ratio, target } of rows) {
  console.log(
    `| ${engine} | ${workload} | ${peer} | ${ratio.toFixed(1)} | ${target}${ratio < target ? ", missed" : ""} |`,
  );
}
if (chartPath) writeFileSync(chartPath, drawChart(rows));
