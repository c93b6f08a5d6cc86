// Puts together the operators of a query: find, count and distinct.

import { decodeValue, readInt32 } from "../../base/decode.ts";
import type { Doc, Value } from "../../base/values.ts";
import { DistinctValues } from "../../query/distinct.ts";
import { firstPart, splitPath, valuesAtPath } from "../../query/paths.ts";
import type { IndexScan } from "../../query/plan/plan.ts";
import { ListSource, MergeSource, PageSource, readNow } from "../../query/rows/operators.ts";
import { NO_ROWS, type RowSource } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import type { Steps } from "../job.ts";
import type { Query, ScanOptions } from "./query.ts";
import { RecheckSource } from "./recheck.ts";
import { SampleSource } from "./sample-source.ts";
import { ScanSource } from "./scan-source.ts";
import { SearchSource } from "./search-source.ts";
import { Shaping, type ShapingOptions } from "./shaping.ts";
import { SortSource } from "./sort-source.ts";

export interface ReadOptions extends ShapingOptions, Pick<ScanOptions, "revisits"> {
  readonly allowDiskUse?: boolean;
}

const DOUBTFUL_SLICE_DOCUMENTS = 1024;
/** A group of `distinct` is `{ _id: { "": value } }`. The value's type is this far into it, or zero if it is missing. */
const GROUPED_TYPE_OFFSET = 13;

/** Returns the query's documents, sorted, skipped and limited. They can be read with `readNow`. */
export function openRows(query: Query, options: ReadOptions): RowSource {
  if (!query.collection) return new ListSource(NO_ROWS);
  const { sample } = query.logical;
  return sample
    ? new SampleSource(query, sample, () => openMatches(query, { paths: [] }))
    : openMatches(query, options);
}

function openMatches(query: Query, options: ReadOptions): RowSource {
  const { search, sorted, mergeInputs } = query.plan;
  const { skip = 0, limit } = query.logical;
  const shaping = new Shaping(query, options);
  const top = sorted || !limit ? undefined : skip + limit;
  const scanSkips = sorted && !search && !mergeInputs;
  const ahead = search
    ? new SearchSource(query, shaping, search, top)
    : mergeInputs && mergeOf(query, shaping, mergeInputs);
  let source: RowSource = ahead
    ? new RecheckSource(query, ahead)
    : new ScanSource(query, shaping, { skip: scanSkips ? skip : 0, top, revisits: options.revisits });
  if (!sorted) {
    const { allowDiskUse = true, withSortKeys: givesKeys } = options;
    source = new SortSource(source, { disk: query.context.member.disk, allowDiskUse, limit: top, givesKeys }, skip);
  }
  const toSkip = scanSkips || !sorted ? 0 : skip;
  return limit || toSkip ? new PageSource(source, toSkip, limit || Infinity) : source;
}

function mergeOf(query: Query, shaping: Shaping, mergeInputs: readonly IndexScan[]): MergeSource {
  const sources = mergeInputs.map((scan) => new ScanSource(query, shaping, { plan: { ...query.plan, scans: [scan] } }));
  return new MergeSource(sources, () => query.writeCount);
}

export function* countMatches(query: Query): Sliced<number> {
  const { collection, plan, context, logical } = query;
  const limit = logical.limit || Infinity;
  if (!collection) return 0;
  if (plan.exact && plan.scans.length === 0 && !query.hidesOrphans) {
    return Math.min(context.dataset.view.stats(collection.records).count, limit);
  }
  let count = 0;
  if (plan.search && plan.exact && !query.hidesOrphans && limit === Infinity && !logical.skip) {
    return yield* new SearchSource(query, new Shaping(query, {}), plan.search).count();
  }
  if (plan.search) {
    for (const source = openRows(query, {}); !source.isDone; yield) count += readNow(source, Infinity).count;
    return count;
  }
  const scan = query.openScan({ kind: "count" });
  for (let most = Infinity; !scan.isDone && count < limit; yield) {
    const slice = query.runScan(scan, Math.min(limit - count, most));
    count += yield* query.countMatches(slice);
    most = slice.doubts.length > 0 ? DOUBTFUL_SLICE_DOCUMENTS : Infinity;
  }
  return count;
}

/** In ascending order. */
export function* distinctValues(query: Query, path: string): Steps<Value[]> {
  const parts = splitPath(path);
  const only = new Set([firstPart(path)]);
  const values = new DistinctValues(query.prepared.collator);
  function* addFrom(documents: Doc[]): Sliced<void> {
    for (const document of documents) yield* values.addAll(valuesAtPath(document, parts));
  }
  if (query.plan.search || !query.collection) {
    for (const source = openRows(query, {}); !source.isDone; yield)
      yield* addFrom(readNow(source, Infinity).documents(only));
    return yield* values.ascending();
  }
  const keys = [{ operator: "path" as const, path }];
  const grouping = { keys, names: [""], takesMissingAsNull: false, accumulators: [] };
  const scan = query.openScan({ kind: "groups", grouping });
  for (; !scan.isDone; yield) {
    yield* addFrom((yield* query.settleDoubts(query.runScan(scan))).documents(only));
    for (let hasMore = scan.isDone || scan.isFull; hasMore; hasMore = scan.hasMoreGroups) {
      query.checkAlive();
      yield* values.addAll(groupedValues(scan.takeGroups(false).documents));
      if (scan.hasMoreGroups) yield;
    }
  }
  return yield* values.ascending();
}

/** Returns the values of the groups, with the elements of an array in its place. */
function groupedValues(groups: Buffer): Value[] {
  const values: Value[] = [];
  for (let at = 0; at < groups.length; at += readInt32(groups, at)) {
    const type = groups[at + GROUPED_TYPE_OFFSET];
    if (type === 0) continue;
    const value = decodeValue(groups, type, at + GROUPED_TYPE_OFFSET + 2);
    if (!Array.isArray(value)) values.push(value);
    else for (const element of value) values.push(element);
  }
  return values;
}
