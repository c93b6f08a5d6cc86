// A wildcard index serves one path at a time, as if it were an index on the path's name and then on the path.
import { BsonType } from "../../base/values.ts";
import { fieldOf, type IndexField } from "../indexes/key-pattern.ts";
import { holdsPath, type Wildcard } from "../indexes/wildcard.ts";
import { type Access, accessesWithin, type Demand, layoutOf } from "./access.ts";
import { startingWith } from "./bounds.ts";
import { boundFields, type FieldBounds, isPositional, type KeyLayout } from "./index-bounds.ts";
import { type Intervals, intersect, point } from "./intervals.ts";
import type { PlannedIndex } from "./plan.ts";
import { intervalsOfType } from "./type-intervals.ts";

const PATH_FIELD = fieldOf("$_path");

export function wildcardAccesses(index: PlannedIndex, demand: Demand): Access[] {
  const wildcard = index.definition.wildcard as Wildcard;
  const paths = new Set(demand.conjunction.predicates.map(({ path }) => path));
  const accesses = [...paths]
    .filter((path) => holdsPath(wildcard, path))
    .flatMap((path) => accessesFor(path, index, demand));
  if (accesses.length > 0 || wildcard.position === 0) return accesses;
  // The fields before the wildcard are of use by themselves.
  const layout = layoutOf(index, demand.collator);
  const bounds = boundFields(layout, demand.conjunction.predicates);
  return accessesWithin(index, layout, bounds.toSpliced(wildcard.position, 0, bounded(PATH_FIELD, undefined)), demand);
}

function accessesFor(path: string, index: PlannedIndex, demand: Demand): Access[] {
  const { fields, wildcard } = index.definition;
  const { position } = wildcard as Wildcard;
  const field = fieldOf(path, fields[position].descending);
  const layout: KeyLayout = { ...layoutOf(index, demand.collator), fields: fields.with(position, field) };
  const bounds = boundFields(layout, demand.conjunction.predicates);
  const { present, intervals } = bounds[position];
  // Nothing stands for a missing field.
  if (!present) return [];
  if (isPositional(field, index.arrayPaths)) {
    // Keys leave positions out of their paths, so only the top-level name is certain.
    return accessesBelow(field.parts[0]);
  }
  // An object has no key of its own: its fields have theirs.
  if (!intervals || intersect(intervals, intervalsOfType(BsonType.object)).length > 0) return accessesBelow(path);
  return accessesWithin(index, layout, bounds.toSpliced(position, 0, bounded(PATH_FIELD, [point(path)])), demand);

  function accessesBelow(root: string): Access[] {
    const paths = bounded(PATH_FIELD, [point(root), startingWith(`${root}.`)]);
    const loose = bounds.toSpliced(position, 1, paths, bounded(field, undefined));
    return accessesWithin(index, layout, loose, demand);
  }
}

function bounded(field: IndexField, intervals: Intervals | undefined): FieldBounds {
  return { field, intervals, settled: [], present: false };
}
