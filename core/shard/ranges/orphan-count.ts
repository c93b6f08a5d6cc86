// Counts the documents that a member stores but does not own.
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Steps } from "../job.ts";
import type { Owned } from "./ownership.ts";
import type { RangeDeleter } from "./range-deleter.ts";
import { measureRecords, Range } from "./range-records.ts";

/**
 * On a primary they are those of its range deletions. A range that is waiting does not change, so it is counted once.
 * The others are counted in a snapshot, so that the answer fits the collection's count at the time of the call.
 */
export function* countAwaitingDeletion(
  dataset: Dataset,
  collection: Collection,
  owned: Owned | undefined,
  deleter: RangeDeleter,
): Steps<number> {
  let total = 0;
  const uncounted = deleter.tasks.list({ ns: collection.ns }).filter((task) => {
    const cleanup = deleter.cleanupOf(task);
    if (cleanup?.orphanCount === undefined || cleanup.job) return !(task.pending && owned?.hasBound(task.min));
    total += cleanup.orphanCount;
    return false;
  });
  if (uncounted.length === 0) return total;
  const cleanups = uncounted.map((task) => deleter.cleanupOf(task));
  const snapshot = dataset.snapshot();
  try {
    for (const [at, task] of uncounted.entries()) {
      const { count } = yield* measureRecords(snapshot, collection, new Range(task), false);
      if (cleanups[at]) cleanups[at].orphanCount = count;
      total += count;
    }
    return total;
  } finally {
    snapshot.release();
  }
}

/** Counts in every range that the shard does not own, for a member whose range deletions may not name all orphans. */
export function* countUnowned(dataset: Dataset, collection: Collection, owned: Owned | undefined): Steps<number> {
  if (!owned) return 0;
  let total = 0;
  for (const keys of owned.gaps())
    total += (yield* measureRecords(dataset, collection, { key: owned.key, keys }, false)).count;
  return total;
}
