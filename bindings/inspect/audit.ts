// Checks every page that a store's trees reach, and that each page of its file is reached once or is free.
import type { TreeId } from "../engine/view.ts";
import type { Image } from "./image.ts";
import { TreeWalk } from "./tree-walk.ts";

export interface Audit {
  readonly byTree: ReadonlyMap<TreeId, readonly string[]>;
  /** These problems belong to no one tree. */
  readonly problems: readonly string[];
  readonly pages: number;
}

const MOST_NAMED = 8;

export function auditPages(image: Image): Audit {
  const { trees, livePages } = image.manifest;
  const reader = image.reader(true);
  const unreached = new Set(livePages);
  const reached = new Set<number>();
  const [shared, free]: number[][] = [[], []];
  const byTree = new Map<TreeId, string[]>();
  let isWhole = true;
  for (const summary of trees.values()) {
    const walk = new TreeWalk(reader);
    for (const _ of walk.entries(summary.root));
    for (const number of walk.pages) {
      if (reached.has(number)) shared.push(number);
      else if (!unreached.delete(number)) free.push(number);
      reached.add(number);
    }
    byTree.set(summary.id, walk.problems(summary));
    isWhole &&= walk.gaps.length === 0;
  }
  const problems = [
    ...describe(shared, "reached more than once"),
    ...describe(free, "in use, but listed as free"),
    // What lies below a damaged page is bound to be out of reach.
    ...describe(isWhole ? [...unreached] : [], "neither in use nor free"),
  ];
  return { byTree, problems, pages: livePages.length };
}

function describe(pages: readonly number[], state: string): string[] {
  if (pages.length === 0) return [];
  const rest = pages.length > MOST_NAMED ? ` and ${pages.length - MOST_NAMED} more` : "";
  return [`these pages are ${state}: ${pages.slice(0, MOST_NAMED).join(", ")}${rest}`];
}
