// Runs the transfer simulation with many seeds: `npm run test:transactions -- 500` for 500. The default is 2,000.
import { startVitest } from "vitest/node";

process.env.SEEDS = process.argv[2] ?? "2000";
await startVitest("test", ["test/transactions/simulation.test.ts"], { watch: false, reporters: ["dot"] });
