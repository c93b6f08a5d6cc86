// A member's prepared plans: for each shape of query, all that does not depend on one request's values.
//
// A plan belongs to one description of its collection. Every change to the catalog makes a new description, and so
// drops the plan. Routing has no part in a plan: a scan is given the shard's ranges when it runs.

import type { Sink } from "../../../bindings/engine/programs.ts";
import { Scan } from "../../../bindings/engine/scan.ts";
import type { View } from "../../../bindings/engine/view.ts";
import type { Collator } from "../../base/compare.ts";
import { BsonWriter } from "../../base/encode.ts";
import { type Doc, typeOf, type Value } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import type { Filter } from "../../query/filter/filter.ts";
import { isCollatable } from "../../query/plan/bounds.ts";
import type { Plan } from "../../query/plan/plan.ts";
import { isPlainProjection, projectionDependencies } from "../../query/projection/parse.ts";
import { compileProjection, type Projection } from "../../query/projection/projection.ts";
import type { LogicalQuery } from "../../query/query.ts";
import { compileSort, type Sort } from "../../query/sort.ts";
import type { Collection } from "../data/collection.ts";
import type { UpdateLayout } from "../write/update-layout.ts";
import { type GenericPlan, genericPlanOf } from "./generic-plan.ts";
import type { PipelinePlan } from "./pipeline-plan.ts";
import type { PlanChoice } from "./plan-choice.ts";
import { type ScanSettings, scanProgram } from "./scan-program.ts";

/** With its idle scan, a plan takes a few kilobytes. */
const MAX_PLANS = 1000;
/** A scan that has grown its buffers past these is not kept. */
const MAX_IDLE_PARAMETER_BYTES = 4096;
const MAX_IDLE_SEEN_KEYS = 1000;
/** A scan on columns remembers a verdict for each distinct value. */
const MAX_IDLE_DOCUMENTS = 20_000;

const parameterWriter = new BsonWriter();

export class PreparedPlans {
  private readonly plans = new Map<number, PreparedPlan>();

  /** A query without an id gets a plan that serves it alone. */
  get(query: LogicalQuery, collection: Collection | undefined): PreparedPlan {
    const { id } = query;
    if (id === undefined || !collection) return new PreparedPlan(query, collection, false);
    const known = this.plans.get(id);
    if (known?.collection === collection) return known;
    const plan = new PreparedPlan(query, collection, true);
    if (known) this.drop(id);
    else if (this.plans.size === MAX_PLANS) this.drop(this.plans.keys().next().value as number);
    this.plans.set(id, plan);
    return plan;
  }

  /** Returns the shape's plan if one is kept for this description of its collection. */
  known(id: number | undefined, collection: Collection | undefined): PreparedPlan | undefined {
    const plan = id === undefined ? undefined : this.plans.get(id);
    return plan?.collection === collection ? plan : undefined;
  }

  clear(): void {
    for (const id of this.plans.keys()) this.drop(id);
  }

  private drop(id: number): void {
    this.plans.get(id)?.release();
    this.plans.delete(id);
  }
}

export class PreparedPlan {
  readonly collator: Collator | undefined;
  readonly sort: Sort | undefined;
  /** Set if the projection only keeps or drops fields. Any other may read a request's variables or its filter. */
  readonly plainProjection: Projection | undefined;
  /** Under a collation, the order decides which spelling stands for equal strings. */
  readonly allowsAnyOrder: boolean;
  /** Set if the generic plan reads an index in the query's order, and the engine can finish each document. */
  pointSink: Sink | undefined;
  /** The key under which the collection remembers that the generic plan won its race, if it had one. */
  shape: string | undefined;
  /** The update that selects by this query works this out on its first run. */
  updateLayout: UpdateLayout | undefined;
  /** The plan of the pipeline that starts with this query. */
  pipeline: PipelinePlan | undefined;
  private generic: GenericPlan | undefined;
  private winner: object | undefined;
  /** The generic plan's latest scan, and what it was made for. One request at a time has it. */
  private scan: Scan | undefined;
  private scanPurpose = 0;
  private isScanIdle = false;
  private pointScan: Scan | undefined;

  constructor(
    { collation, sort, projection, skip, limit, needs }: LogicalQuery,
    readonly collection: Collection | undefined,
    private isKept: boolean,
  ) {
    const collator = collatorOf(collation, collection);
    this.collator = collator;
    this.allowsAnyOrder = needs?.ignoresOrder === true && !sort && !skip && !limit && !collator;
    this.sort = sort && compileSort(sort, { collator });
    this.plainProjection =
      projection && isPlainProjection(projection) ? compileProjection(projection, { collator }) : undefined;
  }

  /** Returns the generic plan, unless the collection has since been told to use other indexes. */
  genericPlan(): GenericPlan | undefined {
    const { generic, shape, collection } = this;
    if (!generic || !collection) return undefined;
    const { plans, indexFilters } = collection.runtime;
    return indexFilters.size === 0 && (shape === undefined || plans.get(shape) === this.winner) ? generic : undefined;
  }

