// What the planner is asked, and what it hands to a shard to run.

import type { IndexEntry, RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Collator } from "../../base/compare.ts";
import type { KeyRange } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { Metadata } from "../annotations.ts";
import type { Condition } from "../filter/condition.ts";
import type { Filter } from "../filter/filter.ts";
import type { IndexDefinition } from "../indexes/definition.ts";
import type { Projection } from "../projection/projection.ts";
import type { Sort } from "../sort.ts";

export interface PlannerQuery {
  readonly filter: Filter;
  readonly sort?: Sort;
  readonly projection?: Projection;
  readonly hint?: Doc | string;
  readonly min?: Doc;
  readonly max?: Doc;
  readonly collator?: Collator;
}

/** An index as the planner sees it. */
export interface PlannedIndex {
  readonly definition: IndexDefinition;
  /** The paths, of key fields or their prefixes, at which any indexed document has ever had an array. */
  readonly arrayPaths: ReadonlySet<string>;
}

/** A walk over ranges of one index. */
export interface IndexScan {
  readonly index: PlannedIndex;
  /** The ranges are ascending and disjoint, in the index's own byte order. */
  readonly ranges: readonly KeyRange[];
  readonly reverse: boolean;
  /** Returns the bounds for each field, as `explain` shows them. */
  describeBounds(): Doc;
  /** Returns the stages that `explain` shows in place of a plain index scan, given that scan's. */
  describeStages?(indexScan: Doc): Doc;
}

/** What a search may read of the index of its plan's first scan. The data may change between any two of its steps. */
export interface IndexReader {
  /** True if there has been a write since the search began. */
  readonly mayBeStale: boolean;
  /** Returns the range's entries in order, a few thousand at a time. `index` may be that of another scan. */
  entries(range: KeyRange, index?: PlannedIndex): Iterable<readonly IndexEntry[]>;
  /** Returns the record's document, or undefined if the record has been deleted. */
  document(recordKey: RecordKey, only?: ReadonlySet<string>): Doc | undefined;
}

export interface Hit {
  readonly recordKey: RecordKey;
  readonly metadata?: Metadata;
}

export interface Plan {
  /**
   * Finds the records in place of the scans' ranges, where an order or a score is needed that ranges cannot give. Each
   * step does a bounded piece of work, and may find nothing. A record comes once. The filter and the sort follow.
   */
  readonly search?: (reader: IndexReader) => Iterable<readonly Hit[]>;
  /** Returns true if the search would find the document, where the filter takes that for granted. */
  readonly finds?: (document: Doc) => boolean;
  /** What `explain` calls a search that fetches its own documents. */
  readonly searchStage?: string;
  /** The metadata that is the first field of the sort, if the search gives its hits in that order. */
  readonly leadsWith?: string;
  /** No scans mean a collection scan. Several are a union, in which a record counts once. */
  readonly scans: readonly IndexScan[];
  /** True if nothing can match, so that not even the collection is scanned. */
  readonly isEmpty?: boolean;
  /** True if a collection scan runs backward. */
  readonly reverse: boolean;
  /** True if the ranges hold only matches, so that the filter need not run. */
  readonly exact: boolean;
  /** True if records arrive in the order that was asked for. */
  readonly sorted: boolean;
  /** If set, the order comes from merging these, which share out the scans' ranges and are each in order. */
  readonly mergeInputs?: readonly IndexScan[];
  /** True if the one index has every field that the filter, the sort and the projection read. */
  readonly covered: boolean;
  /** Conditions of the filter that the one index's keys decide, so that a record that fails them need not be read. */
  readonly indexConditions?: readonly Condition[];
}
