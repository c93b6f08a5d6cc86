// A wildcard index: which paths it holds, its keys, and how it is read. It serves one path at a time, as if it were an
// index on the path's name and then on the path.

import { fail } from "../../base/errors.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import { BsonType, type Doc, isDoc, isNumeric, isTruthy, MIN_KEY, UNDEFINED, type Value } from "../../base/values.ts";
import { isPathWithin } from "../paths.ts";
import { type Access, type AccessRequest, accessesWithin, keyLayoutOf } from "../plan/access.ts";
import { startingWith } from "../plan/bounds.ts";
import { boundFields, type FieldBounds, isPositional, type KeyLayout } from "../plan/index-bounds.ts";
import { type Intervals, intersect, intervalsOfType, point } from "../plan/intervals.ts";
import type { PlannedIndex } from "../plan/plan.ts";
import {
  fieldOf,
  fieldsOf,
  type IndexDefinition,
  type IndexField,
  isWildcardPath,
  oncePerIndex,
  WILDCARD,
} from "./definition.ts";
import { encodeValue, type Row, rowsOf, tooManyKeysError } from "./rows.ts";

interface Wildcard {
  /** The wildcard's position among the fields. In a key it is two values: a path, ascending, and what is there. */
  readonly position: number;
  /** True if the index holds only `paths`, and false if it holds all but them. */
  readonly include: boolean;
  readonly paths: readonly string[];
  readonly includesId: boolean;
}

const PATH_FIELD = fieldOf("$_path");
const wildcardOf = oncePerIndex(({ fields, spec }) => readWildcard(fields, spec));

function holdsPath({ include, paths, includesId }: Wildcard, path: string): boolean {
  if (paths.some((listed) => isPathWithin(path, listed))) return include;
  return isPathWithin(path, "_id") ? includesId : !include;
}

function readWildcard(fields: readonly IndexField[], spec: Doc): Wildcard {
  const projection = spec.get("wildcardProjection") as Doc | undefined;
  const position = fields.findIndex(({ path }) => isWildcardPath(path));
  const root = fields[position].prefixes.at(-2);
  if (root !== undefined) return { position, include: true, paths: [root], includesId: false };
  const choices = new Map(projection ? flatten(projection, "") : []);
  const includesId = choices.get("_id") ?? false;
  choices.delete("_id");
  const paths = [...choices.keys()];
  const include = choices.get(paths[0]) ?? includesId;
  for (const [path, chosen] of choices) {
    if (chosen !== include)
      fail(include ? 31254 : 31253, `wildcardProjection mixes inclusion and exclusion at '${path}'`);
    if (paths.some((other) => other !== path && isPathWithin(path, other))) fail(31250, `Path collision at ${path}`);
  }
  return { position, include, paths, includesId };
}

function flatten(projection: Doc, prefix: string): [path: string, include: boolean][] {
  if (projection.size === 0) fail("FailedToParse", "wildcardProjection cannot be or hold an empty object");
  return [...projection].flatMap(([name, value]): [string, boolean][] => {
    const path = prefix + name;
    const isPlainName = name.split(".").every((part) => part !== "" && !part.startsWith("$"));
    if (isPlainName && isDoc(value)) return flatten(value, `${path}.`);
    if (isPlainName && (typeof value === "boolean" || isNumeric(value))) return [[path, isTruthy(value)]];
    return fail(51271, `wildcardProjection can only include or exclude fields, unlike '${path}'`);
  });
}

export function checkWildcardSpec(spec: Doc): void {
  if (isTruthy(spec.get("sparse")) || isTruthy(spec.get("unique")) || spec.has("expireAfterSeconds")) {
    fail("CannotCreateIndex", `Index '${spec.get("name")}': a wildcard index cannot be sparse, unique or TTL`);
  }
  const fields = fieldsOf(spec.get("key") as Doc);
  const projection = spec.has("wildcardProjection");
  const regular = fields.filter(({ path }) => !isWildcardPath(path));
  if (fields.length - regular.length > 1) fail(7246201, "An index can have only one wildcard field");
  const isWhole = fields.some(({ path }) => path === WILDCARD);
  if (projection && !isWhole) fail("FailedToParse", `wildcardProjection is only allowed with the key '${WILDCARD}'`);
  if (!projection && isWhole && regular.length > 0) {
    fail("CannotCreateIndex", `A compound index on '${WILDCARD}' needs a wildcardProjection`);
  }
  const wildcard = readWildcard(fields, spec);
  const overlap = regular.find(({ path }) => holdsPath(wildcard, path));
  if (overlap) {
    const code = !projection ? 7246204 : wildcard.include ? 7246208 : 7246209;
    fail(code, `The field '${overlap.path}' overlaps the wildcard of its index`);
  }
}

/** Returns what two wildcard indexes with one key pattern must share to hold the same keys. */
export function wildcardIdentity(definition: IndexDefinition): Value {
  const { include, includesId, paths } = wildcardOf(definition);
  return [include, includesId, paths.toSorted()];
}

/** What a row has at the wildcard's position. */
type Leaf = [path: Value, value: Value];

