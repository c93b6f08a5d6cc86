// Looks for a manifest when no header leads to one. Those of earlier checkpoints may lie in free pages, and nothing
// dates them, so the one that has seen the most records, and whose trees are still there, is taken.
import { isDamage } from "../engine/storage-error.ts";
import { CHAIN_DATA_OFFSET, type Manifest, type PageReader, readTrees, type TreeSummary } from "./pages.ts";

type Trees = ReadonlyMap<number, TreeSummary>;

/** The rebuilt manifest calls every page live, so that no document is passed over. */
export function findManifest(reader: PageReader, pageCount: number): Manifest {
  const livePages = Array.from({ length: Math.max(pageCount - 1, 0) }, (_, i) => i + 1);
  let best: Trees = new Map();
  for (const number of livePages) {
    const trees = treesIn(reader, number);
    if (trees && progressOf(trees) > progressOf(best)) best = trees;
  }
  return { trees: best, livePages, ownPages: [] };
}

function treesIn(reader: PageReader, number: number): Trees | undefined {
  try {
    const trees = readTrees(reader.page(number).subarray(CHAIN_DATA_OFFSET));
    const catalog = trees?.get(0);
    if (!trees || !catalog || catalog.root.number === 0) return undefined;
    for (const { root } of trees.values()) if (root.number !== 0) reader.follow(root);
    return trees;
  } catch (error) {
    if (isDamage(error)) return undefined;
    throw error;
  }
}

function progressOf(trees: Trees): number {
  return [...trees.values()].reduce((sum, { lastRecordId }) => sum + 1 + lastRecordId, 0);
}
