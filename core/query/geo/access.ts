// Plans that read a `2d` or `2dsphere` index.
import { fail } from "../../base/errors.ts";
import { compareKeys, type Key, type KeyRange } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { isNear, type NearCondition } from "../filter/analysis.ts";
import type { Condition } from "../filter/condition.ts";
import type { IndexDefinition } from "../indexes/definition.ts";
import {
  type Access,
  type AccessRequest,
  BoundedScan,
  hintedIndex,
  holdsAllMatches,
  keyLayoutOf,
  naturalDirection,
  type SearchPlanner,
} from "../plan/access.ts";
import { boundFields, type FieldBounds, rangesOf } from "../plan/index-bounds.ts";
import type { Plan, PlannedIndex } from "../plan/plan.ts";
import { ancestorOf, type Cell, GEO_KINDS, rangeAt, rangeWithin } from "./grid.ts";
import { FINEST_SHAPE_LEVEL, isGeoField, surfaceOf } from "./index-kinds.ts";
import { evaluateNearSearch, type NearQuery } from "./near.ts";
import { NearSearch, type SearchSpace } from "./near-search.ts";
import type { Coverage } from "./region.ts";

/** How many cells cover a region, and how few may cover one of its parts. */
const CELLS_PER_REGION = 36;
const CELLS_PER_BOX = 4;
const MAX_RANGES = 20_000;

class GeoScan extends BoundedScan {
  constructor(
    index: PlannedIndex,
    ranges: readonly KeyRange[],
    bounds: readonly FieldBounds[],
    private readonly cells?: { readonly path: string; readonly ranges: readonly KeyRange[] },
  ) {
    super(index, ranges, false, bounds);
  }

  override describeBounds(): Doc {
    const described = super.describeBounds();
    const hex = (key: Key): string => Buffer.from(key, "latin1").toString("hex");
    const intervals = this.cells?.ranges.map(({ low, high }) => `[${hex(low)}, ${hex(high)})`);
    return this.cells && intervals ? described.set(this.cells.path, intervals) : described;
  }
}

/** Returns the bounds of the fields that are not locations. */
function boundsOf(index: PlannedIndex, { conjunction, collator }: AccessRequest): FieldBounds[] {
  const { definition } = index;
  const isPlain = (path: string): boolean => definition.keyPattern.get(path) !== definition.kind;
  return boundFields(
    keyLayoutOf(index, collator),
    conjunction.predicates.filter(({ path }) => isPlain(path)),
  );
}

function regionAt(path: string, { definition }: PlannedIndex, { conjunction }: AccessRequest): Coverage | undefined {
  for (const { path: tested, condition } of conjunction.predicates) {
    if (tested === path && condition.kind === "region" && condition.kinds.includes(definition.kind)) return condition;
  }
  return undefined;
}

/** As in MongoDB, an index is of no use unless the filter tests its first field. */
function isLeadTested({ definition }: PlannedIndex, { conjunction, hinted }: AccessRequest): boolean {
  return hinted || conjunction.predicates.some(({ path }) => path === definition.fields[0].path);
}

export function geoAccesses(index: PlannedIndex, request: AccessRequest): Access[] {
  const { definition } = index;
  if (!isLeadTested(index, request) || !holdsAllMatches(index, request)) return [];
  const regions = definition.fields.map(
    (field) => isGeoField(definition, field) && regionAt(field.path, index, request),
  );
  // The index lacks the documents that have no location.
  if (!request.hinted && !regions.some(Boolean)) return [];
  const position = definition.fields.findIndex((field) => isGeoField(definition, field));
  const bounds = boundsOf(index, request);
  const { ranges, depth, pointDepth } = rangesOf(bounds.slice(0, position));
  const access = { exact: false, sorted: !request.sort, selectivity: 2 * (depth + pointDepth) };
  const region = regions[position];
  const { path } = definition.fields[position];
  const cells = region && pointDepth === position ? rangesOfRegion(region, index, path) : undefined;
  if (!cells || (ranges.length > 1 && cells.length * ranges.length > MAX_RANGES)) {
    return [{ ...access, scan: new GeoScan(index, ranges, bounds) }];
  }
  const narrowed = ranges.flatMap(({ low: prefix }) =>
    cells.map(({ low, high }) => ({ low: prefix + low, high: prefix + high })),
  );
  const scan = new GeoScan(index, narrowed, bounds, { path, ranges: cells });
  return [{ ...access, scan, selectivity: access.selectivity + 3 }];
}

function rangesOfRegion({ boxes }: Coverage, { definition, arrayPaths }: PlannedIndex, path: string): KeyRange[] {
  const { grid, holdsShapes } = surfaceOf(definition);
  const most = Math.max(CELLS_PER_REGION / boxes.length, CELLS_PER_BOX);
  const cells = boxes.flatMap((box) => grid.cover(box, most));
  const ranges = cells.map((cell) => rangeWithin("", cell));
  const hasShapes = holdsShapes && arrayPaths.has(path);
  return disjoint(hasShapes ? [...ranges, ...rangesAbove(cells)] : ranges);
}

/** Returns the ranges of the cells' ancestors, at any of which a line or a polygon may be stored. */
function rangesAbove(cells: readonly Cell[]): Iterable<KeyRange> {
  const ranges = new Map<Key, KeyRange>();
  for (const cell of cells) {
    for (let level = Math.min(cell.level - 1, FINEST_SHAPE_LEVEL); level >= 0; level--) {
      const range = rangeAt("", ancestorOf(cell, level));
      if (ranges.has(range.low)) break;
      ranges.set(range.low, range);
    }
  }
  return ranges.values();
}

