// Makes a generic plan: one that is right for all values of a query's parameters, so that a request need not be planned.
//
// The planner only ever sees values. Its plan is generic if each bound of each index field comes from one comparison,
// whose parameter can take the value's place. One field may have a list instead, with a segment for each parameter.
// Where the values themselves shaped the plan, as when a range happens to be empty or a list repeats a value, there is
// no generic plan this time, and a later request tries again.
import type { KeyTemplate, RangeTemplate, Segment } from "../../../bindings/engine/index-programs.ts";
import { AFTER, ALL_KEYS } from "../../base/keys.ts";
import { Parameter, type Value } from "../../base/values.ts";
import { isPlainComparison } from "../../query/expression/analysis.ts";
import { type Condition, isDocumentCondition } from "../../query/filter/condition.ts";
import { ALWAYS, allOf } from "../../query/filter/logic.ts";
import type { IndexField } from "../../query/indexes/definition.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import { BoundedScan } from "../../query/plan/access.ts";
import { type FieldBounds, isConstant } from "../../query/plan/index-bounds.ts";
import { isPoint, rangeOf } from "../../query/plan/intervals.ts";
import type { IndexScan, Plan } from "../../query/plan/plan.ts";
import { bind, holdsParameters } from "../../query/prepared/parameters.ts";
import type { StoredIndex } from "../data/collection.ts";
import { type AccessPath, segmentsOf } from "./scan-program.ts";

export interface GenericPlan extends AccessPath {
  /** Which of a request's parameters the engine is given, in its own order. */
  readonly parameterIndexes: readonly number[];
  /** Whether it reads one key of a unique index. */
  readonly findsOne: boolean;
}

type Comparison = Extract<Condition, { kind: "compare" }>;
/** Returns the clause of the template that a clause of the request's filter was made from. */
type TemplateFinder = (clause: Condition) => Condition | undefined;

/** A list of parameters that alone bounds a field of a plan's one index. */
interface BoundingList {
  readonly bounds: FieldBounds;
  readonly parameters: readonly Parameter[];
}

/** The engine tries a list of parameters one by one on every document, but searches a list of values by halves. */
const MAX_LISTED_PARAMETERS = 8;
/** A list that bounds the scan is tried only on the documents that it has found. */
const MAX_BOUNDING_PARAMETERS = 32;

/** `plan` was made for `bound`, which is `template` with the values of one request. */
export function genericPlanOf(plan: Plan, template: Condition, bound: Condition): GenericPlan | undefined {
  // A scan of the whole collection tests so many documents that it pays to plan even a short list with its values.
  const mostListed = plan.scans.length === 0 ? 1 : MAX_LISTED_PARAMETERS;
  if (plan.search || plan.mergeInputs || !hasSameClauses(bound, template)) return undefined;
  const parameterIndexes = parametersIn(template);
  const renumbered: Value[] = [];
  for (const [position, index] of parameterIndexes.entries()) renumbered[index] = new Parameter(position);
  const condition = bind(template, renumbered);
  const templates = pairUp(bound, condition, new Map());
  const templateOf: TemplateFinder = (clause) => templates.get(clause);
  const list = plan.scans.length === 1 ? boundingListOf(plan.scans[0], templateOf) : undefined;
  const listed = list && templateOf(list.bounds.sources[0]);
  const tested = listed && list.bounds.settled.length > 0 ? withoutClause(condition, listed) : condition;
  if (needsOwnPlan(tested, (clause) => (clause === listed ? MAX_BOUNDING_PARAMETERS : mostListed))) return undefined;
  const segments = list
    ? list.parameters.map((item) => genericSegments(plan.scans[0], templateOf, { bounds: list.bounds, item }))
    : plan.scans.map((scan) => genericSegments(scan, templateOf));
  if (!segments.every((each) => each !== undefined)) return undefined;
  // The first request's values are not kept, so that nothing can use them by mistake.
  const scans = plan.scans.map(({ index, reverse }) => new BoundedScan(index, [], reverse, []));
  const indexConditions = plan.indexConditions && {
    ...plan.indexConditions,
    conditions: plan.indexConditions.conditions.flatMap((clause) => templateOf(clause) ?? []),
  };
  const findsOne = plan.scans.length === 1 && readsOneKey(plan.scans[0]);
  return {
    plan: { ...plan, scans, indexConditions },
    segments: segments.flat(),
    isListed: list !== undefined,
    condition: tested,
    parameterIndexes,
    findsOne,
  };
}