export function wildcardRows(
  definition: IndexDefinition,
  document: Doc,
  arrayPaths: Set<string>,
  maxBytes = Infinity,
): Row[] {
  const { fields } = definition;
  const wildcard = wildcardOf(definition);
  const [regular] = rowsOf(fields.toSpliced(wildcard.position, 1), document, arrayPaths);
  if (arrayPaths.size > 0) {
    fail(7246301, `The regular fields of a compound wildcard index cannot be arrays, but '${[...arrayPaths][0]}' is`);
  }
  const leaves = leavesOf(wildcard, document, arrayPaths, maxBytes);
  if (leaves.length > 1) arrayPaths.add(fields[wildcard.position].path);
  // The regular fields must find a document that has nothing for the wildcard.
  if (leaves.length === 0 && fields.length > 1) leaves.push([MIN_KEY, MIN_KEY]);
  return leaves.map((leaf) => regular.toSpliced(wildcard.position, 0, leaf));
}

function leavesOf(wildcard: Wildcard, document: Doc, arrayPaths: Set<string>, maxBytes: number): Leaf[] {
  const leaves: Leaf[] = [];
  let pathBytes = 0;
  const visitValue = (path: string, value: Value, isHeld: boolean): void => {
    const before = leaves.length;
    if (isDoc(value)) visitFields(value, `${path}.`);
    if (isHeld && leaves.length === before) leaves.push([path, isDoc(value) ? new Map() : value]);
  };
  const visitFields = (parent: Doc, prefix: string): void => {
    for (const [name, value] of parent) {
      const path = prefix + name;
      // Each field below a long name repeats it, so the paths alone can be far larger than the document.
      pathBytes += path.length;
      if (pathBytes > maxBytes) throw tooManyKeysError();
      const isHeld = holdsPath(wildcard, path);
      const leadsToHeld = wildcard.include && wildcard.paths.some((listed) => isPathWithin(listed, path));
      if (name.includes(".") || !(isHeld || leadsToHeld)) continue;
      if (Array.isArray(value)) {
        arrayPaths.add(path);
        for (const element of value.length > 0 ? value : [UNDEFINED]) visitValue(path, element, isHeld);
      } else {
        visitValue(path, value, isHeld);
      }
    }
  };
  visitFields(document, "");
  return leaves;
}

export function encodeLeaf(field: IndexField, leaf: Value, { collator }: IndexDefinition): Key | undefined {
  if (!isWildcardPath(field.path)) return undefined;
  const [path, value] = leaf as Leaf;
  return encodeKey(path) + encodeValue(field, value, collator);
}

export function describeLeaf(field: IndexField, leaf: Value): [string, Value][] | undefined {
  if (!isWildcardPath(field.path)) return undefined;
  const [path, value] = leaf as Leaf;
  return [
    [PATH_FIELD.path, path],
    [typeof path === "string" ? path : field.path, value],
  ];
}

export function wildcardAccesses(index: PlannedIndex, request: AccessRequest): Access[] {
  const wildcard = wildcardOf(index.definition);
  const paths = new Set(request.conjunction.predicates.map(({ path }) => path));
  const accesses = [...paths]
    .filter((path) => holdsPath(wildcard, path))
    .flatMap((path) => accessesFor(path, index, request));
  if (accesses.length > 0 || wildcard.position === 0) return accesses;
  // The fields before the wildcard are of use by themselves.
  const layout: KeyLayout = { ...keyLayoutOf(index, request.collator), sparse: true };
  const bounds = boundFields(layout, request.conjunction.predicates);
  return accessesWithin(index, layout, bounds.toSpliced(wildcard.position, 0, bounded(PATH_FIELD, undefined)), request);
}

function accessesFor(path: string, index: PlannedIndex, request: AccessRequest): Access[] {
  const { fields } = index.definition;
  const { position } = wildcardOf(index.definition);
  const field = fieldOf(path, fields[position].descending);
  const layout: KeyLayout = {
    ...keyLayoutOf(index, request.collator),
    sparse: true,
    fields: fields.with(position, field),
  };
  const bounds = boundFields(layout, request.conjunction.predicates);
  const { present, intervals } = bounds[position];
  // Nothing stands for a missing field.
  if (!present) return [];
  if (isPositional(field, index.arrayPaths)) {
    // Keys leave positions out of their paths, so only the top-level name is certain.
    return accessesBelow(field.parts[0]);
  }
  // An object has no key of its own: its fields have theirs.
  if (!intervals || intersect(intervals, intervalsOfType(BsonType.object)).length > 0) return accessesBelow(path);
  return accessesWithin(index, layout, bounds.toSpliced(position, 0, bounded(PATH_FIELD, [point(path)])), request);

  function accessesBelow(root: string): Access[] {
    const paths = bounded(PATH_FIELD, [point(root), startingWith(`${root}.`)]);
    const loose = bounds.toSpliced(position, 1, paths, bounded(field, undefined));
    return accessesWithin(index, layout, loose, request);
  }
}

function bounded(field: IndexField, intervals: Intervals | undefined): FieldBounds {
  return { field, intervals, settled: [], sources: [], present: false };
}

/** Returns the key pattern for the one path that is scanned. */
export function scannedWildcardPattern(definition: IndexDefinition, bounds: Doc): Doc {
  const directions = [...definition.keyPattern.values()].toSpliced(wildcardOf(definition).position, 0, 1);
  return new Map(Array.from(bounds.keys(), (path, i) => [path, directions[i]]));
}
