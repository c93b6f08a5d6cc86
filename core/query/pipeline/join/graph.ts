// Runs a `$graphLookup`: a breadth-first search from each document. Many searches advance together, a level at a time.
import { fail } from "../../../base/errors.ts";
import { decoded, encodeName, rawField } from "../../../base/raw.ts";
import { BsonType, RawValue, type Value } from "../../../base/values.ts";
import { ValueIndex } from "../../accumulator/value-index.ts";
import type { Result } from "../../expression/operands.ts";
import type { RowEvaluator } from "../../expression/row-evaluator.ts";
import type { DocumentEditor } from "../../projection/editor.ts";
import { ArrayBuilder } from "../../rows/array-builder.ts";
import type { RowSource } from "../../rows/rows.ts";
import { type Sliced, shouldPause } from "../../slicing.ts";
import { heapSize } from "../../spill/budget.ts";
import type { GraphLookup } from "../stage.ts";
import { forEachEncoded, type StageSteps } from "../steps.ts";
import type { Join, JoinPlan } from "./join.ts";
import type { PathReader } from "./keys.ts";
import { type JoinLayout, JoinOutput, MAX_JOINED_BYTES } from "./output.ts";

export interface Graph extends JoinPlan {
  readonly stage: GraphLookup;
  readonly layout: JoinLayout;
  readonly startWith: RowEvaluator;
  readonly connectFrom: PathReader;
  readonly depthEditor: DocumentEditor | undefined;
}

/** Each search holds all that it has found, so only this many run together. */
const SEARCHES_AT_ONCE = 64;
/** Finished searches are kept up to this size, for later documents that start at the same values. */
const KEPT_BYTES = 4 * 1024 * 1024;
/** What a search keeps for itself, and for each document besides its bytes. */
const SEARCH_BYTES = 512;
const VISIT_BYTES = 64;
const ID_NAME = encodeName("_id");

class Search {
  frontier: Value[] = [];
  readonly found = new ArrayBuilder();
  private readonly visitedIds = new ValueIndex();
  private readonly followed: ValueIndex;

  constructor(
    private readonly graph: Graph,
    start: Result,
  ) {
    this.followed = new ValueIndex(graph.context.collator);
    if (start !== undefined) this.follow(Array.isArray(start) ? start : [start]);
  }

  get bytes(): number {
    return SEARCH_BYTES + this.found.writer.length + this.visitedIds.size * VISIT_BYTES;
  }

  /** `depth` holds the value of the depth field. */
  *advance(join: Join, depth: readonly Value[], isLast: boolean): Sliced<void> {
    const values = this.frontier;
    this.frontier = [];
    for (let i = 0; i < values.length; i++) {
      const positions = join.positionsOf(values[i]);
      for (let j = 0; j < positions.length; j++) {
        const document = join.get(positions[j]);
        if (this.visit(document, depth) && !isLast) this.follow(this.graph.connectFrom.values(document));
        if (shouldPause()) yield;
      }
      if (positions.length === 0 && shouldPause()) yield;
    }
  }

  /** Returns false if the search has been at the document before. */
  private visit(document: RawValue, depth: readonly Value[]): boolean {
    const { found, visitedIds } = this;
    const { depthEditor, stage } = this.graph;
    const id = rawField(document, ID_NAME);
    if (!visitedIds.addNew(decoded(id === undefined ? document : id))) return false;
    if (depthEditor) {
      found.startDocument();
      depthEditor.write(found.writer, document.bytes, document.at, depth);
    } else {
      found.add(document.bytes, document.at);
    }
    if (this.bytes > MAX_JOINED_BYTES) fail(40099, `$graphLookup on '${stage.connectTo}' reached its memory limit`);
    return true;
  }

  private follow(values: Value[]): void {
    for (let i = 0; i < values.length; i++) if (this.followed.addNew(values[i])) this.frontier.push(values[i]);
  }
}

/** Returns a long that is encoded already, since it is written for every document. */
function rawLong(value: number): RawValue {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigInt64LE(BigInt(value));
  return new RawValue(bytes, BsonType.long, 0);
}

/** Returns false if several searches outgrow together the memory that one may have. */
function* finishAll(searches: readonly Search[], graph: Graph, join: Join): StageSteps<boolean> {
  let bytes = 0;
  for (let depth = 0, open = searches; open.length > 0; depth++) {
    const keys: Value[] = [];
    for (const { frontier } of open) for (let i = 0; i < frontier.length; i++) keys.push(frontier[i]);
    yield* join.load(keys, false);
    const depthValue = graph.depthEditor ? [rawLong(depth)] : [];
    for (const search of open) {
      bytes -= search.bytes;
      yield* search.advance(join, depthValue, depth === graph.stage.maxDepth);
      bytes += search.bytes;
      if (bytes > MAX_JOINED_BYTES) return false;
    }
    open = open.filter(({ frontier }) => frontier.length > 0);
  }
  return true;
}

/** The searches of one run, by the values that they start at. */
class Searches {
  private starts: ValueIndex;
  private searches: Search[] = [];
  private bytes = 0;

  constructor(
    private readonly graph: Graph,
    private readonly join: Join,
  ) {
    this.starts = new ValueIndex(graph.context.collator);
  }

  /** Returns a finished search for each start, or undefined if they do not fit in memory together. */
  *run(starts: readonly Result[]): StageSteps<Search[] | undefined> {
    if (this.bytes > KEPT_BYTES) this.clear();
    const known = this.searches.length;
    const chosen = starts.map((start) => this.searchFrom(start));
    const added = this.searches.slice(known);
    if (!(yield* finishAll(added, this.graph, this.join))) {
      this.clear();
      return undefined;
    }
    for (const search of added) this.bytes += search.bytes;
    return chosen;
  }

  private searchFrom(start: Result): Search {
    // The index would take a missing value for `undefined`, but it starts nowhere, as an empty list does.
    const number = this.starts.add(start === undefined ? [] : start);
    if (number < this.searches.length) return this.searches[number];
    this.bytes += heapSize(start);
    this.searches.push(new Search(this.graph, start));
    return this.searches[number];
  }

  private clear(): void {
    this.starts = new ValueIndex(this.graph.context.collator);
    this.searches = [];
    this.bytes = 0;
  }
}

export function runSearches(input: RowSource, graph: Graph, join: Join): StageSteps {
  const output = new JoinOutput(graph.layout);
  const searches = new Searches(graph, join);
  let atOnce = SEARCHES_AT_ONCE;
  return forEachEncoded(input, function* (rows, given) {
    const starts: Result[] = [];
    yield* graph.startWith.forEach(rows, (values) => void starts.push(values[0]));
    output.startBatch(rows, given);
    for (let at = 0; at < starts.length; ) {
      const finished = yield* searches.run(starts.slice(at, at + atOnce));
      if (!finished) atOnce = 1;
      for (const search of finished ?? []) {
        output.endDocumentWith(search.found.finish());
        at++;
        if (output.isDue) yield output.take();
      }
    }
    yield output.take();
  });
}
