// The paths at which an index has met arrays. They are in the catalog, which is written anew for each new one. A
// wildcard index can meet any number, so past a limit it only remembers that an array may be anywhere. The planner is
// right with more paths than there are, though its bounds may be wider.
import { sum } from "../../base/sum.ts";

const MAX_PATHS = 1000;
const MAX_CHARACTERS = 128 * 1024;
/** No path has this character. */
const ANYWHERE = "\0";

class AllPaths extends Set<string> {
  override has(): boolean {
    return true;
  }
}

const ALL_PATHS: ReadonlySet<string> = new AllPaths([ANYWHERE]);

/** Takes paths that a document has, or that the result of an earlier call listed. */
export function arrayPathsOf(paths: readonly string[]): ReadonlySet<string> {
  const distinct = new Set(paths);
  const isMany = distinct.size > MAX_PATHS || sum(Array.from(distinct, ({ length }) => length)) > MAX_CHARACTERS;
  return isMany || distinct.has(ANYWHERE) ? ALL_PATHS : distinct;
}
