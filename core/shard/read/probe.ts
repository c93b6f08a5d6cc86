// Serves a join's probe: one generic plan, which the engine runs for each of many sets of parameters.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Scan, Slice } from "../../../bindings/engine/scan.ts";
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import type { Value } from "../../base/values.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { compileFilter, type Filter } from "../../query/filter/filter.ts";
import { allOf } from "../../query/filter/logic.ts";
import { isCollatable } from "../../query/plan/bounds.ts";
import type { Plan } from "../../query/plan/plan.ts";
import { conjunctsOf } from "../../query/plan/predicates.ts";
import { holdsParameters } from "../../query/prepared/parameters.ts";
import type { LogicalQuery } from "../../query/query.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { EncodedRows, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { forEachSliced, once, type Sliced } from "../../query/slicing.ts";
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
  // A scan that may meet a record twice tries it only once, so its bounds alone must tell which set the record is of.
  const findsAll = (generic: GenericPlan): boolean =>
    soughtCount(generic) >= (isMultikey(generic.plan) || generic.segments.length > 1 ? width : 1);
  return (top && open(top, findsTop)) || open(request.query, findsAll);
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
  /** The doubtful documents that it has given. The engine could not tell which set they belong to. */
  private given: Set<RecordKey> | undefined;
  private fixedFilter: Filter | undefined;

  constructor(
    private readonly query: Query,
    { paths, width, values }: ProbeOptions,
  ) {
    super();
    const { parameterIndexes } = query.prepared.genericPlan() as GenericPlan;
    const indexes: number[] = [];
    for (let at = width; at < values.length; at += width)
      for (const index of parameterIndexes) indexes.push(at + index);
    this.scan = query.openScan({ kind: "documents", projection: paths && { include: true, paths, trims: true } });
    this.scan.addSets(encodeParameters(indexes, values), parameterIndexes.length);
  }

  close(): void {
    this.query.close();
  }

  protected read(): Rows | Sliced<Rows> {
    const { query, scan } = this;
    // Since the plan was made, its index may have become multikey.
    const slice = query.runScan(scan, query.checkAlive() === query.collection ? query.logical.limit : undefined);
    this.isExhausted = scan.isDone;
    return slice.doubts.length > 0 ? this.settled(slice) : new EncodedRows(slice.documents, slice.matches);
  }

  /** Leaves out the doubtful documents that fail the rest of the filter. The join itself compares their keys. */
  private *settled({ documents, recordKeys, doubts }: Slice): Sliced<Rows> {
    const { logical, queryContext } = this.query;
    const isFixed = (condition: Condition): boolean => !holdsParameters(condition);
    this.fixedFilter ??= compileFilter(allOf(conjunctsOf(logical.filter).filter(isFixed)), queryContext);
    this.given ??= new Set();
    const { fixedFilter: filter, given } = this;
    const doubtful = new Set(doubts);
    const kept = new RowsBuilder();
    yield* forEachSliced(splitBatch({ bytes: documents, count: recordKeys.length }), (bytes, i) => {
      if (doubtful.has(i)) {
        if (given.has(recordKeys[i]) || !filter.matches(once(() => decode(bytes, 0, filter.fields)))) return;
        given.add(recordKeys[i]);
      }
      kept.writer.raw(bytes);
      kept.endRow(undefined, undefined);
    });
    return kept.finish();
  }
}
