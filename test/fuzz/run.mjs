#!/usr/bin/env node
// The differential fuzzer. See README.md.
import { Command, InvalidArgumentError } from "commander";
import { makeCase } from "./cases.mjs";
import { compareCase, ReferenceDown } from "./compare.mjs";
import { openReference, openTarget } from "./servers.mjs";
import { shrink } from "./shrink.mjs";

function wholeNumber(text) {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

const program = new Command("npm run fuzz --")
  .description("Sends random commands to Shardlite and to MongoDB, and prints each difference as a conformance case.")
  .option("--seed <n>", "the first case's seed; each later case takes the next", wholeNumber, 1)
  .option("--commands <n>", "how many commands to compare", wholeNumber, 10_000)
  .option("--shards <n>", "shard Shardlite's collection by hashed _id over this many shards", wholeNumber, 0)
  .option("--pipelines", "send mostly pipelines and expressions")
  .option("--columns", "use collections that are large enough for columns, and have no index")
  .option("--differences <n>", "stop after this many", wholeNumber, 1)
  .option("--shrink <n>", "how many smaller cases to try for each difference", wholeNumber, 600)
  .option("--mongo <uri>", "a running mongod; without it, one is started from the folder MONGO_BIN")
  .option("--target <uri>", "a running server to test instead of the built package")
  .option("--entry <file>", "a copy of dist/index.cjs to test, which a later build leaves alone")
  .parse();
const options = program.opts();
if (!options.mongo && !process.env.MONGO_BIN) program.error("Give --mongo, or set MONGO_BIN to the folder of mongod.");

const sharded = options.shards > 0;
const servers = {};
let isStopping = false;

/** A case that brings the reference down compares nothing. */
async function compare(steps) {
  try {
    return await compareCase(
      { steps },
      { reference: servers.reference.client, target: servers.target.client, sharded },
    );
  } catch (error) {
    if (!(error instanceof ReferenceDown)) throw error;
    console.error(`mongod gave no readable answer: ${error.message}`);
    await servers.reference.client
      .db()
      .command({ ping: 1 })
      .catch(async () => {
        await servers.reference.stop();
        servers.reference = await openReference(options.mongo);
      });
    return { compared: 0, planDependent: [] };
  }
}

async function report({ id, steps }, difference) {
  const small = await shrink(steps, difference, async (fewer) => (await compare(fewer)).difference, options.shrink);
  const recorded = small.steps.map(({ anyNumberType: _, ...step }, i) => ({
    ...step,
    expect: small.difference.answers[i],
  }));
  console.error(`${id} differs at its last step`);
  console.error(`  command  ${JSON.stringify(small.steps.at(-1).run)}`);
  console.error(`  expected ${JSON.stringify(small.difference.expected)}`);
  console.error(`  actual   ${JSON.stringify(small.difference.actual)}`);
  console.log(JSON.stringify({ id, sharded: sharded || undefined, steps: recorded }));
}

async function fuzz() {
  let commands = 0;
  let pipelines = 0;
  let excused = 0;
  let differences = 0;
  let seed = options.seed;
  while (!isStopping && commands < options.commands && differences < options.differences) {
    const testCase = makeCase(seed++, { sharded, pipelines: options.pipelines, columns: options.columns });
    const { compared, difference, planDependent } = await compare(testCase.steps);
    commands += compared;
    pipelines += testCase.steps.slice(0, compared).filter(({ run }) => run.aggregate).length;
    excused += planDependent.length;
    for (const { run } of planDependent)
      console.error(`${testCase.id}: MongoDB's answer depends on its plan: ${JSON.stringify(run)}`);
    if (!difference) continue;
    differences++;
    await report(testCase, difference);
  }
  console.error(
    `${commands} commands (${pipelines} pipelines), seeds ${options.seed} to ${seed - 1}, ` +
      `plan-dependent: ${excused}, differences: ${differences}`,
  );
  return differences;
}

async function stopServers() {
  await Promise.all(Object.values(servers).map((server) => server.stop()));
}

// The first signal ends the run after its present case, with its figures. A second ends it at once.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    if (isStopping) void stopServers().finally(() => process.exit(130));
    isStopping = true;
  });
}
try {
  servers.target = await openTarget(options);
  servers.reference = await openReference(options.mongo);
  process.exitCode = (await fuzz()) > 0 ? 1 : 0;
} finally {
  await stopServers();
}
