// Runs a seeded test file with many seeds: `node test/long-run.mjs FILE DEFAULT_COUNT [COUNT]`. So
// `npm run test:sharding -- 500` runs 500. An npm script cannot set a variable in a way that every shell takes.
import { startVitest } from "vitest/node";

const [file, ...counts] = process.argv.slice(2);
process.env.SEEDS = counts.at(-1);
await startVitest("test", [file], { watch: false, reporters: ["dot"] });
