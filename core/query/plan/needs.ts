// What the reader of a query needs of its matches, where that is less than all of them whole. A plan may give more.
import type { SortOrder } from "../sort.ts";

export interface Needs {
  /** The reader looks only at the values of these paths: not at the order of their fields, nor at metadata. */
  readonly paths?: readonly string[];
  readonly ends?: GroupEnds;
  /** The reader's answer is the same in whatever order the matches come, apart from which of two equal values it shows. */
  readonly ignoresOrder?: boolean;
}

/**
 * The reader sorts the matches into groups with equal values at `keys`, and uses only those at the ends of each group.
 * Its answer is the same whichever others it is given too.
 */
export interface GroupEnds {
  readonly keys: readonly string[];
  /**
   * The order within a group. It is "query" for the order in which the query gives its matches, and undefined if any one
   * match stands for its group.
   */
  readonly order?: SortOrder | "query";
  readonly takesFirst: boolean;
  readonly takesLast: boolean;
  /** A match that is null or missing at one of these paths does not stand for its group. */
  readonly needingValues: readonly string[];
  /** True for `distinct`, which takes the elements of arrays and explicit nulls, and nothing from a missing field. */
  readonly listsValues?: boolean;
}

export const COUNTING: Needs = { paths: [], ignoresOrder: true };

export function needsOfDistinct(path: string): Needs {
  const paths = [path];
  const ends = { keys: paths, takesFirst: true, takesLast: false, needingValues: paths, listsValues: true };
  return { paths, ends, ignoresOrder: true };
}