/** Drops each range that lies inside another. The ranges of cells never overlap in part. */
function disjoint(ranges: KeyRange[]): KeyRange[] {
  const kept: KeyRange[] = [];
  for (const range of ranges.sort((a, b) => compareKeys(a.low, b.low) || compareKeys(b.high, a.high))) {
    if (kept.length === 0 || range.low >= kept[kept.length - 1].high) kept.push(range);
  }
  return kept;
}

function countNears(condition: Condition): number {
  if ("children" in condition) return condition.children.reduce((count, child) => count + countNears(child), 0);
  return "child" in condition ? countNears(condition.child) : Number(isNear(condition));
}

/** Returns the filter's near operator, if it has one. It must hold for every match. */
export function nearIn({ conjunction: { conditions } }: AccessRequest): NearCondition | undefined {
  let count = 0;
  for (const condition of conditions) count += countNears(condition);
  if (count === 0) return undefined;
  if (count > 1) fail("BadValue", "Too many geoNear expressions");
  return conditions.find(isNear) ?? fail("BadValue", "geo $near must be a top-level expression");
}

function nearQueryOf(near: NearCondition, indexes: readonly PlannedIndex[], context: QueryContext): NearQuery {
  if (near.kind === "near") return near.query;
  return evaluateNearSearch(near, near.key ?? soleLocationPath(indexes.map(({ definition }) => definition)), context);
}

function soleLocationPath(indexes: readonly IndexDefinition[]): string {
  for (const kind of GEO_KINDS) {
    const [index, other] = indexes.filter((each) => each.kind === kind && !each.hidden);
    if (other) fail("IndexNotFound", `There is more than one ${kind} index: give $geoNear a 'key'`);
    for (const [path, value] of index?.keyPattern ?? []) if (value === kind) return path;
  }
  return fail("IndexNotFound", "$geoNear requires a 2d or 2dsphere index, but none were found");
}

export const planNear: SearchPlanner = ({ filter, hint, min, max }, request, indexes) => {
  const near = nearIn(request);
  if (!near) return undefined;
  if (naturalDirection(hint) !== 0 || request.sort?.fields[0].path === "$natural" || min?.size || max?.size) {
    fail("BadValue", "$near and $geoNear cannot be used with a $natural order, min or max");
  }
  const usable = request.hinted && hint !== undefined ? [hintedIndex(hint, indexes)] : indexes;
  return nearPlan(nearQueryOf(near, indexes, filter.context), request, usable);
};

/** Returns the search for the nearest records. `usable` are all the indexes, or the hinted one. */
function nearPlan(query: NearQuery, request: AccessRequest, usable: readonly PlannedIndex[]): Plan {
  const searches = usable
    .filter((index) => serves(index, query, request))
    .map((index) => ({ index, ...spaceOf(index, query.path, request) }));
  const { index, space, bounds } =
    searches.sort((a, b) => b.score - a.score).at(0) ??
    fail("NoQueryExecutionPlans", `unable to find index for $geoNear query on '${query.path}'`);
  if (query.unit === "plane" && !surfaceOf(index.definition).grid.holds(query.center)) {
    fail(16433, `The point to be near is outside the bounds of the index ${index.definition.name}`);
  }
  const [order, second] = request.sort?.fields ?? [];
  return {
    search: (reader) => new NearSearch(query, space, reader).steps(),
    searchStage: `GEO_NEAR_${index.definition.kind.toUpperCase()}`,
    scans: [new GeoScan(index, space.ranges, bounds)],
    reverse: false,
    exact: request.conjunction.conditions.length === 1,
    sorted: !order || (order.meta === "geoNearDistance" && !order.descending && !second),
    covered: false,
  };
}

function serves(index: PlannedIndex, { path, unit }: NearQuery, request: AccessRequest): boolean {
  const { kind, keyPattern, fields, hidden } = index.definition;
  if (hidden || !GEO_KINDS.includes(kind) || keyPattern.get(path) !== kind) return false;
  if (!surfaceOf(index.definition).units.includes(unit)) return false;
  return (fields[0].path === path || isLeadTested(index, request)) && holdsAllMatches(index, request);
}

function spaceOf(
  index: PlannedIndex,
  path: string,
  request: AccessRequest,
): { space: SearchSpace; bounds: FieldBounds[]; score: number } {
  const { definition, arrayPaths } = index;
  const position = definition.fields.findIndex((field) => field.path === path);
  const bounds = boundsOf(index, request);
  const before = rangesOf(bounds.slice(0, position));
  const after = rangesOf(bounds.slice(position + 1));
  const isPlaced = before.pointDepth === position;
  const allowsSuffix = (suffix: Key): boolean => after.ranges.some(({ low, high }) => suffix >= low && suffix < high);
  const space: SearchSpace = {
    definition,
    prefixes: isPlaced ? before.ranges.map(({ low }) => low) : undefined,
    ranges: before.ranges,
    allowsSuffix: after.depth > 0 ? allowsSuffix : undefined,
    hasShapes: surfaceOf(definition).holdsShapes && arrayPaths.has(path),
  };
  return { space, bounds, score: isPlaced ? 1 + 2 * position + after.depth : 0 };
}