function boundingListOf(scan: IndexScan, templateOf: TemplateFinder): BoundingList | undefined {
  if (!(scan instanceof BoundedScan) || scan.fieldRanges) return undefined;
  for (const bounds of scan.bounds) {
    const list = bounds.sources.length === 1 ? templateOf(bounds.sources[0]) : undefined;
    if (list?.kind === "in" && list.patterns.length === 0 && holdsParameters(list.values)) {
      const parameters = list.values.filter((value) => value instanceof Parameter);
      const counts = [list.values.length, bounds.intervals?.length, scan.ranges.length];
      return counts.every((count) => count === parameters.length) ? { bounds, parameters } : undefined;
    }
    // The ranges do not narrow the fields after one that has several values.
    if (!isConstant(bounds)) break;
  }
  return undefined;
}

/** Leaves out a clause that every match must meet, and that the scan's bounds have seen to. */
function withoutClause(condition: Condition, clause: Condition): Condition {
  if (condition === clause) return ALWAYS;
  return condition.kind === "and" ? allOf(condition.children.map((child) => withoutClause(child, clause))) : condition;
}

function needsOwnPlan(condition: Condition, mostListed: (list: Condition) => number): boolean {
  if (condition.kind === "in")
    return condition.values.length > mostListed(condition) && holdsParameters(condition.values);
  if (condition.kind === "expr") return !isPlainComparison(condition.expression);
  return isDocumentCondition(condition) || childrenOf(condition).some((child) => needsOwnPlan(child, mostListed));
}

function readsOneKey(scan: IndexScan): boolean {
  const bounds = scan instanceof BoundedScan && scan.index.definition.unique ? scan.bounds : undefined;
  return bounds?.every(({ intervals }) => intervals?.length === 1 && isPoint(intervals[0])) === true;
}

function childrenOf(condition: Condition): readonly Condition[] {
  return "children" in condition ? condition.children : "child" in condition ? [condition.child] : [];
}

function parametersIn(condition: Condition): number[] {
  const values = condition.kind === "compare" ? [condition.value] : condition.kind === "in" ? condition.values : [];
  const own = values.flatMap((value) => (value instanceof Parameter ? value.index : []));
  return [...own, ...childrenOf(condition).flatMap(parametersIn)];
}

/** A filter with `$expr` is simplified for its request, which may leave it with other clauses than its template. */
function hasSameClauses(bound: Condition, template: Condition): boolean {
  const [clauses, templates] = [childrenOf(bound), childrenOf(template)];
  if (bound.kind !== template.kind || clauses.length !== templates.length) return false;
  return clauses.every((clause, at) => hasSameClauses(clause, templates[at]));
}

function pairUp(bound: Condition, template: Condition, pairs: Map<Condition, Condition>): Map<Condition, Condition> {
  const templates = childrenOf(template);
  for (const [at, child] of childrenOf(bound).entries()) pairUp(child, templates[at], pairs);
  return pairs.set(bound, template);
}

