// Times everyday requests beside mongod, and prints the worst ratios first. An answer that differs fails the run.
//
//   npm run bench:shapes -- [--data narrow,wide,nested] [--sizes 1000,1000000] [--doors embedded,served]
//                           [--only reads|writes] [--shardlite ENTRY] [--mongod FILE] [--cpu] [PATTERN...]
//
// A pattern is a regular expression that chooses shapes by name. `--mongod` keeps mongod's times and the digests of its
// answers in a file, and mongod is started only for those that the file lacks. `--cpu` counts the processor time of the
// client and the server in place of the time on the wall.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { formatFigure, geometricMean, printTable } from "../common/figures.ts";
import { ENTRY } from "../peers.mjs";
import type { Shape } from "./shape.ts";
import { DATA_SETS, type Outcome, type Trial } from "./trial.ts";

interface Comparison {
  /** The door, the size, and whether it reads or writes. Means are taken over each group. */
  readonly group: string;
  readonly name: string;
  readonly own: Outcome;
  readonly mongod: Outcome;
  readonly ratio: number;
}

const { values: options, positionals: patterns } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: "string", default: Object.keys(DATA_SETS).join() },
    sizes: { type: "string", default: "1000,1000000" },
    doors: { type: "string", default: "embedded,served" },
    only: { type: "string", default: "reads,writes" },
    shardlite: { type: "string", default: ENTRY },
    mongod: { type: "string" },
    cpu: { type: "boolean", default: false },
  },
});

function choose<T extends string>(list: string, known: readonly T[]): T[] {
  const unknown = list.split(",").find((name) => !known.includes(name as T));
  if (unknown !== undefined) throw new Error(`Unknown "${unknown}". Choose from: ${known}`);
  return list.split(",") as T[];
}

const dataSets = choose(options.data, Object.keys(DATA_SETS));
const doors = choose(options.doors, ["embedded", "served"]);
const kinds = choose(options.only, ["reads", "writes"]);
const sizes = options.sizes.split(",").map(Number);
if (!sizes.every((size) => Number.isInteger(size) && size >= 1000)) throw new Error("--sizes start from 1000");
const saved: Record<string, Outcome> =
  options.mongod && existsSync(options.mongod) ? JSON.parse(readFileSync(options.mongod, "utf8")) : {};

function kindOf(shape: Shape): "reads" | "writes" {
  return shape.writes ? "writes" : "reads";
}

function isChosen(shape: Shape): boolean {
  const matches = (pattern: string): boolean => new RegExp(pattern, "i").test(shape.name);
  return kinds.includes(kindOf(shape)) && (patterns.length === 0 || patterns.some(matches));
}

function runInNewProcess(trial: Trial): Outcome[] {
  console.error(`Timing ${trial.shapes.length} shapes on ${trial.size} ${trial.dataSet} documents: ${trial.engine}`);
  const worker = fileURLToPath(new URL("shapes-worker.js", import.meta.url));
  const command = [...process.execArgv, worker, JSON.stringify(trial)];
  return JSON.parse(
    execFileSync(process.execPath, command, { encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] }),
  );
}

function mongodOutcomes(trial: Omit<Trial, "engine">): Outcome[] {
  const keyOf = (name: string): string => [trial.clock, trial.dataSet, trial.size, name].join("/");
  const shapes = trial.shapes.filter((name) => !saved[keyOf(name)]);
  if (shapes.length > 0) {
    if (!process.env.MONGO_BIN) throw new Error("Set MONGO_BIN to the folder of a release build of mongod");
    const outcomes = runInNewProcess({ ...trial, engine: "mongod", shapes });
    for (const [index, name] of shapes.entries()) saved[keyOf(name)] = outcomes[index];
    if (options.mongod) writeFileSync(options.mongod, JSON.stringify(saved, null, 1));
  }
  return trial.shapes.map((name) => saved[keyOf(name)]);
}

function compare(dataSet: string, size: number): Comparison[] {
  const shapes = DATA_SETS[dataSet].shapes.filter(isChosen);
  if (shapes.length === 0) return [];
  const clock = options.cpu ? "cpu" : "wall";
  const trial = { entry: options.shardlite, dataSet, size, shapes: shapes.map(({ name }) => name), clock } as const;
  const peer = mongodOutcomes(trial);
  return doors.flatMap((door) =>
    runInNewProcess({ ...trial, engine: door }).map((own, index) => ({
      group: `${door}, ${size.toLocaleString("en-US")}, ${kindOf(shapes[index])}`,
      name: `${dataSet}: ${shapes[index].name}`,
      own,
      mongod: peer[index],
      ratio: peer[index].ms / own.ms,
    })),
  );
}

function printRatios(comparisons: readonly Comparison[]): void {
  const worstFirst = comparisons.toSorted((a, b) => a.ratio - b.ratio);
  printTable([
    ["Shape", "Where", "Shardlite, ms", "mongod, ms", "Ratio"],
    ...worstFirst.map(({ name, group, own, mongod, ratio }) => [
      name,
      group,
      ...[own.ms, mongod.ms, ratio].map(formatFigure),
    ]),
  ]);
  const means = [...new Set(comparisons.map(({ group }) => group))].sort().map((group) => {
    const ratios = worstFirst.filter((comparison) => comparison.group === group).map(({ ratio }) => ratio);
    const under = (limit: number): number => ratios.filter((ratio) => ratio < limit).length;
    return [group, ...[ratios.length, geometricMean(ratios), ratios[0], under(1), under(2)].map(formatFigure)];
  });
  printTable([["Over mongod", "Shapes", "Geometric mean", "Worst", "Under 1", "Under 2"], ...means]);
}

const comparisons = sizes.flatMap((size) => dataSets.flatMap((dataSet) => compare(dataSet, size)));
if (comparisons.length === 0) throw new Error("No shape has such a name");
printRatios(comparisons);
for (const { name, group, own, mongod } of comparisons.filter(({ own, mongod }) => own.digest !== mongod.digest)) {
  console.error(
    `\nThe answers differ in ${name} (${group}). They begin:\n  ${own.excerpt}\n  ${mongod.excerpt} (mongod)`,
  );
  process.exitCode = 1;
}
