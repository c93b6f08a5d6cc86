// `$graphLookup`: a breadth-first search from each document. A batch's searches advance together, a level at a time.

import { fail } from "../../../base/errors.ts";
import { formatValue } from "../../../base/format.ts";
import { type Doc, isNumeric, toNumber, type Value } from "../../../base/values.ts";
import { ValueIndex } from "../../accumulator/value-index.ts";
import { editable } from "../../annotations.ts";
import { compileExpression, type Expression } from "../../expression/expression.ts";
import { parseFieldPath } from "../../expression/names.ts";
import { compileFilter } from "../../filter/filter.ts";
import { valuesAtPath } from "../../paths.ts";
import type { RowSource } from "../../rows/rows.ts";
import { mapSliced, type Sliced, shouldPause } from "../../slicing.ts";
import { heapSize, MAX_VALUE_BYTES } from "../../spill/budget.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { setNested } from "../fields.ts";
import { Join, type JoinField, queriedField } from "../join.ts";
import { namespaceOf, parseCollectionName } from "../namespaces.ts";
import { Options, requireDoc, wholeNumber } from "../options.ts";
import { type Batches, batchesOf, generate, pausing } from "../source.ts";
import { type StageBody, type StageContext, stageSpec, unionOf, without } from "../stage.ts";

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

interface Graph {
  readonly startWith: Expression;
  readonly connectFrom: string[];
  readonly connectTo: JoinField;
  readonly depthPath: string[] | undefined;
  readonly maxDepth: number;
  readonly context: StageContext;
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
    const start = graph.startWith.evaluate(document);
    if (start !== undefined) this.follow(Array.isArray(start) ? start : [start]);
  }

  *advance(join: Join, depth: number): Sliced<void> {
    const { connectFrom, connectTo, depthPath } = this.graph;
    const values = this.frontier;
    this.frontier = [];
    for (const document of join.matches(values)) {
      if (!document || shouldPause()) yield;
      if (!document || !this.visitedIds.addNew(document.has("_id") ? document.get("_id") : document)) continue;
      this.bytes += heapSize(document);
      if (this.bytes > MAX_VALUE_BYTES) fail(40099, `$graphLookup on '${connectTo.path}' reached its memory limit`);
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
  for (let depth = 0, open = searches; depth <= graph.maxDepth && open.length > 0; depth++) {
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
function presentField(path: string, context: StageContext): JoinField {
  const field = queriedField(path, context);
  const exists = compileFilter(new Map([[path, new Map([["$exists", true]])]]), context);
  return { ...field, keysOf: (document) => (exists.matches(document) ? field.keysOf(document) : []) };
}

export function parseGraphLookup(operand: Value, context: StageContext): StageBody {
  const options = new Options("$graphLookup", requireDoc(operand, "The $graphLookup specification"), OPTIONS, 40104);
  const pathOf = (name: string): string[] =>
    parseFieldPath(options.string(name, 40103) ?? options.missing(name, 40105));
  const from = parseCollectionName(
    options.string("from", "FailedToParse") ?? options.missing("from", 9),
    "$graphLookup",
  );
  const as = pathOf("as");
  const restriction = options.document("restrictSearchWithMatch", 40185);
  if (restriction?.has("$text")) fail("BadValue", "$text is not allowed in restrictSearchWithMatch");
  const stages = restriction ? [stageSpec("$match", restriction)] : [];
  context.parse(stages, context);
  const graph: Graph = {
    startWith: compileExpression(options.required("startWith", 40105), context),
    connectFrom: pathOf("connectFromField"),
    connectTo: presentField(pathOf("connectToField").join("."), context),
    depthPath: options.get("depthField") === undefined ? undefined : pathOf("depthField"),
    maxDepth: readMaxDepth(options.get("maxDepth")),
    context,
  };

  async function* run(input: RowSource, environment: PipelineEnvironment): Batches {
    const join = new Join({ ns: namespaceOf(from, environment.db), stages, context }, graph.connectTo, environment);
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
          yield documents.map((document, i) => setNested(editable(document), as, found[i]));
          at += documents.length;
        }
      }
    } finally {
      join.close();
    }
  }

  return {
    run: (input, environment) => generate(run(input, environment), input),
    needs: (after) => unionOf(without(after, as), graph.startWith.fields),
    keeps: (field) => field !== as[0],
    oneToOne: true,
    reachesOut: true,
  };
}
