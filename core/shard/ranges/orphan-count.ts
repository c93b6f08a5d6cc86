// Counts the documents that a member stores but does not own.
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Steps } from "../job.ts";
import type { Owned } from "./ownership.ts";
import type { RangeDeleter } from "./range-deleter.ts";
import { measureRecords, Range } from "./range-records.ts";

/**
 * On a primary they are those of its range deletions. The ranges whose counts are not known
 * are counted in a snapshot, so that the answer fits the collection's count at the time of the call.
 */
export function* countAwaitingDeletion(
  dataset: Dataset,
  collection: Collection,
  owned: Owned | undefined,
  { tasks }: RangeDeleter,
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
export function* countUnowned(dataset: Dataset, collection: Collection, owned: Owned | undefined): Steps<number> {
  if (!owned) return 0;
  let total = 0;
  for (const keys of owned.gaps())
    total += (yield* measureRecords(dataset, collection, { key: owned.key, keys }, false)).count;
  return total;
}
