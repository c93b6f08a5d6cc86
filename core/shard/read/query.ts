// A request's choice of documents, compiled, and bound to one collection and one plan until it is closed.

import type { ScanProgram, Segment, Sink } from "../../../bindings/engine/programs.ts";
import { type RecordKey, treeKeyAfter } from "../../../bindings/engine/record-key.ts";
import { Scan, type Slice } from "../../../bindings/engine/scan.ts";
import { hasRawBytes } from "../../../bindings/engine/text.ts";
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { type DatabaseError, fail } from "../../base/errors.ts";
import { AFTER } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileFilter, type Filter, refuseWithoutIndex } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { findsRawBytes } from "../../query/indexes/keys.ts";
import { addFieldNames } from "../../query/paths.ts";
import type { Plan, PlannerQuery } from "../../query/plan/plan.ts";
import { EMPTY_PLAN, planQuery } from "../../query/plan/planner.ts";
import { queryShape } from "../../query/plan/shape.ts";
import { parseProjection } from "../../query/projection/parse.ts";
import { compileProjection, type Projection } from "../../query/projection/projection.ts";
import { forEachSliced, once, type Sliced } from "../../query/slicing.ts";
import { compileSort, parseSort, type Sort } from "../../query/sort.ts";
import { textConditionOf } from "../../query/text/plan.ts";
import { mentions } from "../../query/text/score-use.ts";
import type { Context } from "../context.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { Envelope, Selection } from "../messages.ts";
import { filteredIndexes } from "./index-filters.ts";
import type { OpenRead } from "./open-reads.ts";
import { compilePredicate } from "./predicate.ts";
import { choosePlan, reviewPlan, type Trial } from "./race.ts";

export interface QueryRequest extends Envelope, Selection {
  readonly projection?: Doc;
  readonly min?: Doc;
  readonly max?: Doc;
  readonly skip?: number;
  readonly limit?: number;
}

const INTERNAL_NAMESPACE = /^(admin|config|local)\.|\.system\./;

export function queryContextOf(
  { dataset, member }: Context,
  request: Envelope & Omit<Selection, "filter">,
): QueryContext {
  const collator = request.collation?.size ? makeCollator(request.collation) : dataset.find(request.ns)?.collator;
  return { collator, variables: request.variables, clock: member.clock };
}

export class Query implements OpenRead {
  readonly ns: string;
  /** Undefined if there is none. Its query has nothing to scan. */
  readonly collection: Collection | undefined;
  readonly queryContext: QueryContext;
  readonly filter: Filter;
  readonly sort: Sort | undefined;
  readonly projection: Projection | undefined;
  readonly candidates: readonly Plan[];
  readonly plan: Plan;
  readonly hasIndexFilter: boolean;
  /** How the candidates did, if they raced. */
  readonly trials: readonly Trial[];
  /** Of the scans that have been closed, and of a search. */
  readonly examined = { keys: 0, documents: 0, matches: 0 };
  /** May end the query, by throwing, whenever it is about to read on. */
  beforeResuming: (() => void) | undefined;
  /** Whether a scan of a capped collection fails once its place is gone. A write may remove its own place. */
  guardsPosition = false;
  private readonly shape: string | undefined;
  private readonly scans = new Set<Scan>();
  private killReason: DatabaseError | undefined;
  private isClosed = false;
  private notedKeys = 0;
  private notedDocuments = 0;

  /** With `explains`, candidates always race, and nothing is learned from it. */
  constructor(
    readonly context: Context,
    readonly request: QueryRequest,
    explains = false,
  ) {
    const queryContext = queryContextOf(context, request);
    this.ns = request.ns;
    this.collection = context.dataset.find(request.ns);
    this.queryContext = queryContext;
    this.filter = compileFilter(parseFilter(request.filter), queryContext);
    this.sort =
      request.sort?.size && !request.sort.has("$natural")
        ? compileSort(parseSort(request.sort), queryContext)
        : undefined;
    this.projection = request.projection?.size
      ? compileProjection(parseProjection(request.projection, true), queryContext, this.filter)
      : undefined;
    const { filter, sort, projection } = this;
    const { min, max } = request;
    const asked: PlannerQuery = {
      filter,
      sort,
      projection,
      hint: hintOf(request),
      min,
      max,
      collator: queryContext.collator,
    };
    if (!this.collection && textConditionOf(filter.condition)) refuseWithoutIndex();
    const allowed = this.collection && filteredIndexes(this.collection, asked);
    this.hasIndexFilter = allowed !== undefined;
    // An index filter overrules a hint.
    if (allowed) this.candidates = planQuery({ ...asked, hint: hintOf({ sort: request.sort }) }, allowed);
    else this.candidates = this.collection ? planQuery(asked, usableIndexes(this.collection, request)) : [EMPTY_PLAN];
    this.shape = this.candidates.length > 1 && !explains ? queryShape(asked) : undefined;
    ({ plan: this.plan, trials: this.trials } = choosePlan(this, this.shape));
    this.refuseTableScan();
    if (!explains) this.countUse();
    context.member.reads.add(this);
  }

