// The ranges that await deletion on a member. They are the documents of its `config.rangeDeletions`, and are kept
// decoded, since a shard that is being drained has one for each chunk that it gave away in the last hour.
import { AFTER, type KeyRange } from "../../base/keys.ts";
import { type Binary, type DateTime, type Doc, MinKey } from "../../base/values.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { SystemCollection } from "../data/documents.ts";
import type { Steps } from "../job.ts";
import type { DeletionFilter, RangeDeletion } from "../messages.ts";
import { ShardKey } from "../shard-key.ts";
import type { OwnedRanges } from "./ownership.ts";
import { measureRecords, Range } from "./range-records.ts";

export const RANGE_DELETIONS_NS = "config.rangeDeletions";

export interface RangeTask extends RangeDeletion {
  /** The name is the task's id in a form that can key a map. */
  readonly name: string;
  readonly keys: KeyRange;
  readonly pending: boolean;
  /** The task ceased to be pending at this time. */
  readonly readyMs: number;
  /** An immediate task does not wait for `orphanCleanupDelaySecs`. */
  readonly immediate: boolean;
}

export function nameOf(id: Binary): string {
  return id.toString("hex");
}

export function readTask(stored: Doc): RangeTask {
  const id = stored.get("_id") as Binary;
  const range = stored.get("range") as Doc;
  const bounds = {
    keyPattern: stored.get("keyPattern") as Doc,
    min: range.get("min") as Doc,
    max: range.get("max") as Doc,
  };
  return {
    id,
    name: nameOf(id),
    ns: stored.get("nss") as string,
    donor: stored.get("donorShardId") as string,
    ...bounds,
    keys: comparableKeys(bounds),
    pending: stored.get("pending") === true,
    readyMs: (stored.get("readyAt") as DateTime | undefined)?.ms ?? 0,
    immediate: stored.get("whenToClean") === "now",
  };
}

/** Refining a key pads its bounds with MinKey. Without that padding, ranges from before and after can be compared. */
function comparableKeys({ keyPattern, min, max }: NonNullable<DeletionFilter["overlapping"]>): KeyRange {
  const key = new ShardKey(keyPattern);
  const unpadded = (bound: Doc): string => {
    const fields = [...bound];
    return key.keyOfBound(
      new Map(fields.slice(0, fields.findLastIndex(([, value]) => !(value instanceof MinKey)) + 1)),
    );
  };
  const { high } = key.rangeOf(min, max);
  return { low: unpadded(min), high: high === AFTER ? AFTER : unpadded(max) };
}

/** A collection's tasks. The range of one that is waiting does not change, so its orphans are counted only once. */
class Group {
  readonly tasks = new Set<RangeTask>();
  readonly uncounted = new Set<RangeTask>();
  /** The sum of `counts`. */
  counted = 0;
  private readonly counts = new Map<RangeTask, number>();
  private readonly begun = new WeakSet<RangeTask>();

  add(task: RangeTask): void {
    this.tasks.add(task);
    this.uncounted.add(task);
  }

  delete(task: RangeTask): void {
    this.noteBegun(task);
    this.tasks.delete(task);
    this.uncounted.delete(task);
  }

  noteCount(task: RangeTask, count: number): void {
    if (task.pending || this.begun.has(task) || !this.uncounted.delete(task)) return;
    this.counts.set(task, count);
    this.counted += count;
  }

  noteBegun(task: RangeTask): void {
    this.begun.add(task);
    this.counted -= this.counts.get(task) ?? 0;
    if (this.counts.delete(task)) this.uncounted.add(task);
  }
}

export class RangeTasks {
  private readonly stored: SystemCollection;
  private readonly byName = new Map<string, RangeTask>();
  private readonly byNs = new Map<string, Group>();
  /** The state of the collection that the maps show. Replication changes it behind their back. */
  private runtime: object | undefined;
  private writes = 0;

  constructor(private readonly dataset: Dataset) {
    this.stored = new SystemCollection(dataset, RANGE_DELETIONS_NS);
  }

  hasAnyFor(ns: string): boolean {
    return this.groupOf(ns) !== undefined;
  }

