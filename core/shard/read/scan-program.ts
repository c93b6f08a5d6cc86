// Lowers a plan to the program of an engine scan.

import type { KeyFields, Segment } from "../../../bindings/engine/index-programs.ts";
import type { ScanProgram, Sink, Test } from "../../../bindings/engine/programs.ts";
import { type RecordKey, treeKeyAfter } from "../../../bindings/engine/record-key.ts";
import type { Collator } from "../../base/compare.ts";
import { AFTER } from "../../base/keys.ts";
import { BsonType } from "../../base/values.ts";
import type { Condition } from "../../query/filter/condition.ts";
import type { Covering, IndexScan, Plan } from "../../query/plan/plan.ts";
import type { Collection, StoredIndex } from "../data/collection.ts";
import { compilePredicate } from "./predicate.ts";

/** A plan as the engine follows it. In a generic one, the segments and the condition hold parameters. */
export interface AccessPath {
  readonly plan: Plan;
  readonly segments: readonly Segment[];
  /** Whether there is a segment for each parameter of a list. */
  readonly isListed?: boolean;
  readonly condition: Condition;
}

export interface ScanSettings {
  readonly collator: Collator | undefined;
  /** A collection scan starts after this record. */
  readonly after?: RecordKey;
  /** Whether the caller changes keys while it reads, so that a record could come again. */
  readonly revisits?: boolean;
  readonly allowsAnyOrder?: boolean;
}

/** The engine keeps the top documents of a sort if they are at most this many. */
export const MAX_ENGINE_TOP = 10_000;

/** A sample remembers the keys that it has tried, and this bounds them. A larger one is left to the `$sample` stage. */
export const MAX_SAMPLE_KEYS = 1 << 18;

export function accessPathOf(plan: Plan, condition: Condition): AccessPath {
  return { plan, segments: segmentsOf(plan.scans), condition };
}

export function segmentsOf(scans: readonly IndexScan[]): Segment[] {
  const segments: Segment[] = [];
  for (const { index, ranges, fieldRanges, reverse } of scans) {
    const { tree, definition } = index as StoredIndex;
    const { unique } = definition;
    if (fieldRanges && ranges.length > 0) {
      const fieldBounds = fieldRanges.map((field) =>
        reverse ? { ...field, ranges: field.ranges.toReversed() } : field,
      );
      segments.push({ tree, unique, reverse, fieldBounds, low: ranges[0].low, high: ranges[ranges.length - 1].high });
      continue;
    }
    for (const { low, high } of reverse ? ranges.toReversed() : ranges)
      segments.push({ tree, unique, reverse, low, high });
  }
  return segments;
}

export function scansCollection({ scans, isEmpty }: Plan): boolean {
  return scans.length === 0 && !isEmpty;
}

export function scanProgram(
  { records }: Collection,
  { plan, segments, isListed, condition }: AccessPath,
  sink: Sink,
  { collator, after, revisits, allowsAnyOrder }: ScanSettings,
): ScanProgram {
  const everyRecord = { tree: records, unique: false, reverse: plan.reverse, low: treeKeyAfter(after), high: AFTER };
  return {
    records,
    segments: scansCollection(plan) ? [everyRecord] : segments,
    isListed,
    distinct: plan.scans.length > 1 || plan.scans.some(({ index }) => revisits || index.arrayPaths.size > 0),
    covering: plan.covered && keyFieldsOf(plan, plan.covered),
    predicate: plan.exact ? undefined : compilePredicate(condition, collator),
    sink,
    indexCondition: indexConditionOf(plan, collator),
    distinctScan: distinctScanOf(plan),
    allowsAnyOrder: allowsAnyOrder || hasNoTies(sink),
  };
}

function hasNoTies(sink: Sink): boolean {
  return sink.kind === "top" && sink.sort.some(({ operand }) => operand.path === "_id");
}

function keyFieldsOf({ scans }: Plan, { paths, takesMissingAsNull }: Covering): KeyFields {
  return { fields: scans[0].index.definition.fields, paths, takesMissingAsNull };
}

function indexConditionOf(plan: Plan, collator: Collator | undefined): ScanProgram["indexCondition"] {
  if (!plan.indexConditions) return undefined;
  const { conditions: children, paths } = plan.indexConditions;
  const test = compilePredicate({ kind: "and", children }, collator);
  return { fields: keyFieldsOf(plan, { paths, takesMissingAsNull: true }), test };
}

function distinctScanOf({ scans, distinctScan }: Plan): ScanProgram["distinctScan"] {
  if (!distinctScan) return undefined;
  const { width, takesLast, needingValues, takesNull } = distinctScan;
  const nullTest: Test | undefined = takesNull
    ? { kind: "types", path: needingValues[0], types: [BsonType.null] }
    : undefined;
  return { fields: scans[0].index.definition.fields, width, takesLast, needingValues, nullTest };
}
