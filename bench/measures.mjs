// The speed targets that the workloads of run.mjs do not cover. Each figure is a ratio within one run, or a delay.
//
//   npm run bench:measures -- [NAME...]
import { fork } from "node:child_process";
import { once } from "node:events";
import * as cluster from "./measures/cluster.mjs";
import * as columns from "./measures/columns.mjs";
import * as embedding from "./measures/embedding.mjs";
import * as queries from "./measures/queries.mjs";
import * as requests from "./measures/requests.mjs";
import * as scale from "./measures/scale.mjs";
import { missingPeers } from "./peers.mjs";

const MEASURES = { ...scale, ...columns, ...embedding, ...cluster, ...requests, ...queries };
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(MEASURES);
const unknown = names.find((name) => !Object.hasOwn(MEASURES, name));
if (unknown) {
  console.error(`Unknown "${unknown}". Choose from: ${Object.keys(MEASURES).join(", ")}`);
  process.exit(2);
}

async function printRows(name) {
  for (const { label, figure, atLeast, atMost } of await MEASURES[name].run()) {
    const isMet = atLeast === undefined ? figure <= atMost : figure >= atLeast;
    const target = atLeast === undefined ? `at most ${atMost}` : `at least ${atLeast}`;
    console.log(`| ${label} | ${figure.toFixed(figure < 10 ? 2 : 0)} | ${target}${isMet ? "" : ", missed"} |`);
  }
}

/** Each measure has a process of its own, so that it does not pay for collecting another's garbage. */
async function runApart(name) {
  const { mongod: remedy } = missingPeers();
  if (MEASURES[name].needsMongoDB && remedy) return console.error(`Skipping ${name}, which needs mongod: ${remedy}.`);
  const [code] = await once(fork(process.argv[1], [name]), "exit");
  if (code !== 0) process.exitCode = 1;
}

const isChild = process.send !== undefined;
if (isChild) await printRows(names[0]);
else {
  console.log("| Measure | Figure | Target |\n| --- | --- | --- |");
  for (const name of names) await runApart(name);
}
