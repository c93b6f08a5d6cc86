// A bound query with its plan and its scans, which may outlast many pauses. It is open until it is closed.
//
// With a generic plan it compiles nothing, unless the engine leaves a document to the host. Any other query is planned
// with its values.

import type { Allocator } from "../../../bindings/engine/instance.ts";
import type { ScanProgram, Sink } from "../../../bindings/engine/programs.ts";
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { type EncodedParameters, Scan, type Slice } from "../../../bindings/engine/scan.ts";
import { type DatabaseError, fail } from "../../base/errors.ts";
import type { Doc } from "../../base/values.ts";
import { withPrefilters } from "../../query/collation/prefilter.ts";
import { matchesAll } from "../../query/filter/analysis.ts";
import { refuseWithoutIndex } from "../../query/filter/filter.ts";
import { matchesIn } from "../../query/filter/on-bytes.ts";
import type { Plan } from "../../query/plan/plan.ts";
import { EMPTY_PLAN } from "../../query/plan/planner.ts";
import { keptProjection, type Projection } from "../../query/projection/projection.ts";
import type { LogicalQuery, Selection } from "../../query/query.ts";
import { EncodedRows, NO_ROWS } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { textConditionOf } from "../../query/text/plan.ts";
import { type Context, hidesOrphans } from "../context.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { Envelope } from "../messages.ts";
import { BoundQuery } from "./bound-query.ts";
import type { GenericPlan } from "./generic-plan.ts";
import type { OpenRead } from "./open-reads.ts";
import { choosePlan, type PlanChoice, reviewPlan } from "./plan-choice.ts";
import { accessPathOf, scanProgram, scansCollection } from "./scan-program.ts";

export interface ScanOptions {
  /** A part of the query's plan, to read in place of the whole. */
  readonly plan?: Plan;
  /** A collection scan starts after this record. */
  readonly after?: RecordKey;
  /** Whether the caller changes keys while it reads, so that a record could come again. */
  readonly revisits?: boolean;
}

const INTERNAL_NAMESPACE = /^(admin|config|local)\.|\.system\./;
const NO_OPTIONS: ScanOptions = {};
const NO_CHOICE: PlanChoice = { plan: EMPTY_PLAN, candidates: [EMPTY_PLAN], trials: [], hasIndexFilter: false };

export class Query extends BoundQuery implements OpenRead {
  readonly projection: Projection | undefined;
  readonly plan: Plan;
  /** Undefined if the query took a generic plan, and chose none. */
  readonly choice: PlanChoice | undefined;
  /** The work of the scans that have been closed, and of a search. */
  keysExamined = 0;
  documentsExamined = 0;
  /** It is called whenever the query is about to read on, and may end the query by throwing. */
  beforeResuming: (() => void) | undefined;
  /** It is called with each scan that is about to be closed. */
  beforeEndingScan: ((scan: Scan) => void) | undefined;
  /** Whether a scan of a capped collection fails once its place is gone. A write may remove its own place. */
  guardsPosition = false;
  position = -1;
  private readonly generic: GenericPlan | undefined;
  private scans: readonly Scan[] | undefined;
  private matches = 0;
  private killReason: DatabaseError | undefined;
  private isClosed = false;
  private notedKeys = 0;
  private notedDocuments = 0;

  /** With `explains`, the query is planned afresh, and leaves no trace in the collection's statistics. */
  constructor(context: Context, request: Envelope & Omit<Selection, "query">, query: LogicalQuery, explains = false) {
    super(context, request, query);
    const { member } = context;
    this.projection =
      this.prepared.plainProjection ??
      (query.projection && keptProjection(query.projection, this.queryContext, () => this.filter));
    this.generic = explains ? undefined : this.prepared.genericPlan();
    this.choice = this.generic ? undefined : this.choose(explains);
    if (this.choice && !explains) this.generic = this.prepared.learn(query, this.filter, this.parameters, this.choice);
    this.plan = (this.choice ?? (this.generic as GenericPlan)).plan;
    if (member.settings.notablescan) this.refuseTableScan();
    if (!explains) this.countUse();
    member.reads.add(this);
  }

  get hidesOrphans(): boolean {
    return hidesOrphans(this.context, this.ns);
  }

  get isPinned(): boolean {
    return this.request.transaction !== undefined;
  }

  /** It rises with every write to the data that the query reads. */
  get writeCount(): number {
    return this.context.dataset.view.writeCount;
  }

  isOrphan(document: Doc): boolean {
    const { owned } = this.context;
    return owned !== undefined && !owned.has(owned.key.keyOf(document));
  }

  /** Throws if a capped collection has dropped the record, and so perhaps the unread ones beside it. */
  checkPosition(recordKey: RecordKey | undefined): void {
    if (recordKey === undefined || this.checkAlive().table.read(this.context.dataset.view, recordKey)) return;
    fail("CappedPositionLost", "The cursor's position in the capped collection has been deleted");
  }

  /** Returns the collection as it is now. Throws if the query cannot go on. */
  override checkAlive(): Collection {
    if (this.killReason) throw this.killReason;
    if (this.isClosed) fail("CursorKilled", "The query has been closed");
    const current = this.context.dataset.current(this.collection as Collection);
    this.beforeResuming?.();
    if (current !== this.collection) this.checkIndexes(current);
    return current;
  }

  openScan(sink: Sink, { plan, after, revisits }: ScanOptions = NO_OPTIONS): Scan {
    const { view } = this.context.dataset;
    const scan =
      this.generic && after === undefined
        ? this.prepared.openScan(view, this.generic, this.parameters, sink, revisits)
        : this.openCustomScan(sink, plan ?? this.plan, after, revisits);
    return this.own(scan);
  }