/** With `chosen`, it is the segment for one item of a list. */
function genericSegments(
  scan: IndexScan,
  templateOf: TemplateFinder,
  chosen?: { readonly bounds: FieldBounds; readonly item: Parameter },
): Segment[] | undefined {
  const { tree, definition } = scan.index as StoredIndex;
  if (!(scan instanceof BoundedScan) || !INDEX_KINDS[definition.kind].hasPlainKeys || definition.partial)
    return undefined;
  const fields: (RangeTemplate | "unbounded" | "fixed")[] = [];
  for (const bounds of scan.bounds) {
    if (bounds === chosen?.bounds) {
      fields.push(pointTemplate(keyPartOf(chosen.item, bounds.field)));
      continue;
    }
    const sources = bounds.sources.map(templateOf);
    if (!sources.every((source) => source !== undefined)) return undefined;
    const isFixed = sources.every((source) => parametersIn(source).length === 0);
    const range = !bounds.intervals ? "unbounded" : isFixed ? "fixed" : fieldTemplate(bounds, sources);
    if (!range) return undefined;
    fields.push(range);
  }
  if (fields.every((field) => typeof field === "string")) return segmentsOf([scan]);
  const ranges = fields.map((field, at) => (field === "fixed" ? fixedTemplate(scan.bounds[at]) : field));
  if (!ranges.every((range) => range !== undefined)) return undefined;
  const fieldBounds = scan.fieldRanges?.map(({ descending }, at) => {
    const range = ranges[at];
    return { descending, ranges: [range === "unbounded" ? ALL_KEYS : range] };
  });
  return [{ tree, unique: definition.unique, reverse: scan.reverse, fieldBounds, ...joinFields(ranges) }];
}

/** A single value has only a prefix, so that the next field can narrow it. Any other range has none. */
function pointTemplate(part: KeyTemplate[number]): RangeTemplate {
  return { prefix: [part], low: [], high: [AFTER] };
}

function fixedTemplate({ field, intervals = [] }: FieldBounds): RangeTemplate | undefined {
  if (intervals.length !== 1) return undefined;
  const { low, high } = rangeOf("", intervals[0], field.descending);
  return isPoint(intervals[0]) ? pointTemplate(low) : { prefix: [], low: [low], high: [high] };
}

function fieldTemplate(
  { field, intervals = [] }: FieldBounds,
  sources: readonly Condition[],
): RangeTemplate | undefined {
  const comparisons = sources.filter(isParameterized);
  if (comparisons.length < sources.length || intervals.length !== 1) return undefined;
  const { descending } = field;
  const keyOf = ({ value }: Comparison): KeyTemplate[number] => keyPartOf(value as Parameter, field);
  if (comparisons.length === 1 && comparisons[0].operator === "$eq") return pointTemplate(keyOf(comparisons[0]));
  const lower = comparisons.find(({ operator }) => operator === "$gt" || operator === "$gte");
  const upper = comparisons.find(({ operator }) => operator === "$lt" || operator === "$lte");
  if (isPoint(intervals[0]) || comparisons.some((each) => each !== lower && each !== upper)) return undefined;
  // An end that no comparison gives is that of the parameter's type, which is the same for every request.
  const fixed = rangeOf("", intervals[0], descending);
  const [first, last] = descending ? [upper, lower] : [lower, upper];
  const isInclusive = ({ operator }: Comparison): boolean => operator === "$gte" || operator === "$lte";
  return {
    prefix: [],
    low: first ? [keyOf(first), isInclusive(first) ? "" : AFTER] : [fixed.low],
    high: last ? [keyOf(last), isInclusive(last) ? AFTER : ""] : [fixed.high],
  };
}

function keyPartOf({ index }: Parameter, { descending, hashed }: IndexField): KeyTemplate[number] {
  return { parameter: index, form: hashed ? "hashed" : descending ? "descending" : "ascending" };
}

function isParameterized(condition: Condition): condition is Comparison {
  return condition.kind === "compare" && condition.value instanceof Parameter;
}

/** Follows `rangesOf`: the leading fields' single values, and then the next field's range. */
function joinFields(fields: readonly (RangeTemplate | "unbounded")[]): RangeTemplate {
  const prefix: KeyTemplate[number][] = [];
  for (const field of fields) {
    if (field === "unbounded") break;
    if (field.prefix.length === 0) return { ...field, prefix };
    prefix.push(...field.prefix);
  }
  return { prefix, low: [], high: [AFTER] };
}
