// The speed targets that the workloads of run.mjs do not cover. Each figure is a ratio within one run, or a delay.
//
//   npm run bench:measures -- [NAME...]
import * as cluster from "./measures/cluster.mjs";
import * as embedding from "./measures/embedding.mjs";
import * as queries from "./measures/queries.mjs";
import * as scale from "./measures/scale.mjs";
import { missingPeers } from "./peers.mjs";

const MEASURES = { ...scale, ...embedding, ...cluster, ...queries };
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(MEASURES);
const unknown = names.find((name) => !Object.hasOwn(MEASURES, name));
if (unknown) {
  console.error(`Unknown "${unknown}". Choose from: ${Object.keys(MEASURES).join(", ")}`);
  process.exit(2);
}

const { mongod: remedy } = missingPeers();
console.log("| Measure | Figure | Target |\n| --- | --- | --- |");
for (const name of names) {
  if (MEASURES[name].needsMongoDB && remedy) {
    console.error(`Skipping ${name}, which needs mongod: ${remedy}.`);
    continue;
  }
  for (const { label, figure, atLeast, atMost } of await MEASURES[name].run()) {
    const isMet = atLeast === undefined ? figure <= atMost : figure >= atLeast;
    const target = atLeast === undefined ? `at most ${atMost}` : `at least ${atLeast}`;
    console.log(`| ${label} | ${figure.toFixed(figure < 10 ? 2 : 0)} | ${target}${isMet ? "" : ", missed"} |`);
  }
}
