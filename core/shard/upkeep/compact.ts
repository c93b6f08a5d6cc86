// `compact`, which packs a collection's trees and gives free space back to the file system.
import { compactStore, estimateFreedBytes } from "../../../bindings/engine/compaction.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Steps } from "../job.ts";
import type { Envelope } from "../messages.ts";

export interface CompactRequest extends Envelope {
  readonly dryRun?: boolean;
}

/** A store's collections share its files, so the free space of all of them is given back. */
export function* compactCollection(dataset: Dataset, { ns, dryRun }: CompactRequest): Steps<number | undefined> {
  const { store } = dataset;
  const collection = dataset.find(ns);
  if (!collection) return undefined;
  if (dryRun) return estimateFreedBytes(store, collection.records);
  const before = store.fileBytes();
  yield* compactStore(store, [collection.records, ...collection.indexes.map(({ tree }) => tree)]);
  return Math.max(before - store.fileBytes(), 0);
}