  /** Opens a scan that is not the plan's own, and ends it with the query. */
  openProgram(program: ScanProgram): Scan {
    return this.own(new Scan(this.context.dataset.view, program));
  }

  /** Starts one of its scans again with other parameters. Its work so far still counts. */
  restartScan(scan: Scan, parameters: EncodedParameters): void {
    this.checkAlive();
    this.takeWork(scan);
    scan.start(this.context.dataset.view, parameters);
  }

  runScan(scan: Scan, maxMatches?: number, isSkipping?: boolean, allocate?: Allocator): Slice {
    const { capped } = this.checkAlive();
    if (capped && this.guardsPosition && scansCollection(this.plan)) this.checkPosition(scan.lastRecordKey);
    if (this.hidesOrphans) scan.shardFilter = this.context.owned?.filter;
    const slice = scan.run(maxMatches, isSkipping, undefined, allocate);
    this.matches += slice.matches;
    return slice;
  }

  /** Returns the doubtful documents of a slice that do match. They decode to at least those top-level fields. */
  *settleDoubts({ documents, recordKeys, doubts }: Slice, fields?: ReadonlySet<string>): Sliced<EncodedRows> {
    if (doubts.length === 0) return NO_ROWS;
    const doubtful = { bytes: documents, count: recordKeys.length };
    const { bytes, count } = this.plan.exact ? doubtful : yield* matchesIn(doubtful, this.filter);
    return new EncodedRows(bytes, count, undefined, undefined, undefined, fields);
  }

  /** Returns how many records of a slice that only counted are matches. */
  *countMatches(slice: Slice): Sliced<number> {
    return slice.matches - slice.recordKeys.length + (yield* this.settleDoubts(slice)).count;
  }

  closeScan(scan: Scan): void {
    if (!this.scans?.includes(scan)) return;
    this.scans = this.scans.filter((each) => each !== scan);
    this.endScan(scan);
  }

  /** Tells the member of the work since the last time, as that of the present job. */
  noteWork(): void {
    let { keysExamined: keys, documentsExamined: documents } = this;
    if (this.scans) {
      for (const scan of this.scans) {
        keys += scan.keysExamined;
        documents += scan.documentsExamined;
      }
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
    const { collection, scans, context } = this;
    this.isClosed = true;
    this.scans = undefined;
    if (scans) for (let i = 0; i < scans.length; i++) this.endScan(scans[i]);
    if (collection) this.noteWork();
    if (context.owned?.isOutdated) context.owned.filter.release();
    const { shape } = this.choice ?? this.prepared;
    if (collection && shape !== undefined) reviewPlan(collection, shape, this.keysExamined, this.matches);
    context.member.reads.remove(this);
  }

  private choose(explains: boolean): PlanChoice {
    const { collection, filter, projection, logical } = this;
    const { sort, collator } = this.prepared;
    const { hint, min, max, needs, returnKey } = logical;
    // `returnKey` takes the projection's place, and shows all fields of the index.
    const asked = { filter, sort, projection: returnKey ? undefined : projection, hint, min, max, collator, needs };
    if (collection) return choosePlan(this.context.dataset.view, collection, logical, asked, explains);
    return textConditionOf(filter.condition) ? refuseWithoutIndex() : NO_CHOICE;
  }

  private openCustomScan(sink: Sink, plan: Plan, after?: RecordKey, revisits?: boolean): Scan {
    const collection = this.collection as Collection;
    const { view } = this.context.dataset;
    const { collator, allowsAnyOrder } = this.prepared;
    // The few documents that an index finds are not worth compiling patterns for.
    const condition = withPrefilters(this.filter.condition, scansCollection(plan) ? collator : undefined);
    after ??= collection.runtime.startAfter?.(condition, view);
    const settings = { collator, after, revisits, allowsAnyOrder };
    return new Scan(view, scanProgram(collection, accessPathOf(plan, condition), sink, settings));
  }

  private own(scan: Scan): Scan {
    this.scans = this.scans ? [...this.scans, scan] : [scan];
    return scan;
  }

  private takeWork(scan: Scan): void {
    this.keysExamined += scan.keysExamined;
    this.documentsExamined += scan.documentsExamined;
    scan.keysExamined = scan.documentsExamined = 0;
  }

  private endScan(scan: Scan): void {
    this.beforeEndingScan?.(scan);
    this.prepared.closeScan(scan);
    this.takeWork(scan);
  }

  private checkIndexes({ indexes }: Collection): void {
    for (const { index } of this.plan.scans) {
      const { runtime, definition } = index as StoredIndex;
      if (!indexes.some((each) => each.runtime === runtime))
        fail("QueryPlanKilled", `index '${definition.name}' dropped`);
    }
  }

  private countUse(): void {
    const { plan, collection } = this;
    for (let i = 0; i < plan.scans.length; i++) (plan.scans[i].index as StoredIndex).runtime.uses++;
    if (!scansCollection(plan) || !collection) return;
    collection.runtime.scans++;
    this.context.member.activity.counters.collectionScans++;
  }

  private refuseTableScan(): void {
    if (!scansCollection(this.plan) || matchesAll(this.logical.filter)) return;
    if (!INTERNAL_NAMESPACE.test(this.ns))
      fail("NoQueryExecutionPlans", "No indexed plans available, and running with 'notablescan'");
  }
}
