// `$setWindowFields`. The input is sorted and then held one partition at a time. Both spill if need be.

import { fail } from "../../../base/errors.ts";
import { BsonType, typeOf, type Value } from "../../../base/values.ts";
import type { AccumulatorCall } from "../../accumulator/accumulator.ts";
import { parseAccumulator } from "../../accumulator/operators.ts";
import type { QueryContext } from "../../context.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { parseExpression } from "../../expression/parse.ts";
import { inputOf, mapInput, RowInputs } from "../../expression/row-inputs.ts";
import type { Expression } from "../../expression/tree.ts";
import { parseFieldPath, pathsOverlap } from "../../paths.ts";
import { DocumentEditor } from "../../projection/editor.ts";
import { BatchMemory, reusing } from "../../rows/batch-memory.ts";
import { ascendingBy, SortKeys } from "../../rows/sort-keys.ts";
import { compileSort, parseSort, sortDependencies } from "../../sort.ts";
import { type Runner, type StageDefinition, wholeField } from "../definition.ts";
import { Options, requireDoc } from "../options.ts";
import { inexact, originBeside } from "../origin.ts";
import { withSorted } from "../sorting.ts";
import { BATCH_DOCUMENTS } from "../source.ts";
import type { StageNode, StageOf, WindowOutput } from "../stage.ts";
import { StepSource } from "../steps.ts";
import { ANALYTIC_FUNCTIONS } from "./analytic.ts";
import { parseWindow } from "./bounds.ts";
import { compileWindowed, QUICK } from "./function.ts";
import { Readers } from "./partition.ts";
import { POSITIONAL_FUNCTIONS } from "./positional.ts";
import { type CompiledWindows, WindowRun } from "./run.ts";

/** Few results are made ahead of their reader where each may hold its whole window. */
const LARGE_RESULTS_AT_ONCE = 16;

const FUNCTIONS = new Map(Object.entries({ ...POSITIONAL_FUNCTIONS, ...ANALYTIC_FUNCTIONS }));

function parseCall(name: string, operand: Value, hasWindow: boolean): AccumulatorCall {
  const { parse, refusesWindow } = FUNCTIONS.get(name) ?? {};
  const call = parse?.(operand, name, parseExpression) ?? (name !== "$accumulator" && parseAccumulator(name, operand));
  if (refusesWindow && hasWindow) fail(refusesWindow, `${name} does not take a 'window'`);
  return call || fail("FailedToParse", `Unrecognized window function: ${name}`);
}

function parseOutput(path: string, given: Value): WindowOutput {
  const spec = requireDoc(given, `The output field '${path}'`);
  const calls = Array.from(spec).filter(([name]) => name !== "window");
  if (calls.length !== 1) fail("FailedToParse", `The output field '${path}' needs exactly one window function`);
  const window = spec.get("window");
  const call = parseCall(...calls[0], window !== undefined);
  return { call, window: window === undefined ? undefined : parseWindow(window), path: parseFieldPath(path) };
}

function parseSetWindowFields(operand: Value): StageNode {
  const spec = requireDoc(operand, "The $setWindowFields specification");
  const options = new Options("$setWindowFields", spec, ["partitionBy", "sortBy", "output"]);
  const partitionBy = parseExpression(options.get("partitionBy") ?? null);
  const order = options.document("sortBy");
  const sortBy = order?.size ? parseSort(order) : undefined;
  const output = options.document("output") ?? options.missing("output");
  const paths = Array.from(output.keys());
  const clash = paths.find((path, i) => paths.some((other, j) => j < i && pathsOverlap(path, other)));
  if (clash !== undefined) fail(6307900, `The output field '${clash}' of $setWindowFields conflicts with another`);
  return { kind: "window", partitionBy, sortBy, outputs: Array.from(output, (field) => parseOutput(...field)) };
}

function checkPartitionKey(key: Value | undefined): Value | undefined {
  return typeOf(key) === BsonType.array ? fail("TypeMismatch", "$setWindowFields cannot partition by an array") : key;
}

function compileWindowStage(stage: StageOf<"window">, context: QueryContext): Runner {
  const { partitionBy, sortBy, outputs, isSorted } = stage;
  const sort = sortBy && compileSort(sortBy, context);
  const byPartition = ascendingBy(mapInput(inputOf(partitionBy, true), checkPartitionKey));
  const keys = isSorted ? undefined : new SortKeys(sort ? [byPartition, sort] : [byPartition], context);
  const readers = new Readers(context);
  const areSmall = outputs.every(({ call }) => FUNCTIONS.has(call.operator) || QUICK.has(call.operator));
  const windows: CompiledWindows = {
    outputs: outputs.map(({ path, call, window }) => {
      const compile = FUNCTIONS.get(call.operator)?.compile ?? compileWindowed;
      return { path, over: compile(call, { ...context, sort, readers }, window) };
    }),
    inputs: new RowInputs([...readers.inputs, mapInput(inputOf(partitionBy), checkPartitionKey)], context),
    editor: outputs.reduce((editor, { path }) => editor.set(path), new DocumentEditor("amend")),
    rowsAtOnce: areSmall ? BATCH_DOCUMENTS : LARGE_RESULTS_AT_ONCE,
    collator: context.collator,
  };
  return (input, environment) => {
    const sorted = keys ? withSorted(input, keys, environment) : input;
    const memory = new BatchMemory();
    return reusing(memory, new StepSource(new WindowRun(windows, environment, memory).over(sorted), sorted));
  };
}

/** Returns true if all the documents of a partition have equal values at the path. */
function tellsPartition(partitionBy: Expression, path: string): boolean {
  if (partitionBy.kind === "path") return partitionBy.path === path;
  // An object may hold arrays, and a dotted path can make equal ones of different documents.
  const parts = partitionBy.kind === "object" && !path.includes(".") ? partitionBy.args : [];
  return parts.some((part) => tellsPartition(part, path));
}

export const WINDOW: StageDefinition<StageOf<"window">> = {
  parsers: { $setWindowFields: parseSetWindowFields },
  reads({ partitionBy, sortBy = [], outputs }, into) {
    const bounds = outputs.flatMap(({ window }) =>
      [window?.lower, window?.upper].filter((bound) => bound !== undefined),
    );
    for (const expression of [partitionBy, ...bounds, ...outputs.flatMap(({ call }) => call.args)])
      dependenciesOf(expression, into);
    // A nested output is set in each element of an array on its way.
    for (const { path } of outputs) if (path.length > 1) into.paths.add(`${path.slice(0, -1).join(".")}.`);
    sortDependencies([...sortBy, ...outputs.flatMap(({ call }) => call.sortBy ?? [])], into);
  },
  replaces: ({ outputs }) => outputs.flatMap(({ path }) => wholeField(path)),
  originOf({ partitionBy, outputs }, path) {
    const written = outputs.map((output) => output.path);
    return tellsPartition(partitionBy, path) ? inexact(originBeside(path, written)) : undefined;
  },
  compile: compileWindowStage,
};
