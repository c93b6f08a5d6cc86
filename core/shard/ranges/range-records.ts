// The records in a range of a shard key, found through its index or, if there is none, by a filtered collection scan.

import type { Sink } from "../../../bindings/engine/programs.ts";
import { compareRecordKeys, type PackedRecordKeys, packedRecordKeys } from "../../../bindings/engine/record-key.ts";
import { Scan } from "../../../bindings/engine/scan.ts";
import { ShardFilter } from "../../../bindings/engine/shard-filter.ts";
import { decode } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { ALL_KEYS, type KeyRange } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Steps } from "../job.ts";
import type { RangeRequest, SplitPointsRequest } from "../messages.ts";
import { ShardKey } from "../shard-key.ts";

/** Sorting this many ids takes a few milliseconds. */
const SORTED_IDS = 65_536;

export class Range {
  readonly key: ShardKey;
  readonly keys: KeyRange;

  constructor({ keyPattern, min, max }: Pick<RangeRequest, "keyPattern" | "min" | "max">) {
    this.key = new ShardKey(keyPattern);
    this.keys = this.key.rangeOf(min, max);
  }

  holds(document: Uint8Array): boolean {
    const key = this.key.keyOf(decode(document, 0, this.key.topLevelFields));
    return key >= this.keys.low && key < this.keys.high;
  }
}

export class RangeScan {
  readonly scan: Scan;
  readonly index: StoredIndex | undefined;

  constructor(
    private readonly dataset: Dataset,
    private readonly collection: Collection,
    { key, keys }: Pick<Range, "key" | "keys">,
    sink: Sink,
    measures = false,
  ) {
    const { view } = dataset;
    const { records } = collection;
    const index = collection.indexes.find(({ definition }) => key.isServedBy(definition.spec));
    const segment = index
      ? { tree: index.tree, unique: index.definition.unique, reverse: false, ...keys }
      : { tree: records, unique: false, reverse: false, ...ALL_KEYS };
    this.index = index;
    this.scan = new Scan(view, {
      records,
      segments: [segment],
      measures,
      distinct: Boolean(index?.arrayPaths.size),
      sink,
    });
    if (!index) this.scan.shardFilter = new ShardFilter(view.engine, key.fields, [keys.low, keys.high]);
  }

  run(maxMatches?: number, isSkipping?: boolean): ReturnType<Scan["run"]> {
    const { indexes } = this.dataset.current(this.collection);
    if (this.index && !indexes.some(({ runtime }) => runtime === this.index?.runtime)) {
      fail("QueryPlanKilled", `The index ${this.index.definition.name} was dropped`);
    }
    return this.scan.run(maxMatches, isSkipping);
  }

  /** Returns the next keys, or none at the end. They ascend, so that neighbours in the file are read together. */
  *nextRecordKeys(): Steps<PackedRecordKeys> {
    const { count: stored } = this.dataset.view.stats(this.dataset.current(this.collection).records);
    const room = packedRecordKeys(Math.min(stored + 1, SORTED_IDS));
    let count = 0;
    let isSorted = true;
    for (; !this.scan.isDone && count < room.length; yield) {
      for (const recordKey of this.run(room.length - count).recordKeys) {
        if (count > 0 && compareRecordKeys(recordKey, room[count - 1]) < 0) isSorted = false;
        room[count++] = recordKey;
      }
    }
    return isSorted ? room.subarray(0, count) : room.subarray(0, count).sort();
  }

  close(): void {
    this.scan.close();
    this.scan.shardFilter?.release();
  }
}

export function* measureRange(dataset: Dataset, request: RangeRequest): Steps<{ count: number; bytes: number }> {
  const collection = dataset.find(request.ns);
  return collection ? yield* measureRecords(dataset, collection, new Range(request), true) : { count: 0, bytes: 0 };
}

/** Counts the range's records, and with `measures` their bytes. An index can count without reading a document. */
export function* measureRecords(
  dataset: Dataset,
  collection: Collection,
  within: Pick<Range, "key" | "keys">,
  measures: boolean,
): Steps<{ count: number; bytes: number }> {
  const range = new RangeScan(dataset, collection, within, { kind: "count" }, measures);
  try {
    let count = 0;
    for (; !range.scan.isDone; yield) count += range.run().matches;
    return { count, bytes: range.scan.matchedBytes };
  } finally {
    range.close();
  }
}

export function* findSplitPoints(dataset: Dataset, request: SplitPointsRequest): Steps<Doc[]> {
  const collection = dataset.find(request.ns);
  if (!collection) return [];
  const range = new Range(request);
  const walk = new RangeScan(dataset, collection, range, { kind: "documents" });
  try {
    if (!walk.index) fail("IndexNotFound", `couldn't find index over splitting key ${formatValue(request.keyPattern)}`);
    const points: Doc[] = [];
    let lastKey: string | undefined;
    for (let toSkip = 0; !walk.scan.isDone && points.length < request.maxPoints; yield) {
      const slice = walk.run(toSkip || 1, toSkip > 0);
      if (toSkip > 0) toSkip -= slice.matches;
      if (slice.recordKeys.length === 0) continue;
      const bound = range.key.boundOf(decode(slice.documents, 0, range.key.topLevelFields));
      const key = range.key.keyOfBound(bound);
      if (key === lastKey) continue;
      if (lastKey !== undefined) points.push(bound);
      lastKey = key;
      toSkip = Math.max(request.everyDocuments - 1, 0);
    }
    return points;
  } finally {
    walk.close();
  }
}
