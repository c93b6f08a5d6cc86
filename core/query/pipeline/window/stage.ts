// `$setWindowFields`. The input is sorted and then held one partition at a time. Both spill if need be.
import { valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import type { Doc, Value } from "../../../base/values.ts";
import type { AccumulatorCall } from "../../accumulator/accumulator.ts";
import { parseAccumulator } from "../../accumulator/operators.ts";
import { editable } from "../../annotations.ts";
import type { QueryContext } from "../../context.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import { parseExpression } from "../../expression/parse.ts";
import { parseFieldPath, pathsOverlap, setNested } from "../../paths.ts";
import { forEachSliced, mapSliced } from "../../slicing.ts";
import { compileSort, parseSort, sortDependencies } from "../../sort.ts";
import { type DocumentOrder, DocumentSorter } from "../../spill/document-sorter.ts";
import { DocumentStore } from "../../spill/document-store.ts";
import { type Runner, type StageDefinition, wholeField } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { Options, requireDoc } from "../options.ts";
import { type DocumentStream, inBatches } from "../source.ts";
import type { Path, StageNode, StageOf, WindowOutput } from "../stage.ts";
import { withSorted } from "../stages/sort.ts";
import { ANALYTIC_FUNCTIONS } from "./analytic.ts";
import { parseWindow } from "./bounds.ts";
import { compileWindowed, type OverPartition } from "./function.ts";
import { POSITIONAL_FUNCTIONS } from "./positional.ts";

const RESULTS_AT_ONCE = 16;

interface Output {
  readonly path: Path;
  readonly over: OverPartition;
}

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

function* computeOutputs(partition: DocumentStore, outputs: Output[]): DocumentStream {
  if (partition.count === 0) return;
  const readers = yield* mapSliced(outputs, ({ over }) => over(partition));
  let first = 0;
  for (const batch of inBatches(partition)) {
    // Few results are made ahead of their reader, because each may hold its whole window.
    for (let at = 0; at < batch.length; at += RESULTS_AT_ONCE) {
      const results = batch.slice(at, at + RESULTS_AT_ONCE).map(editable);
      for (const [i, { path }] of outputs.entries()) {
        yield* forEachSliced(results, (result, offset) => setNested(result, path, readers[i](first + offset)));
      }
      first += results.length;
      yield* results;
    }
  }
}

function compileWindowStage(stage: StageOf<"window">, context: QueryContext): Runner {
  const partitionBy = compileExpression(stage.partitionBy, context);
  const sort = stage.sortBy && compileSort(stage.sortBy, context);
  const outputs = stage.outputs.map(({ path, call, window }): Output => {
    const compile = FUNCTIONS.get(call.operator)?.compile ?? compileWindowed;
    return { path, over: compile(call, { ...context, sort }, window) };
  });
  const partitionOf = (document: Doc): Value => {
    const key = partitionBy(document) ?? null;
    return Array.isArray(key) ? fail("TypeMismatch", "$setWindowFields cannot partition by an array") : key;
  };
  const order: DocumentOrder = {
    fields: [{ descending: false }, ...(sort?.fields ?? [])],
    values: (document) => [partitionOf(document), ...(sort?.values(document) ?? [])],
    collator: context.collator,
  };

  function* compute(sorter: DocumentSorter, environment: PipelineEnvironment): DocumentStream {
    let partition = new DocumentStore(environment);
    let key: Value = null;
    try {
      for (const batch of inBatches(sorter.sorted())) {
        const keys = yield* mapSliced(batch, partitionOf);
        for (const [i, document] of batch.entries()) {
          if (!valuesEqual(keys[i], key, context.collator)) {
            yield* computeOutputs(partition, outputs);
            partition.close();
            partition = new DocumentStore(environment);
            key = keys[i];
          }
          partition.add(document);
        }
        yield;
      }
      yield* computeOutputs(partition, outputs);
    } finally {
      partition.close();
    }
  }

  return (input, environment) =>
    withSorted(input, new DocumentSorter(order, environment), (sorter) => compute(sorter, environment));
}

export const WINDOW: StageDefinition<StageOf<"window">> = {
  parsers: { $setWindowFields: parseSetWindowFields },
  reads({ partitionBy, sortBy = [], outputs }, into) {
    const bounds = outputs.flatMap(({ window }) =>
      [window?.lower, window?.upper].filter((bound) => bound !== undefined),
    );
    for (const expression of [partitionBy, ...bounds, ...outputs.flatMap(({ call }) => call.args)])
      dependenciesOf(expression, into);
    sortDependencies([...sortBy, ...outputs.flatMap(({ call }) => call.sortBy ?? [])], into);
  },
  replaces: ({ outputs }) => outputs.flatMap(({ path }) => wholeField(path)),
  compile: compileWindowStage,
};
