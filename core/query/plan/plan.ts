// What the planner hands to a shard to run.
import type { KeyRange } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { IndexDefinition } from "../indexes/definition.ts";

/** An index as the planner sees it. */
export interface PlannedIndex {
  readonly definition: IndexDefinition;
  /** The paths, of key fields or their prefixes, at which any indexed document has ever had an array. */
  readonly arrayPaths: ReadonlySet<string>;
}

/** A walk over ranges of one index. */
export interface IndexScan {
  readonly index: PlannedIndex;
  /** Ascending and disjoint, in the index's own byte order. */
  readonly ranges: readonly KeyRange[];
  readonly reverse: boolean;
  /** The bounds for each field, as `explain` shows them. */
  describeBounds(): Doc;
}

export interface Plan {
  /** None is a collection scan. Several are a union, in which a record counts once. */
  readonly scans: readonly IndexScan[];
  /** Whether a collection scan runs backward. */
  readonly reverse: boolean;
  /** Whether the ranges hold only matches, so that the filter need not run. */
  readonly exact: boolean;
  /** Whether records arrive in the order that was asked for. */
  readonly sorted: boolean;
  /** Whether the one index has every field that the filter, the sort and the projection read. */
  readonly covered: boolean;
}