  groupOf(ns: string): Group | undefined {
    this.refresh();
    return this.byNs.get(ns);
  }

  /** Forgets the task's count of orphans. Call this before each change to the task's range. */
  noteDeleting({ ns, name }: RangeTask): void {
    const group = this.groupOf(ns);
    const current = this.byName.get(name);
    if (current) group?.noteBegun(current);
  }

  /** Another member may delete orphans from now on, which this one would not notice. */
  forgetCounts(): void {
    this.writes = -1;
  }

  get(id: Binary): RangeTask | undefined {
    this.refresh();
    return this.byName.get(nameOf(id));
  }

  list({ ns, pending, overlapping }: DeletionFilter = {}): RangeTask[] {
    this.refresh();
    const range = overlapping && comparableKeys(overlapping);
    const listed: RangeTask[] = [];
    for (const task of ns === undefined ? this.byName.values() : (this.byNs.get(ns)?.tasks ?? [])) {
      if (pending !== undefined && task.pending !== pending) continue;
      if (!range || (task.keys.low < range.high && range.low < task.keys.high)) listed.push(task);
    }
    return listed;
  }

  put(stored: Doc): RangeTask {
    const task = readTask(stored);
    this.refresh();
    this.stored.put(stored);
    this.unindex(task.name);
    this.index(task);
    this.markCurrent();
    return task;
  }

  /** Stores the task again, after `change` has edited its document. */
  update({ id }: RangeTask, change: (stored: Doc) => unknown): RangeTask {
    const stored = this.stored.get(id) as Doc;
    change(stored);
    return this.put(stored);
  }

  delete(id: Binary): void {
    this.refresh();
    this.stored.delete(id);
    this.unindex(nameOf(id));
    this.markCurrent();
  }

  private refresh(): void {
    const runtime = this.dataset.find(RANGE_DELETIONS_NS)?.runtime;
    if (runtime === this.runtime && (runtime?.writes ?? 0) === this.writes) return;
    this.byName.clear();
    this.byNs.clear();
    for (const stored of this.stored.all()) this.index(readTask(stored));
    this.markCurrent();
  }

  private markCurrent(): void {
    const runtime = this.dataset.find(RANGE_DELETIONS_NS)?.runtime;
    this.runtime = runtime;
    this.writes = runtime?.writes ?? 0;
  }

  private index(task: RangeTask): void {
    this.byName.set(task.name, task);
    const group = this.byNs.get(task.ns) ?? new Group();
    group.add(task);
    this.byNs.set(task.ns, group);
  }

  private unindex(name: string): void {
    const task = this.byName.get(name);
    if (!task) return;
    this.byName.delete(name);
    const group = this.byNs.get(task.ns);
    group?.delete(task);
    if (group?.tasks.size === 0) this.byNs.delete(task.ns);
  }
}

/**
 * Counts the orphans on a primary, which are those of its range deletions. Ranges whose counts are not known are
 * counted in a snapshot, so that the result fits the collection's count at the time of the call.
 */
export function* countAwaitingDeletion(
  dataset: Dataset,
  collection: Collection,
  owned: OwnedRanges | undefined,
  tasks: RangeTasks,
): Steps<number> {
  const group = tasks.groupOf(collection.ns);
  if (!group) return 0;
  let total = group.counted;
  const uncounted = [...group.uncounted].filter(({ pending, min }) => !(pending && owned?.hasBound(min)));
  if (uncounted.length === 0) return total;
  const snapshot = dataset.snapshot();
  try {
    for (const task of uncounted) {
      const { count } = yield* measureRecords(snapshot, collection, new Range(task), false);
      group.noteCount(task, count);
      total += count;
    }
    return total;
  } finally {
    snapshot.release();
  }
}

/** Counts in every range that the shard does not own, for a member whose range deletions may not name all orphans. */
export function* countUnowned(dataset: Dataset, collection: Collection, owned: OwnedRanges | undefined): Steps<number> {
  if (!owned) return 0;
  let total = 0;
  for (const keys of owned.gaps())
    total += (yield* measureRecords(dataset, collection, { key: owned.key, keys }, false)).count;
  return total;
}
