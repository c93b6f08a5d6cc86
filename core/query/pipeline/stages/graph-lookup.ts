// `$graphLookup`. join/graph.ts runs its searches.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { isNumeric, toNumber, type Value } from "../../../base/values.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { parseExpression } from "../../expression/parse.ts";
import { RowEvaluator } from "../../expression/row-evaluator.ts";
import { parseFieldPath } from "../../paths.ts";
import { DocumentEditor } from "../../projection/editor.ts";
import { type StageDefinition, wholeField } from "../definition.ts";
import { type Graph, runSearches } from "../join/graph.ts";
import { withJoin } from "../join/join.ts";
import { PathReader, queriedField } from "../join/keys.ts";
import { JoinLayout } from "../join/output.ts";
import { Options, parseCollectionName, requireDoc, wholeNumber } from "../options.ts";
import { originBeside } from "../origin.ts";
import type { StageNode, StageOf } from "../stage.ts";
import { StepSource } from "../steps.ts";
import { parseMatch } from "./filtering.ts";

const OPTIONS = [
  "from",
  "as",
  "startWith",
  "connectFromField",
  "connectToField",
  "depthField",
  "maxDepth",
  "restrictSearchWithMatch",
];

function readMaxDepth(value: Value | undefined): number {
  if (value === undefined) return Number.POSITIVE_INFINITY;
  const code = !isNumeric(value) ? 40100 : toNumber(value) < 0 ? 40101 : 40102;
  const depth = wholeNumber(value) ?? -1;
  return depth >= 0 ? depth : fail(code, `maxDepth must be a whole number from 0 up, but is ${formatValue(value)}`);
}

function parseGraphLookup(operand: Value): StageNode {
  const options = new Options("$graphLookup", requireDoc(operand, "The $graphLookup specification"), OPTIONS, 40104);
  const partsOf = (name: string): string[] =>
    parseFieldPath(options.string(name, 40103) ?? options.missing(name, 40105));
  const from = options.string("from", "FailedToParse") ?? options.missing("from", 9);
  const restriction = options.document("restrictSearchWithMatch", 40185);
  if (restriction?.has("$text")) fail("BadValue", "$text is not allowed in restrictSearchWithMatch");
  return {
    kind: "graphLookup",
    collection: parseCollectionName(from, "$graphLookup"),
    as: partsOf("as"),
    pipeline: restriction ? [parseMatch(restriction)] : [],
    startWith: parseExpression(options.required("startWith", 40105)),
    connectFrom: partsOf("connectFromField"),
    connectTo: partsOf("connectToField").join("."),
    depthPath: options.get("depthField") === undefined ? undefined : partsOf("depthField"),
    maxDepth: readMaxDepth(options.get("maxDepth")),
  };
}

export const GRAPH_LOOKUP: StageDefinition<StageOf<"graphLookup">> = {
  parsers: { $graphLookup: parseGraphLookup },
  reachesOut: true,
  reads: ({ startWith }, into) => dependenciesOf(startWith, into),
  replaces: ({ as }) => wholeField(as),
  originOf: ({ as }, path) => originBeside(path, [as]),
  isOneToOne: () => true,
  compile(stage, context, compileInner) {
    const { collection, paths, probe, pipeline, depthPath } = stage;
    compileInner(pipeline, context);
    const graph: Graph = {
      stage,
      collection,
      paths,
      probe,
      context,
      compileInner,
      shared: pipeline,
      identity: stage.isConstant ? stage : undefined,
      // An edge leads only to a document that has the field, so null does not match what is missing.
      fields: queriedField(stage.connectTo, context, true),
      layout: new JoinLayout(stage),
      startWith: new RowEvaluator([stage.startWith], context),
      connectFrom: new PathReader(stage.connectFrom),
      depthEditor: depthPath && new DocumentEditor("put").set(depthPath),
    };
    return (input, environment) =>
      new StepSource(
        withJoin(graph, environment, (join) => runSearches(input, graph, join)),
        input,
      );
  },
};