  /** Whether some of the collection's documents must be hidden. That may begin while the query runs. */
  get hidesOrphans(): boolean {
    const { owned, member, dataset } = this.context;
    return owned !== undefined && (owned.isOutdated || member.mayHaveOrphans(dataset, this.ns));
  }

  get isPinned(): boolean {
    return this.request.transaction !== undefined;
  }

  /** It rises with every write to the data that the query reads. */
  get writeCount(): number {
    return this.context.dataset.view.writeCount;
  }

  /** Throws if a capped collection has dropped the record, and so perhaps the unread ones beside it. */
  checkPosition(recordKey: RecordKey | undefined): void {
    if (recordKey === undefined || this.checkAlive().table.read(this.context.dataset.view, recordKey)) return;
    fail("CappedPositionLost", "The cursor's position in the capped collection has been deleted");
  }

  /** Throws if the query cannot go on. */
  checkAlive(): Collection {
    if (this.killReason) throw this.killReason;
    if (this.isClosed) fail("CursorKilled", "The query has been closed");
    const current = this.context.dataset.current(this.collection as Collection);
    this.beforeResuming?.();
    if (current === this.collection) return current;
    for (const { runtime, definition } of indexesOf(this.plan)) {
      if (!current.indexes.some((index) => index.runtime === runtime))
        fail("QueryPlanKilled", `index '${definition.name}' dropped`);
    }
    return current;
  }

  /** A collection scan starts after the record `after`. */
  openScan(
    sink: Sink,
    { plan = this.plan, after, revisits }: { plan?: Plan; after?: RecordKey; revisits?: boolean } = {},
  ): Scan {
    const { records, runtime } = this.collection as Collection;
    const start = after ?? runtime.startAfter?.(this.request.filter, this.context.dataset.view);
    const wholeCollection = {
      tree: records,
      unique: false,
      reverse: plan.reverse,
      low: treeKeyAfter(start),
      high: AFTER,
    };
    const program: ScanProgram = {
      records,
      segments: scansCollection(plan) ? [wholeCollection] : segmentsOf(plan),
      distinct: plan.scans.length > 1 || plan.scans.some(({ index }) => revisits || index.arrayPaths.size > 0),
      covering: sink.kind === "documents" || sink.kind === "top" ? coveringFieldsOf(plan) : undefined,
      predicate: plan.exact
        ? undefined
        : compilePredicate(this.filter.condition, this.queryContext.collator !== undefined),
      sink,
      indexCondition: this.indexConditionOf(plan),
    };
    const scan = new Scan(this.context.dataset.view, program);
    this.scans.add(scan);
    return scan;
  }

  runScan(scan: Scan, maxMatches?: number, isSkipping?: boolean): Slice {
    const { capped } = this.checkAlive();
    if (capped && this.guardsPosition && scansCollection(this.plan)) this.checkPosition(scan.lastRecordKey);
    if (this.hidesOrphans) scan.shardFilter = this.context.owned?.filter;
    const slice = scan.run(maxMatches, isSkipping);
    this.examined.matches += slice.matches;
    return slice;
  }

  /** The doubtful documents of a slice that do match, with at least those top-level fields. */
  *settleDoubts({ documents, recordKeys, doubts }: Slice, fields: ReadonlySet<string> | undefined): Sliced<Doc[]> {
    const matches: Doc[] = [];
    if (doubts.length === 0) return matches;
    const only = addFieldNames(fields && new Set(fields), this.filter.fields);
    yield* forEachSliced(splitBatch({ bytes: documents, count: recordKeys.length }), (bytes) => {
      const document = once(() => decode(bytes, 0, only));
      if (this.plan.exact || this.filter.matches(document)) matches.push(document);
    });
    return matches;
  }

