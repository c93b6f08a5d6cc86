// Times five reports over generated events, in one engine after another. Engines that disagree fail the run.
//
//   npm run bench:reports -- [--engines shardlite,duckdb,mongod] [--docs 1000000] [--shardlite ENTRY] [--cpu] [--still]
//
// `--cpu` counts processor time in place of the time on the wall. `--still` leaves out the reports after writes.
import { parseArgs } from "node:util";
import { timed } from "../common/deployments.ts";
import { formatFigure, geometricMean, printTable } from "../common/figures.ts";
import { ENTRY, inTempFolder, median, missingPeers } from "../peers.mjs";
import { ENGINES, type Engine, hasDuckDB } from "./engines.ts";
import { EventStream } from "./events.ts";
import { QUESTIONS, type Question } from "./questions.ts";

interface Outcome {
  readonly firstMs: number;
  readonly warmMs: number;
  afterWritesMs?: number;
  readonly answers: string[];
}

const PASSES = 3;

const { values: options } = parseArgs({
  options: {
    engines: { type: "string" },
    docs: { type: "string", default: "1000000" },
    shardlite: { type: "string", default: ENTRY },
    cpu: { type: "boolean", default: false },
    still: { type: "boolean", default: false },
  },
});
const stream = new EventStream(Number(options.docs));

function installedEngines(): string[] {
  const missing: Record<string, string | undefined> = {
    duckdb: hasDuckDB() ? undefined : "run `npm install --no-save @duckdb/node-api`",
    ...missingPeers(),
  };
  const names = Object.keys(ENGINES);
  for (const name of names) if (missing[name]) console.log(`Skipping ${name}: ${missing[name]}.`);
  return names.filter((name) => !missing[name]);
}

/** Rows that tie may come in any order, so an answer is the rows as a set, and the values that they are sorted by. */
function describeAnswer(rows: unknown[][]): string {
  const text = (value: unknown): string => (value instanceof Date ? value.toISOString() : String(value));
  const lines = rows.map((row) => row.map(text).join(" "));
  return [rows.map(([key]) => text(key)).join(" "), ...lines.sort()].join("\n");
}

async function timeReport(engine: Engine, question: Question, answers: string[]): Promise<number> {
  const { ms, result } = await timed(options.cpu ? "cpu" : "wall", engine, () => engine.ask(question));
  answers.push(describeAnswer(result));
  return ms;
}

async function medianOfPasses(pass: () => Promise<number>): Promise<number> {
  const times: number[] = [];
  while (times.length < PASSES) times.push(await pass());
  return median(times);
}

async function measure(engine: Engine): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  for (const question of QUESTIONS) {
    const answers: string[] = [];
    await engine.reopen();
    const firstMs = await timeReport(engine, question, answers);
    outcomes.push({ firstMs, warmMs: await medianOfPasses(() => timeReport(engine, question, answers)), answers });
  }
  if (options.still) return outcomes;
  let seed = 0;
  for (const [index, outcome] of outcomes.entries()) {
    await engine.ask(QUESTIONS[index]);
    outcome.afterWritesMs = await medianOfPasses(async () => {
      await engine.change(stream.changes(seed++));
      return timeReport(engine, QUESTIONS[index], outcome.answers);
    });
  }
  return outcomes;
}

function checkAgreement(results: ReadonlyMap<string, Outcome[]>): void {
  const [[firstName, expected], ...others] = results;
  for (const [name, outcomes] of others) {
    for (const [index, { answers }] of outcomes.entries()) {
      const run = answers.findIndex((answer, at) => answer !== expected[index].answers[at]);
      if (run === -1) continue;
      console.error(`\n${QUESTIONS[index].name}, run ${run + 1}: ${name} answered\n${answers[run]}`);
      console.error(`but ${firstName} answered\n${expected[index].answers[run]}`);
      process.exitCode = 1;
    }
  }
}

function printTimes(name: string, outcomes: readonly Outcome[]): void {
  const rows = outcomes.map(({ firstMs, warmMs, afterWritesMs }, index) => [
    QUESTIONS[index].name,
    ...[firstMs, warmMs, afterWritesMs, afterWritesMs && afterWritesMs / warmMs].map(formatFigure),
  ]);
  printTable([[name, "First, ms", "Warm, ms", "After 1% has changed, ms", "Over warm"], ...rows]);
}

function printRatios(results: ReadonlyMap<string, Outcome[]>): void {
  const own = results.get("shardlite");
  const peers = [...results].filter(([name]) => name !== "shardlite");
  if (!own || peers.length === 0) return;
  const columns = peers.map(([, outcomes]) => outcomes.map(({ warmMs }, index) => warmMs / own[index].warmMs));
  printTable([
    ["Shardlite's speed, warm", ...peers.map(([name]) => `Over ${name}`)],
    ...QUESTIONS.map(({ name }, index) => [name, ...columns.map((ratios) => formatFigure(ratios[index]))]),
    ["Geometric mean", ...columns.map((ratios) => formatFigure(geometricMean(ratios)))],
  ]);
}

if (!Number.isInteger(stream.count) || stream.count < 1000) throw new Error("--docs must be a whole number from 1000");
const results = new Map<string, Outcome[]>();
for (const name of options.engines?.split(",") ?? installedEngines()) {
  if (!Object.hasOwn(ENGINES, name)) throw new Error(`Unknown engine "${name}". Choose from: ${Object.keys(ENGINES)}`);
  const outcomes: Outcome[] = await inTempFolder(async (folder: string) => {
    const engine = await ENGINES[name](stream, { entry: options.shardlite, folder });
    return measure(engine).finally(engine.stop);
  });
  printTimes(name, outcomes);
  results.set(name, outcomes);
}
printRatios(results);
checkAgreement(results);
