// Puts together the readers of a query: find, count and distinct.
import { decodeBatch } from "../../base/batch.ts";
import { decodeList, readInt32 } from "../../base/decode.ts";
import { type Doc, Undefined, type Value } from "../../base/values.ts";
import { DistinctValues } from "../../query/distinct.ts";
import { firstPart, splitPath, valuesAtPath } from "../../query/paths.ts";
import type { IndexScan } from "../../query/plan/plan.ts";
import { type Sliced, shouldPause } from "../../query/slicing.ts";
import type { Steps } from "../job.ts";
import { MergedReader } from "./merged-reader.ts";
import type { Query } from "./query.ts";
import { EMPTY_READER, PageReader, type SyncReader } from "./reader.ts";
import { RecheckingReader } from "./recheck.ts";
import { type ScanOptions, ScanReader } from "./scan-reader.ts";
import { SearchReader } from "./search-reader.ts";
import { Shaping, type ShapingOptions } from "./shaping.ts";
import { SortedReader } from "./sorted-reader.ts";

export interface ReadOptions extends ShapingOptions, Pick<ScanOptions, "revisits"> {
  readonly allowDiskUse?: boolean;
}

const DOUBTFUL_SLICE_DOCUMENTS = 1024;

/** The query's documents, sorted, skipped and limited. The query must be closed, directly or through the reader. */
export function openReader(query: Query, options: ReadOptions): SyncReader {
  if (!query.collection) return { ...EMPTY_READER, close: () => query.close() };
  const { search, sorted, strands } = query.plan;
  const { skip = 0, limit } = query.request;
  const shaping = new Shaping(query, options);
  const top = sorted || !limit ? undefined : skip + limit;
  const scanSkips = sorted && !search && !strands;
  const ahead = search ? new SearchReader(query, shaping, search, top) : strands && mergeOf(query, shaping, strands);
  let reader: SyncReader = ahead
    ? new RecheckingReader(query, ahead)
    : new ScanReader(query, shaping, { skip: scanSkips ? skip : 0, top, revisits: options.revisits });
  if (!sorted) reader = new SortedReader(reader, top, options.allowDiskUse ?? true);
  return limit || (skip && !scanSkips) ? new PageReader(reader, scanSkips ? 0 : skip, limit || Infinity) : reader;
}

function mergeOf(query: Query, shaping: Shaping, strands: readonly IndexScan[]): MergedReader {
  const readers = strands.map((scan) => new ScanReader(query, shaping, { plan: { ...query.plan, scans: [scan] } }));
  return new MergedReader(query, readers);
}

export function* countMatches(query: Query): Steps<number> {
  const { collection, plan, context, request } = query;
  const limit = request.limit || Infinity;
  if (!collection) return 0;
  if (plan.exact && plan.scans.length === 0 && !query.hidesOrphans) {
    return Math.min(context.dataset.view.stats(collection.records).count, limit);
  }
  let count = 0;
  if (plan.search && plan.exact && !query.hidesOrphans && limit === Infinity && !request.skip) {
    return yield* new SearchReader(query, new Shaping(query, {}), plan.search).count();
  }
  if (plan.search) {
    for (const reader = openReader(query, {}); !reader.isDone; yield) count += reader.read(Infinity).count;
    return count;
  }
  const scan = query.openScan({ kind: "count" });
  for (let most = Infinity; !scan.isDone && count < limit; yield) {
    const slice = query.runScan(scan, Math.min(limit - count, most));
    count += yield* query.countMatches(slice);
    most = slice.hasDoubts ? DOUBTFUL_SLICE_DOCUMENTS : Infinity;
  }
  return count;
}

/** In ascending order. */
export function* distinctValues(query: Query, path: string): Steps<Value[]> {
  const parts = splitPath(path);
  const only = new Set([firstPart(path)]);
  const values = new DistinctValues(query.queryContext.collator);
  function* addFrom(documents: Doc[]): Sliced<void> {
    for (const document of documents) yield* values.addAll(valuesAtPath(document, parts));
  }
  if (query.plan.search || !query.collection) {
    for (const reader = openReader(query, {}); !reader.isDone; yield)
      yield* addFrom(decodeBatch(reader.read(Infinity), only));
    return yield* values.ascending();
  }
  const scan = query.openScan({ kind: "groups", grouping: { keys: [{ operator: "path", path }], accumulators: [] } });
  for (; !scan.isDone; yield) {
    yield* addFrom(yield* query.settleDoubts(query.runScan(scan), only));
    if (!scan.isDone && !scan.isFull) continue;
    query.checkAlive();
    const groups = scan.drain().documents;
    for (let at = 0; at < groups.length; at += readInt32(groups, at)) {
      const [value] = decodeList(groups, at);
      if (Array.isArray(value)) yield* values.addAll(value);
      else if (!(value instanceof Undefined)) values.add(value);
      if (shouldPause()) yield;
    }
  }
  return yield* values.ascending();
}