  /** How many records of a slice that only counted are matches. */
  *countMatches(slice: Slice): Sliced<number> {
    return slice.matches - slice.recordKeys.length + (yield* this.settleDoubts(slice, new Set())).length;
  }

  /** With `counts`, its work is added to the query's. */
  closeScan(scan: Scan, counts = true): void {
    if (!this.scans.delete(scan)) return;
    scan.close();
    if (!counts) return;
    this.examined.keys += scan.keysExamined;
    this.examined.documents += scan.documentsExamined;
  }

  /** Tells the member of the work since the last time, as that of the present job. */
  noteWork(): void {
    let { keys, documents } = this.examined;
    for (const scan of this.scans) {
      keys += scan.keysExamined;
      documents += scan.documentsExamined;
    }
    const { member, job } = this.context;
    member.activity.note(job.request.operationId, this.plan, keys - this.notedKeys, documents - this.notedDocuments);
    this.notedKeys = keys;
    this.notedDocuments = documents;
  }

  kill(reason: DatabaseError): void {
    this.killReason ??= reason;
    this.close();
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    for (const scan of this.scans) this.closeScan(scan);
    if (this.collection) this.noteWork();
    const { member, owned } = this.context;
    if (owned?.isOutdated) owned.filter.release();
    if (this.shape !== undefined) reviewPlan(this, this.shape);
    member.reads.remove(this);
  }

  private countUse(): void {
    for (const index of indexesOf(this.plan)) index.runtime.uses++;
    if (!scansCollection(this.plan) || !this.collection) return;
    this.collection.runtime.scans++;
    this.context.member.activity.counters.collectionScans++;
  }

  private indexConditionOf({ indexConditions, covered, scans }: Plan): ScanProgram["indexCondition"] {
    const fields = indexConditions && !covered ? scans[0].index.definition.fields : undefined;
    if (!indexConditions || !fields?.every(({ parts }) => parts.length === 1)) return undefined;
    const isCollated = this.queryContext.collator !== undefined;
    return { fields, test: compilePredicate({ kind: "and", children: [...indexConditions] }, isCollated) };
  }

  private refuseTableScan(): void {
    if (!this.context.member.settings.notablescan || !scansCollection(this.plan)) return;
    if (this.request.filter.size === 0 || INTERNAL_NAMESPACE.test(this.ns)) return;
    fail("NoQueryExecutionPlans", "No indexed plans available, and running with 'notablescan'");
  }
}

function usableIndexes({ indexes, needsHostKeys }: Collection, { filter, hint }: Selection): readonly StoredIndex[] {
  if (!needsHostKeys || hint !== undefined || !mentions(filter, hasRawBytes)) return indexes;
  return indexes.filter(({ definition }) => findsRawBytes(definition));
}

/** A `$natural` sort is an order of scanning. */
function hintOf({ hint, sort }: Pick<Selection, "hint" | "sort">): Doc | string | undefined {
  if (!sort?.has("$natural")) return hint;
  const agrees = hint instanceof Map && (hint.size === 0 || hint.get("$natural") === sort.get("$natural"));
  if (hint !== undefined && !agrees) fail("BadValue", "A $natural sort allows only the same $natural hint");
  return sort;
}

function scansCollection({ scans, isEmpty }: Plan): boolean {
  return scans.length === 0 && !isEmpty;
}

export function indexesOf(plan: Plan): StoredIndex[] {
  return plan.scans.map(({ index }) => index as StoredIndex);
}

function segmentsOf(plan: Plan): Segment[] {
  const segments: Segment[] = [];
  for (const { index, ranges, reverse } of plan.scans) {
    const { tree, definition } = index as StoredIndex;
    for (const { low, high } of reverse ? ranges.toReversed() : ranges) {
      segments.push({ tree, unique: definition.unique, reverse, low, high });
    }
  }
  return segments;
}

function coveringFieldsOf(plan: Plan): ScanProgram["covering"] {
  const fields = plan.covered ? plan.scans[0].index.definition.fields : undefined;
  return fields?.every(({ parts }) => parts.length === 1) ? fields : undefined;
}
