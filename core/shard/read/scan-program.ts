// Lowers a plan to the program of an engine scan.
import type { ScanProgram, Segment, Sink } from "../../../bindings/engine/programs.ts";
import { type RecordKey, treeKeyAfter } from "../../../bindings/engine/record-key.ts";
import { AFTER } from "../../base/keys.ts";
import type { Condition } from "../../query/filter/condition.ts";
import type { IndexScan, Plan } from "../../query/plan/plan.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import { compilePredicate } from "./predicate.ts";

/** A plan as the engine follows it. In a generic one, the segments and the condition hold parameters. */
export interface AccessPath {
  readonly plan: Plan;
  readonly segments: readonly Segment[];
  readonly condition: Condition;
}

export interface ScanSettings {
  readonly isCollated: boolean;
  /** A collection scan starts after this record. */
  readonly after?: RecordKey;
  /** Whether the caller changes keys while it reads, so that a record could come again. */
  readonly revisits?: boolean;
}

/** The engine keeps the top documents of a sort if they are at most this many. */
export const MAX_ENGINE_TOP = 10_000;

export function accessPathOf(plan: Plan, condition: Condition): AccessPath {
  return { plan, segments: segmentsOf(plan.scans), condition };
}

export function segmentsOf(scans: readonly IndexScan[]): Segment[] {
  const segments: Segment[] = [];
  for (const { index, ranges, reverse } of scans) {
    const { tree, definition } = index as StoredIndex;
    for (const { low, high } of reverse ? ranges.toReversed() : ranges) {
      segments.push({ tree, unique: definition.unique, reverse, low, high });
    }
  }
  return segments;
}

export function scansCollection({ scans, isEmpty }: Plan): boolean {
  return scans.length === 0 && !isEmpty;
}

export function scanProgram(
  { records }: Collection,
  { plan, segments, condition }: AccessPath,
  sink: Sink,
  { isCollated, after, revisits }: ScanSettings,
): ScanProgram {
  const everyRecord = { tree: records, unique: false, reverse: plan.reverse, low: treeKeyAfter(after), high: AFTER };
  const givesDocuments = sink.kind === "documents" || sink.kind === "top";
  return {
    records,
    segments: scansCollection(plan) ? [everyRecord] : segments,
    distinct: plan.scans.length > 1 || plan.scans.some(({ index }) => revisits || index.arrayPaths.size > 0),
    covering: givesDocuments && plan.covered ? topLevelKeyFields(plan) : undefined,
    predicate: plan.exact ? undefined : compilePredicate(condition, isCollated),
    sink,
    indexCondition: indexConditionOf(plan, isCollated),
  };
}

function indexConditionOf(plan: Plan, isCollated: boolean): ScanProgram["indexCondition"] {
  const { indexConditions: children, covered } = plan;
  const fields = children && !covered ? topLevelKeyFields(plan) : undefined;
  return children && fields && { fields, test: compilePredicate({ kind: "and", children }, isCollated) };
}

/** The engine can make a document of an index entry only if no field of the key is nested. */
function topLevelKeyFields({ scans }: Plan): ScanProgram["covering"] {
  const { fields } = scans[0].index.definition;
  return fields.every(({ parts }) => parts.length === 1) ? fields : undefined;
}
