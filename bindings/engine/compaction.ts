// Gives a store's unused space back, a slice at a time; asm/compact.ts does the moving. Writes may go on meanwhile.
import { PAGE_BYTES } from "../../asm/shared.ts";
import type { EngineExports } from "./exports.ts";
import type { Store } from "./store.ts";
import type { TreeId } from "./view.ts";

/** It yields between slices, or yields a promise to wait for. */
type Slices = Generator<Promise<void> | undefined, void, unknown>;

const LEAVES_PER_SLICE = 32;
/** The pages that packing replaces are free only after a checkpoint, so this bounds how far the file grows first. */
const SLICES_PER_CHECKPOINT = 64;
/** Moving a leaf moves the nodes above it too, whose old places a later round can fill. */
const MOST_ROUNDS = 3;
/** Its slot, its key and its length. */
const BYTES_AROUND_RECORD = 16;

/** Packs the trees, moves the pages of all trees into the gaps, and cuts the files short. */
export function* compactStore(store: Store, trees: readonly TreeId[]): Slices {
  const { main } = store;
  let slices = 0;
  for (const tree of trees) {
    for (const _ of eachLeaf(store, tree, (exports) => exports.packLeaf(main.address, tree))) {
      yield ++slices % SLICES_PER_CHECKPOINT === 0 ? store.checkpoint() : undefined;
    }
  }
  const filePages = (): number => main.read((exports) => exports.filePages(main.address));
  yield store.checkpoint();
  for (let round = 0, before = Infinity; round < MOST_ROUNDS && filePages() < before; round++) {
    before = filePages();
    const limit = main.read((exports) => exports.livePages(main.address));
    for (let tree = 0; tree < main.read((exports) => exports.treeLimit(main.address)); tree++) {
      yield* eachLeaf(store, tree, (exports) => exports.moveLeaf(main.address, tree, limit));
    }
    yield store.checkpoint();
  }
  store.trimJournals();
}

function* eachLeaf(store: Store, tree: TreeId, visit: (exports: EngineExports) => number): Generator<undefined> {
  const { instance } = store.engine;
  let key: Buffer | undefined = Buffer.alloc(0);
  while (key && store.main.hasTree(tree)) {
    const snapshot = store.snapshot();
    try {
      for (let left = LEAVES_PER_SLICE; key && left > 0; left--) {
        instance.setInput(key);
        key = store.main.write(visit) ? instance.takeOutput() : undefined;
      }
    } finally {
      snapshot.release();
    }
    yield;
  }
}

/** What is free now, and what tighter leaves would save of a tree of records. */
export function estimateFreedBytes(store: Store, records: TreeId): number {
  const { main } = store;
  const { count, valueBytes, storageBytes } = main.stats(records);
  const liveBytes = main.read((exports) => exports.livePages(main.address)) * PAGE_BYTES;
  const slackBytes = storageBytes - valueBytes - count * BYTES_AROUND_RECORD - PAGE_BYTES;
  return Math.max(store.fileBytes() - liveBytes - PAGE_BYTES, 0) + Math.max(slackBytes, 0);
}