  /** Keeps the plan that was chosen for one request, if it is right for all. */
  learn(
    query: LogicalQuery,
    filter: Filter,
    parameters: readonly Value[],
    choice: PlanChoice,
  ): GenericPlan | undefined {
    const { collection } = this;
    if (!this.isKept || !collection || choice.hasIndexFilter) return undefined;
    const generic = needsValues(query, collection)
      ? undefined
      : genericPlanOf(choice.plan, query.filter, filter.condition);
    if (generic && !generic.findsOne && !readsOnlyResults(choice.plan) && mayUsePartialIndex(collection, filter))
      return undefined;
    // The engine has no collator to make a parameter's key with.
    const isCollated = this.collator || choice.plan.scans.some(({ index }) => index.definition.collator);
    if (isCollated && generic?.parameterIndexes.some((index) => isCollatable(parameters[index]))) return undefined;
    this.dropScan();
    this.generic = generic;
    this.pointSink = generic && this.pointSinkOf(query, generic.plan);
    this.shape = choice.shape;
    this.winner = choice.shape === undefined ? undefined : collection.runtime.plans.get(choice.shape);
    return generic;
  }

  /** Starts a scan of the generic plan with these values. It must be ended with `closeScan`. */
  openScan(view: View, generic: GenericPlan, parameters: readonly Value[], sink: Sink, revisits?: boolean): Scan {
    const encoded = encodeParameters(generic.parameterIndexes, parameters);
    const purpose = generic === this.generic && encoded.length <= MAX_IDLE_PARAMETER_BYTES ? purposeOf(sink) : 0;
    if (this.scan && this.isScanIdle && purpose === this.scanPurpose) {
      this.scan = new Scan(view, this.scan, encoded);
      this.isScanIdle = false;
      return this.scan;
    }
    const settings: ScanSettings = { collator: this.collator, revisits, allowsAnyOrder: this.allowsAnyOrder };
    const scan = new Scan(view, scanProgram(this.collection as Collection, generic, sink, settings), encoded);
    if (purpose === 0 || !this.isKept) return scan;
    this.dropScan();
    this.scan = scan;
    this.scanPurpose = purpose;
    return scan;
  }

  /** As `openScan` with the point sink. A point read keeps no hold on its scan, so the next can have the same object. */
  openPointScan(view: View, generic: GenericPlan, parameters: readonly Value[]): Scan {
    const { scan } = this;
    if (scan && scan === this.pointScan && this.isScanIdle) {
      const encoded = encodeParameters(generic.parameterIndexes, parameters);
      if (encoded.length <= MAX_IDLE_PARAMETER_BYTES) {
        scan.start(view, encoded);
        this.isScanIdle = false;
        return scan;
      }
    }
    this.pointScan = this.openScan(view, generic, parameters, this.pointSink as Sink);
    return this.pointScan;
  }

  closeScan(scan: Scan): void {
    const isLarge = scan.keysExamined > MAX_IDLE_SEEN_KEYS || scan.documentsExamined > MAX_IDLE_DOCUMENTS;
    if (scan === this.scan && isLarge) this.dropScan();
    if (scan === this.scan) this.isScanIdle = true;
    else scan.close();
  }

  release(): void {
    this.isKept = false;
    this.dropScan();
  }

  private pointSinkOf({ projection, showRecordId }: LogicalQuery, { scans, sorted }: Plan): Sink | undefined {
    const plain = this.plainProjection?.plain;
    const fits = scans.length > 0 && sorted && !showRecordId && (plain || !projection);
    return fits ? { kind: "documents", projection: plain } : undefined;
  }

  /** A scan that is in use is closed by its request. */
  private dropScan(): void {
    if (this.isScanIdle) this.scan?.close();
    this.scan = undefined;
    this.isScanIdle = false;
  }
}

export function collatorOf(collation: Doc | undefined, collection: Collection | undefined): Collator | undefined {
  return collation?.size ? makeCollator(collation) : collection?.collator;
}

/** Returns whether a request's own values are needed to start its scan or to shape its results. */
function needsValues({ returnKey, projection }: LogicalQuery, collection: Collection): boolean {
  // An index key is shown by finding it among the plan's ranges, and a scan of the oplog starts by the filter's time.
  if (returnKey || (projection && projectionDependencies(projection).metadata.has("indexKey"))) return true;
  return collection.runtime.startAfter !== undefined;
}

/** Returns true if the plan's index finds just the matches, and in their order, so that no other could do much better. */
function readsOnlyResults({ scans, exact, sorted }: Plan): boolean {
  return scans.length > 0 && exact && sorted && scans.every(({ fieldRanges }) => !fieldRanges);
}

/** Other values may fall within a partial index that these did not, if the filter tests a field of its condition. */
function mayUsePartialIndex({ indexes }: Collection, { fields }: Filter): boolean {
  return indexes.some(({ definition }) => [...(definition.partial?.fields ?? [])].some((name) => fields?.has(name)));
}

export function encodeParameters(indexes: readonly number[], parameters: readonly Value[]): BsonWriter {
  const writer = parameterWriter.reset();
  for (let i = 0; i < indexes.length; i++) {
    const value = parameters[indexes[i]];
    const type = typeOf(value);
    writer.byte(type);
    writer.value(type, value);
  }
  return writer;
}

/**
 * Returns the same number for any two sinks of one query that are alike, or zero for a sink that gathers, which cannot
 * be used twice. A query has one projection and one sort, so it is enough to know whether the sink has them.
 */
function purposeOf(sink: Sink): number {
  if (sink.kind === "count") return 1;
  return sink.kind === "documents" ? 2 + (sink.projection ? 1 : 0) + (sink.sort ? 2 : 0) : 0;
}
