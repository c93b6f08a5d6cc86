// Serves a join's probe: one generic plan, and one scan, that start again for each of many sets of parameters.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Scan, Slice } from "../../../bindings/engine/scan.ts";
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { lazy } from "../../base/lazy.ts";
import type { Value } from "../../base/values.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { isCollatable } from "../../query/plan/bounds.ts";
import type { Plan } from "../../query/plan/plan.ts";
import { bind } from "../../query/prepared/parameters.ts";
import type { LogicalQuery } from "../../query/query.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { forEachSliced, once, type Sliced, shouldPause } from "../../query/slicing.ts";
import type { Context } from "../context.ts";
import type { FindRequest, ProbeOptions } from "../messages.ts";
import type { GenericPlan } from "./generic-plan.ts";
import { encodeParameters } from "./prepared-plans.ts";
import { Query } from "./query.ts";

/** Opens the query that the probe runs, or returns undefined if no index finds its values. */
export function planProbe(
  context: Context,
  request: FindRequest,
  { values, width, top }: ProbeOptions,
): Query | undefined {
  const open = (logical: LogicalQuery, fits: (generic: GenericPlan) => boolean): Query | undefined => {
    const query = new Query(context, request, logical);
    const generic = query.prepared.genericPlan();
    if (generic && fits(generic) && !needsCollator(query, values)) return query;
    query.close();
    return undefined;
  };
  // A limit may end a scan only if each document that it has counted is one that the join takes.
  const findsTop = (generic: GenericPlan): boolean =>
    generic.plan.sorted && !isMultikey(generic.plan) && soughtCount(generic) === width;
  return (top && open(top, findsTop)) || open(request.query, (generic) => soughtCount(generic) > 0);
}

/** Returns how many parameters every range of the plan starts with. */
function soughtCount({ segments }: GenericPlan): number {
  const counts = segments.map((each) =>
    "prefix" in each ? each.prefix.filter((part) => typeof part !== "string").length : 0,
  );
  return counts.length === 0 ? 0 : Math.min(...counts);
}

function isMultikey({ scans }: Plan): boolean {
  return scans.some(({ index }) => index.arrayPaths.size > 0);
}

/** The engine has no collator to make a parameter's key with. */
function needsCollator({ prepared, plan }: Query, values: readonly Value[]): boolean {
  const isCollated = prepared.collator !== undefined || plan.scans.some(({ index }) => index.definition.collator);
  return isCollated && values.some(isCollatable);
}

/** Gives the documents of one set of parameters after those of another, and no document twice. */
export class ProbeSource extends SlicedSource {
  protected isExhausted = false;
  private readonly scan: Scan;
  private readonly parameterIndexes: readonly number[];
  private parameters: readonly Value[];
  /** Where the next set of parameters starts among the values. */
  private nextAt: number;
  /** How many documents the present parameters have found. */
  private found = 0;
  private readonly given: Set<RecordKey> | undefined;

  constructor(
    private readonly query: Query,
    private readonly options: ProbeOptions,
  ) {
    super();
    const { paths, width, values } = options;
    const projection = query.projection?.plain ?? (paths && { include: true, paths, trims: true });
    this.scan = query.openScan({ kind: "documents", projection });
    this.parameterIndexes = (query.prepared.genericPlan() as GenericPlan).parameterIndexes;
    this.parameters = query.parameters;
    this.nextAt = width;
    this.given = values.length > width && isMultikey(query.plan) ? new Set() : undefined;
  }

  close(): void {
    this.query.close();
  }

  protected *read(wanted: number, roomBytes: number): Sliced<Rows> {
    const { query, scan } = this;
    const builder = new RowsBuilder();
    // Since the plan was made, its index may have become multikey.
    const limit = (query.checkAlive() === query.collection && query.logical.limit) || Infinity;
    do {
      const slice = query.runScan(scan, limit - this.found);
      if (slice.doubts.length > 0 || this.given) yield* this.copySome(slice, builder);
      else this.copyAll(slice, builder);
      if (scan.isDone || this.found >= limit) this.advance();
    } while (!this.isExhausted && !builder.isFull(wanted, roomBytes) && !shouldPause());
    return builder.finish();
  }

  private advance(): void {
    const { values, width } = this.options;
    this.isExhausted = this.nextAt === values.length;
    if (this.isExhausted) return;
    this.parameters = values.slice(this.nextAt, this.nextAt + width);
    this.nextAt += width;
    this.found = 0;
    this.query.restartScan(this.scan, encodeParameters(this.parameterIndexes, this.parameters));
  }

  private copyAll({ documents, matches }: Slice, builder: RowsBuilder): void {
    builder.writer.raw(documents);
    builder.count += matches;
    this.found += matches;
  }

  /** Leaves out the doubtful documents that do not match, and those that other parameters have found. */
  private copySome({ documents, recordKeys, doubts }: Slice, builder: RowsBuilder): Sliced<void> {
    const { query, given } = this;
    const filter = lazy(() => compileFilter(bind(query.logical.filter, this.parameters), query.queryContext));
    const doubtful = new Set(doubts);
    return forEachSliced(splitBatch({ bytes: documents, count: recordKeys.length }), (bytes, i) => {
      if (doubtful.has(i) && !filter().matches(once(() => decode(bytes, 0, filter().fields)))) return;
      if (given?.has(recordKeys[i])) return;
      given?.add(recordKeys[i]);
      builder.writer.raw(bytes);
      builder.count++;
      this.found++;
    });
  }
}
