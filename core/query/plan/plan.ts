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
import type { Sliced } from "../slicing.ts";
import type { Sort } from "../sort.ts";
import type { Needs } from "./needs.ts";

export interface PlannerQuery {
  readonly filter: Filter;
  readonly sort?: Sort;
  readonly projection?: Projection;
  readonly hint?: Doc | string;
  readonly min?: Doc;
  readonly max?: Doc;
  readonly collator?: Collator;
  readonly needs?: Needs;
}

/** An index as the planner sees it. */
export interface PlannedIndex {
  readonly definition: IndexDefinition;
  /** The paths, of key fields or their prefixes, at which any indexed document has ever had an array. */
  readonly arrayPaths: ReadonlySet<string>;
}

/** The parts that one field may have in a key. The ranges are ascending and disjoint, in the index's own byte order. */
export interface FieldRanges {
  readonly descending: boolean;
  readonly ranges: readonly KeyRange[];
}

/** A walk over ranges of one index. */
export interface IndexScan {
  readonly index: PlannedIndex;
  /** The ranges are ascending and disjoint, in the index's own byte order. */
  readonly ranges: readonly KeyRange[];
  /** If set, this is a skip scan. Of the ranges' keys it reads only those whose leading fields are each within these. */
  readonly fieldRanges?: readonly FieldRanges[];
  /** The position of the field that a search narrows down, which is the first by default. `fieldRanges` must reach it. */
  readonly searchedField?: number;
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
  /** The keys that the search has been given so far, and those that were passed over on the way. */
  readonly keysExamined: number;
  /**
   * Returns the scan's entries whose searched field is in the range, a few thousand at a time. Their keys start at that
   * field. One range of a scan is read at a time. `scan` may be another of the plan's.
   */
  entries(range: KeyRange, scan?: IndexScan): Iterable<readonly IndexEntry[]>;
  /** Returns the records that some of the plan's scans reach, a few thousand at a time, and maybe more than once. */
  recordKeysIn(scans: readonly IndexScan[]): Iterable<readonly RecordKey[]>;
  /** Returns whether the range has more entries than this, whatever their later fields and their records. */
  hasMoreThan(count: number, range: KeyRange): Sliced<boolean>;
  /** Returns the record's document, or undefined if the record has been deleted. */
  document(recordKey: RecordKey, only?: ReadonlySet<string>): Doc | undefined;
}

export interface Hit {
  readonly recordKey: RecordKey;
  readonly metadata?: Metadata;
}

/** Says that the query reads only these paths of its matches, and that the keys of the plan's one index have them. */
export interface Covering {
  readonly paths: readonly string[];
  /** A covered projection shows a missing field as null, as in MongoDB. Otherwise a null key has its record read. */
  readonly takesMissingAsNull: boolean;
}

/** Conditions of the filter that the one index's keys decide, so that a record that fails them need not be read. */
export interface IndexConditions {
  readonly conditions: readonly Condition[];
  readonly paths: readonly string[];
}

/** Says that of each group of entries that agree in their first `width` fields, only the first match is needed. */
export interface DistinctScan {
  readonly width: number;
  /** True if the last match is needed too. */
  readonly takesLast: boolean;
  /** A match whose key is null or undefined at one of these paths stands for no match that has a value there. */
  readonly needingValues: readonly string[];
  /** True if it does after all when the document has a null there, and does not just lack the field. */
  readonly takesNull: boolean;
}

export interface Plan {
  /**
   * Finds the records in place of the scans' ranges, where an order or a score is needed that ranges cannot give. Each
   * step does a bounded piece of work, and may find nothing. A record comes once. The filter and the sort follow.
   */
  readonly search?: (reader: IndexReader) => Iterable<readonly Hit[]>;
  /** A search is not given the entries whose records fail these. `isWhole` says that no other condition is left to test. */
  readonly entryFilter?: { readonly conditions: readonly Condition[]; readonly isWhole: boolean };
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
  /** True if the scans find only matches, so that the filter need not run. */
  readonly exact: boolean;
  /** True if records arrive in the order that was asked for. */
  readonly sorted: boolean;
  /** If set, the order comes from merging these, which share out the scans' ranges and are each in order. */
  readonly mergeInputs?: readonly IndexScan[];
  readonly covered?: Covering;
  readonly indexConditions?: IndexConditions;
  readonly distinctScan?: DistinctScan;
}
