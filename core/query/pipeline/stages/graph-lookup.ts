// `$graphLookup`: a breadth-first search from each document. A batch's searches advance together, a level at a time.

import { readInt32 } from "../../../base/decode.ts";
import { BsonWriter } from "../../../base/encode.ts";
import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { decoded, rawDocument, rawField, rawSize } from "../../../base/raw.ts";
import { isNumeric, type RawValue, toNumber, type Value } from "../../../base/values.ts";
import { ValueIndex } from "../../accumulator/value-index.ts";
import { dependenciesOf } from "../../expression/analysis.ts";
import type { Result } from "../../expression/operands.ts";
import { parseExpression } from "../../expression/parse.ts";
import { RowEvaluator } from "../../expression/row-evaluator.ts";
import { parseFieldPath } from "../../paths.ts";
import { DocumentEditor } from "../../projection/editor.ts";
import type { RowSource } from "../../rows/rows.ts";
import { type Sliced, shouldPause } from "../../slicing.ts";
import { type StageDefinition, wholeField } from "../definition.ts";
import { type Join, type JoinPlan, withJoin } from "../join/join.ts";
import { PathReader, queriedField } from "../join/keys.ts";
import { JoinLayout, JoinOutput, MAX_JOINED_BYTES } from "../join/output.ts";
import { Options, parseCollectionName, requireDoc, wholeNumber } from "../options.ts";
import type { GraphLookup, StageNode, StageOf } from "../stage.ts";
import { forEachEncoded, type StageSteps, StepSource } from "../steps.ts";
import { parseMatch } from "./filtering.ts";

const ID_NAME = Buffer.from("_id\0");
/** What a search keeps for a document besides its bytes. */
const VISIT_BYTES = 64;
/** This is room enough for a depth under a name of usual length. */
const DEPTH_FIELD_BYTES = 32;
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

interface Graph extends JoinPlan {
  readonly stage: GraphLookup;
  readonly layout: JoinLayout;
  readonly startWith: RowEvaluator;
  readonly connectFrom: PathReader;
  readonly depthEditor: DocumentEditor | undefined;
}

class Search {
  readonly found: RawValue[] = [];
  frontier: Value[] = [];
  bytes = 0;
  private readonly visitedIds = new ValueIndex();
  private readonly followed: ValueIndex;

  constructor(
    private readonly graph: Graph,
    start: Result,
  ) {
    this.followed = new ValueIndex(graph.context.collator);
    if (start !== undefined) this.follow(Array.isArray(start) ? start : [start]);
  }

  *advance(join: Join, depth: number): Sliced<void> {
    const values = this.frontier;
    this.frontier = [];
    for (const value of values) {
      for (const position of join.positionsOf(value)) {
        this.visit(join.get(position), depth);
        if (shouldPause()) yield;
      }
      if (shouldPause()) yield;
    }
  }

  private visit(document: RawValue, depth: number): void {
    const { connectFrom, depthEditor, stage } = this.graph;
    const id = rawField(document, ID_NAME);
    if (!this.visitedIds.addNew(decoded(id === undefined ? document : id))) return;
    const match = depthEditor ? withDepth(depthEditor, document, depth) : document;
    this.bytes += rawSize(match) + VISIT_BYTES;
    if (this.bytes > MAX_JOINED_BYTES) fail(40099, `$graphLookup on '${stage.connectTo}' reached its memory limit`);
    this.found.push(match);
    if (depth < stage.maxDepth) this.follow(connectFrom.values(document));
  }

  private follow(values: Value[]): void {
    for (const value of values) if (this.followed.addNew(value)) this.frontier.push(value);
  }
}

function withDepth(editor: DocumentEditor, { bytes, at }: RawValue, depth: number): RawValue {
  const writer = new BsonWriter(readInt32(bytes, at) + DEPTH_FIELD_BYTES);
  editor.write(writer, bytes, at, [BigInt(depth)]);
  return rawDocument(writer.bytes);
}

/** Returns undefined if several searches outgrow together the memory that one may have. */
function* searchAll(starts: readonly Result[], graph: Graph, join: Join): StageSteps<Search[] | undefined> {
  const searches = starts.map((start) => new Search(graph, start));
  let bytes = 0;
  for (let depth = 0, open = searches; open.length > 0; depth++) {
    yield* join.load(open.length === 1 ? open[0].frontier : open.flatMap(({ frontier }) => frontier), false);
    for (const search of open) {
      bytes -= search.bytes;
      yield* search.advance(join, depth);
      bytes += search.bytes;
      if (bytes > MAX_JOINED_BYTES) return undefined;
    }
    open = open.filter(({ frontier }) => frontier.length > 0);
  }
  return searches;
}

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

function runSearches(input: RowSource, graph: Graph, join: Join): StageSteps {
  const output = new JoinOutput(graph.layout);
  let atOnce = SEARCHES_AT_ONCE;
  return forEachEncoded(input, function* (rows, given) {
    const starts: Result[] = [];
    yield* graph.startWith.forEach(rows, ([start]) => void starts.push(start));
    output.startBatch(rows, given);
    for (let at = 0; at < starts.length; ) {
      const searches = yield* searchAll(starts.slice(at, at + atOnce), graph, join);
      if (!searches) atOnce = 1;
      for (const { found } of searches ?? []) {
        for (const match of found) output.add(match);
        output.endDocument();
        at++;
        if (output.isDue) yield output.take();
      }
      yield output.take();
    }
  });
}

export const GRAPH_LOOKUP: StageDefinition<StageOf<"graphLookup">> = {
  parsers: { $graphLookup: parseGraphLookup },
  reachesOut: true,
  reads: ({ startWith }, into) => dependenciesOf(startWith, into),
  replaces: ({ as }) => wholeField(as),
  keeps: (stage) => (field) => field !== stage.as[0],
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
      layout: new JoinLayout(stage.as),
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
