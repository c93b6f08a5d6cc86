// `$graphLookup`: a breadth-first search from each document. A batch's searches advance together, a level at a time.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, isNumeric, toNumber, type Value } from "../../../base/values.ts";
import { ValueIndex } from "../../accumulator/value-index.ts";
import { editable } from "../../annotations.ts";
import type { QueryContext } from "../../context.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import { compileExpression } from "../../expression/compile.ts";
import type { Evaluator } from "../../expression/operator.ts";
import { parseExpression } from "../../expression/parse.ts";
import { compileFilter } from "../../filter/filter.ts";
import { parseFieldPath, setNested, valuesAtPath } from "../../paths.ts";
import type { RowSource } from "../../rows/rows.ts";
import { mapSliced, type Sliced, shouldPause } from "../../slicing.ts";
import { heapSize, MAX_VALUE_BYTES } from "../../spill/budget.ts";
import { type StageDefinition, wholeField } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { type Foreign, Join, type JoinField, queriedField } from "../join.ts";
import { Options, parseCollectionName, requireDoc, wholeNumber } from "../options.ts";
import { type Batches, batchesOf, generate, pausing } from "../source.ts";
import type { GraphLookup, StageNode, StageOf } from "../stage.ts";
import { parseMatch } from "./filtering.ts";

/** Each search holds all that it has found, so only this many run together. */
const SEARCHES_AT_ONCE = 64;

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

interface Graph extends Foreign {
  readonly stage: GraphLookup;
  readonly startWith: Evaluator;
}

class Search {
  readonly found: Doc[] = [];
  frontier: Value[] = [];
  private readonly visitedIds = new ValueIndex();
  private readonly followed: ValueIndex;
  bytes = 0;

  constructor(
    private readonly graph: Graph,
    document: Doc,
  ) {
    this.followed = new ValueIndex(graph.context.collator);
    const start = graph.startWith(document);
    if (start !== undefined) this.follow(Array.isArray(start) ? start : [start]);
  }

  *advance(join: Join, depth: number): Sliced<void> {
    const { connectFrom, connectTo, depthPath } = this.graph.stage;
    const values = this.frontier;
    this.frontier = [];
    for (const document of join.matches(values)) {
      if (!document || shouldPause()) yield;
      if (!document || !this.visitedIds.addNew(document.has("_id") ? document.get("_id") : document)) continue;
      this.bytes += heapSize(document);
      if (this.bytes > MAX_VALUE_BYTES) fail(40099, `$graphLookup on '${connectTo}' reached its memory limit`);
      this.found.push(depthPath ? setNested(editable(document), depthPath, BigInt(depth)) : document);
      this.follow(valuesAtPath(document, connectFrom));
    }
  }

  private follow(values: Value[]): void {
    for (const value of values) if (this.followed.addNew(value)) this.frontier.push(value);
  }
}

/** Returns undefined if several searches outgrow together the memory that one may have. */
async function* searchAll(documents: Doc[], graph: Graph, join: Join): AsyncGenerator<Doc[], Doc[][] | undefined> {
  const searches = yield* pausing(mapSliced(documents, (document) => new Search(graph, document)));
  let bytes = 0;
  for (let depth = 0, open = searches; depth <= graph.stage.maxDepth && open.length > 0; depth++) {
    await join.prepare(open.map((search) => search.frontier));
    for (const search of open) {
      bytes -= search.bytes;
      yield* pausing(search.advance(join, depth));
      bytes += search.bytes;
      if (bytes > MAX_VALUE_BYTES) return undefined;
    }
    yield [];
    open = open.filter((search) => search.frontier.length > 0);
  }
  return searches.map((search) => search.found);
}

function readMaxDepth(value: Value | undefined): number {
  if (value === undefined) return Number.POSITIVE_INFINITY;
  const code = !isNumeric(value) ? 40100 : toNumber(value) < 0 ? 40101 : 40102;
  const depth = wholeNumber(value) ?? -1;
  return depth >= 0 ? depth : fail(code, `maxDepth must be a whole number from 0 up, but is ${formatValue(value)}`);
}

/** An edge leads only to a document that has the field, so null does not match what is missing. */
function presentField(path: string, context: QueryContext): JoinField {
  const field = queriedField(path, context);
  const exists = compileFilter({ kind: "exists", path }, context);
  return { ...field, keysOf: (document) => (exists.matches(document) ? field.keysOf(document) : []) };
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

async function* runSearches(input: RowSource, graph: Graph, environment: PipelineEnvironment): Batches {
  const { stage, context } = graph;
  const join = new Join(graph, stage.pipeline, presentField(stage.connectTo, context), environment);
  let atOnce = SEARCHES_AT_ONCE;
  try {
    for await (const batch of batchesOf(input)) {
      for (let at = 0; at < batch.length; ) {
        const documents = batch.slice(at, at + atOnce);
        const found = yield* searchAll(documents, graph, join);
        if (!found) {
          atOnce = 1;
          continue;
        }
        yield documents.map((document, i) => setNested(editable(document), stage.as, found[i]));
        at += documents.length;
      }
    }
  } finally {
    join.close();
  }
}

export const GRAPH_LOOKUP: StageDefinition<StageOf<"graphLookup">> = {
  parsers: { $graphLookup: parseGraphLookup },
  reachesOut: true,
  reads: ({ startWith }, into) => dependenciesOf(startWith, into),
  replaces: ({ as }) => wholeField(as),
  keeps: (stage) => (field) => field !== stage.as[0],
  isOneToOne: () => true,
  compile(stage, context, compileInner) {
    compileInner(stage.pipeline, context);
    const startWith = compileExpression(stage.startWith, context);
    const graph = { stage, startWith, collection: stage.collection, context, compileInner };
    return (input, environment) => generate(runSearches(input, graph, environment), input);
  },
};
