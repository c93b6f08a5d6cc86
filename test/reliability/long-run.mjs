// Runs a test file of this folder with many cases: `node long-run.mjs NAME DEFAULT_COUNT [COUNT]`. SEED sets the first.
import { startVitest } from "vitest/node";

const [name, ...counts] = process.argv.slice(2);
process.env.CASES = counts.at(-1);
await startVitest("test", [`test/reliability/${name}.test.ts`], { watch: false, reporters: ["dot"] });
