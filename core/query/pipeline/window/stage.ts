// `$setWindowFields`. The input is sorted and then held one partition at a time. Both spill if need be.

import { valuesEqual } from "../../../base/compare.ts";
import { fail } from "../../../base/errors.ts";
import type { Doc, Value } from "../../../base/values.ts";
import { editable } from "../../annotations.ts";
import { compileExpression } from "../../expression/expression.ts";
import { parseFieldPath } from "../../expression/names.ts";
import { forEachSliced, mapSliced } from "../../slicing.ts";
import { compileSort } from "../../sort.ts";
import { type DocumentOrder, DocumentSorter } from "../../spill/document-sorter.ts";
import { DocumentStore } from "../../spill/document-store.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { pathsOverlap, setNested } from "../fields.ts";
import { Options, requireDoc } from "../options.ts";
import { type Documents, generate, inBatches } from "../source.ts";
import { type StageBody, type StageContext, unionOf, without } from "../stage.ts";
import { withSorted } from "../stages/sort.ts";
import { ANALYTIC_FUNCTIONS } from "./analytic.ts";
import type { WindowContext } from "./bounds.ts";
import { type WindowFunction, type WindowParser, windowed } from "./function.ts";
import { POSITIONAL_FUNCTIONS } from "./positional.ts";

const RESULTS_AT_ONCE = 16;

interface Output {
  readonly path: string[];
  readonly compute: WindowFunction;
}

function findWindowFunction(name: string): WindowParser {
  const table = [POSITIONAL_FUNCTIONS, ANALYTIC_FUNCTIONS].find((functions) => Object.hasOwn(functions, name));
  return table ? table[name] : windowed();
}

function parseOutput(path: string, given: Value, context: WindowContext): Output {
  const spec = requireDoc(given, `The output field '${path}'`);
  const calls = Array.from(spec).filter(([name]) => name !== "window");
  if (calls.length !== 1) fail("FailedToParse", `The output field '${path}' needs exactly one window function`);
  const [[name, operand]] = calls;
  const compute = findWindowFunction(name)({ name, operand, window: spec.get("window") }, context);
  return { path: parseFieldPath(path), compute };
}

function parseOutputs(spec: Doc, context: WindowContext): Output[] {
  const paths = Array.from(spec.keys());
  const clash = paths.find((path, i) => paths.some((other, j) => j < i && pathsOverlap(path, other)));
  if (clash !== undefined) fail(6307900, `The output field '${clash}' of $setWindowFields conflicts with another`);
  return Array.from(spec, ([path, given]) => parseOutput(path, given, context));
}

function* computeOutputs(partition: DocumentStore, outputs: Output[]): Documents {
  if (partition.count === 0) return;
  const readers = yield* mapSliced(outputs, ({ compute }) => compute.over(partition));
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

export function parseSetWindowFields(operand: Value, context: StageContext): StageBody {
  const spec = requireDoc(operand, "The $setWindowFields specification");
  const options = new Options("$setWindowFields", spec, ["partitionBy", "sortBy", "output"]);
  const partitionBy = compileExpression(options.get("partitionBy") ?? null, context);
  const sortBy = options.document("sortBy");
  const sort = sortBy?.size ? compileSort(sortBy, context) : undefined;
  const outputs = parseOutputs(options.document("output") ?? options.missing("output"), { ...context, sort });
  const partitionOf = (document: Doc): Value => {
    const key = partitionBy.evaluate(document) ?? null;
    return Array.isArray(key) ? fail("TypeMismatch", "$setWindowFields cannot partition by an array") : key;
  };
  const order: DocumentOrder = {
    fields: [{ descending: false }, ...(sort?.fields ?? [])],
    values: (document) => [partitionOf(document), ...(sort?.values(document) ?? [])],
    collator: context.collator,
  };

  function* compute(sorter: DocumentSorter, environment: PipelineEnvironment): Documents {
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

  const reads = unionOf(
    partitionBy.fields,
    sort?.topLevelFields ?? [],
    ...outputs.map((output) => output.compute.fields),
  );
  return {
    run: (input, environment) =>
      generate(
        withSorted(input, new DocumentSorter(order, environment), (sorter) => compute(sorter, environment)),
        input,
      ),
    needs: (after) =>
      unionOf(
        outputs.reduce((fields, { path }) => without(fields, path), after),
        reads,
      ),
  };
}
