// Works on a directory until it is killed: `node victim.mjs DIRECTORY SEED LEDGER_FILE`. It runs the built package.
import { openSync, writeSync } from "node:fs";
import { open } from "../../dist/index.mjs";
import { work } from "./workload.mjs";

const [directory, seed, ledgerPath] = process.argv.slice(2);
const ledger = openSync(ledgerPath, "w");
console.log("opening");
const setParameter = { orphanCleanupDelaySecs: 0, syncdelay: 1 };
const client = await open(directory, { cacheSizeMB: 1, threads: seed % 3 === 2 && 2, setParameter });
const tell = (event) => {
  writeSync(ledger, `${JSON.stringify(event)}\n`);
};
console.log("working");
await work(client, Number(seed), tell, undefined, (error) => {
  console.error(error);
  process.exit(1);
});
