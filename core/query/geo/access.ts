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
  isSettled,
  keyLayoutOf,
  naturalDirection,
  type SearchPlanner,
} from "../plan/access.ts";
import { boundedWidth, boundFields, type FieldBounds, fieldRangesOf, rangesOf } from "../plan/index-bounds.ts";
import type { Plan, PlannedIndex } from "../plan/plan.ts";
import { ancestorOf, type Cell, GEO_KINDS, rangeAt, rangeWithin } from "./grid.ts";
import { FINEST_SHAPE_LEVEL, isGeoField, surfaceOf } from "./index-kinds.ts";
import { evaluateNearSearch, type NearQuery } from "./near.ts";
import { NearSearch, type SearchSpace } from "./near-search.ts";
import type { Coverage } from "./region.ts";

/** How many cells cover a region, and how few may cover one of its parts. */
const CELLS_PER_REGION = 36;
const CELLS_PER_BOX = 4;

class GeoScan extends BoundedScan {
  /** `searchedField` is the position of a location, and `cells` the ranges that it is narrowed to, if any. */
  constructor(
    index: PlannedIndex,
    bounds: readonly FieldBounds[],
    readonly searchedField: number,
    private readonly cells?: readonly KeyRange[],
  ) {
    const fields = fieldRangesOf(bounds, Math.max(boundedWidth(bounds), searchedField + 1));
    if (cells) fields[searchedField] = { descending: false, ranges: cells };
    super(index, rangesOf(bounds.slice(0, searchedField)).ranges, false, bounds, fields);
  }

  override describeBounds(): Doc {
    const described = super.describeBounds();
    const hex = (key: Key): string => Buffer.from(key, "latin1").toString("hex");
    const intervals = this.cells?.map(({ low, high }) => `[${hex(low)}, ${hex(high)})`);
    return intervals ? described.set(this.bounds[this.searchedField].field.path, intervals) : described;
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
  const { depth, pointDepth } = rangesOf(bounds.slice(0, position));
  const region = regions[position];
  const cells = region ? rangesOfRegion(region, index, definition.fields[position].path) : undefined;
  const selectivity = 2 * (depth + pointDepth) + (cells && pointDepth === position ? 3 : 0);
  return [{ scan: new GeoScan(index, bounds, position, cells), exact: false, sorted: !request.sort, selectivity }];
}

function rangesOfRegion({ boxes }: Coverage, { definition, arrayPaths }: PlannedIndex, path: string): KeyRange[] {
  const { grid, holdsShapes } = surfaceOf(definition);
  const most = Math.max(CELLS_PER_REGION / boxes.length, CELLS_PER_BOX);
  const cells = boxes.flatMap((box) => grid.cover(box, most));
  const ranges = cells.map((cell) => rangeWithin(cell));
  const hasShapes = holdsShapes && arrayPaths.has(path);
  return disjoint(hasShapes ? [...ranges, ...rangesAbove(cells)] : ranges);
}

/** Returns the ranges of the cells' ancestors, at any of which a line or a polygon may be stored. */
function rangesAbove(cells: readonly Cell[]): Iterable<KeyRange> {
  const ranges = new Map<Key, KeyRange>();
  for (const cell of cells) {
    for (let level = Math.min(cell.level - 1, FINEST_SHAPE_LEVEL); level >= 0; level--) {
      const range = rangeAt(ancestorOf(cell, level));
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
    .map((index) => nearScanOf(index, query.path, request));
  const { scan } =
    searches.sort((a, b) => b.score - a.score).at(0) ??
    fail("NoQueryExecutionPlans", `unable to find index for $geoNear query on '${query.path}'`);
  const { index, bounds } = scan;
  if (query.unit === "plane" && !surfaceOf(index.definition).grid.holds(query.center)) {
    fail(16433, `The point to be near is outside the bounds of the index ${index.definition.name}`);
  }
  const [order, second] = request.sort?.fields ?? [];
  const conditions = request.conjunction.conditions.filter((each) => !isNear(each) && !isSettled(each, bounds));
  const space: SearchSpace = {
    definition: index.definition,
    hasShapes: surfaceOf(index.definition).holdsShapes && index.arrayPaths.has(query.path),
  };
  return {
    search: (reader) => new NearSearch(query, space, reader).steps(),
    entryFilter: { conditions, isWhole: true },
    searchStage: `GEO_NEAR_${index.definition.kind.toUpperCase()}`,
    scans: [scan],
    reverse: false,
    exact: conditions.length === 0,
    sorted: !order || (order.meta === "geoNearDistance" && !order.descending && !second),
  };
}

function serves(index: PlannedIndex, { path, unit }: NearQuery, request: AccessRequest): boolean {
  const { kind, keyPattern, fields, hidden } = index.definition;
  if (hidden || !GEO_KINDS.includes(kind) || keyPattern.get(path) !== kind) return false;
  if (!surfaceOf(index.definition).units.includes(unit)) return false;
  return (fields[0].path === path || isLeadTested(index, request)) && holdsAllMatches(index, request);
}

/** Returns the scan that a search at this path would narrow down, and a score that is higher for a narrower one. */
function nearScanOf(index: PlannedIndex, path: string, request: AccessRequest): { scan: GeoScan; score: number } {
  const position = index.definition.fields.findIndex((field) => field.path === path);
  const bounds = boundsOf(index, request);
  const isPlaced = rangesOf(bounds.slice(0, position)).pointDepth === position;
  const score = isPlaced ? 1 + 2 * position + rangesOf(bounds.slice(position + 1)).depth : 0;
  return { scan: new GeoScan(index, bounds, position), score };
}
