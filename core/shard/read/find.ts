// Puts together the readers of a query: find, count and distinct.
import { collate } from "../../base/compare.ts";
import { decode, decodeValue, readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import { BsonType, MAX_DOCUMENT_BYTES, Undefined, type Value } from "../../base/values.ts";
import { firstPart, splitPath, valuesAtPath } from "../../query/paths.ts";
import type { Steps } from "../job.ts";
import { MergedReader } from "./merged-reader.ts";
import type { Query } from "./query.ts";
import { EMPTY_READER, PageReader, type SyncReader } from "./reader.ts";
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
  let reader: SyncReader = search
    ? new SearchReader(query, shaping, search, top)
    : strands
      ? new MergedReader(
          strands.map((scan) => new ScanReader(query, shaping, { plan: { ...query.plan, scans: [scan] } })),
        )
      : new ScanReader(query, shaping, { skip: scanSkips ? skip : 0, top, revisits: options.revisits });
  if (!sorted) reader = new SortedReader(reader, top, options.allowDiskUse ?? true);
  return limit || (skip && !scanSkips) ? new PageReader(reader, scanSkips ? 0 : skip, limit || Infinity) : reader;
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
    count += query.countMatches(slice);
    most = slice.hasDoubts ? DOUBTFUL_SLICE_DOCUMENTS : Infinity;
  }
  return count;
}

/** In ascending order. */
export function* distinctValues(query: Query, path: string): Steps<Value[]> {
  const { collator } = query.queryContext;
  const parts = splitPath(path);
  const byKey = new Map<Key, Value>();
  let keyBytes = 0;
  const add = (value: Value): void => {
    const key = encodeKey(collate(value, collator));
    if (byKey.has(key)) return;
    byKey.set(key, value);
    keyBytes += key.length;
    if (keyBytes > 4 * MAX_DOCUMENT_BYTES) fail(17217, "distinct too big, 16mb cap");
  };
  const only = new Set([firstPart(path)]);
  if (query.plan.search || !query.collection) {
    for (const reader = openReader(query, {}); !reader.isDone; yield) {
      const { bytes } = reader.read(Infinity);
      for (let at = 0; at < bytes.length; at += readInt32(bytes, at))
        valuesAtPath(decode(bytes, at, only), parts).forEach(add);
    }
  } else {
    const scan = query.openScan({ kind: "groups", grouping: { keys: [{ operator: "path", path }], accumulators: [] } });
    for (; !scan.isDone; yield) {
      for (const document of query.settleDoubts(query.runScan(scan), only)) valuesAtPath(document, parts).forEach(add);
      if (!scan.isDone && !scan.isFull) continue;
      const groups = scan.drain().documents;
      for (let at = 0; at < groups.length; at += readInt32(groups, at)) {
        const [value] = decodeValue(groups, BsonType.array, at) as Value[];
        if (!(value instanceof Undefined)) (Array.isArray(value) ? value : [value]).forEach(add);
      }
    }
  }
  return [...byKey.keys()].sort().map((key) => byKey.get(key) as Value);
}
