// Which paths a wildcard index holds.
import { fail } from "../../base/errors.ts";
import { type Doc, isDoc, isNumeric, isTruthy } from "../../base/values.ts";
import { type IndexField, isWildcardPath, WILDCARD } from "./key-pattern.ts";

export interface Wildcard {
  /** Its place among the index's fields. In a key it is two values: a path, ascending, and what is there. */
  readonly position: number;
  /** Whether the index holds only `paths`, or all but them. */
  readonly include: boolean;
  readonly paths: readonly string[];
  readonly includesId: boolean;
}

/** Whether `path` is `ancestor` or lies below it. */
export function isWithin(path: string, ancestor: string): boolean {
  return path.startsWith(ancestor) && (path.length === ancestor.length || path[ancestor.length] === ".");
}

export function holdsPath({ include, paths, includesId }: Wildcard, path: string): boolean {
  if (paths.some((listed) => isWithin(path, listed))) return include;
  return isWithin(path, "_id") ? includesId : !include;
}

export function readWildcard(fields: readonly IndexField[], projection: Doc | undefined): Wildcard {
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
    if (paths.some((other) => other !== path && isWithin(path, other))) fail(31250, `Path collision at ${path}`);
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

export function checkWildcard(fields: readonly IndexField[], projection: Doc | undefined): void {
  const regular = fields.filter(({ path }) => !isWildcardPath(path));
  if (fields.length - regular.length > 1) fail(7246201, "An index can have only one wildcard field");
  const isWhole = fields.some(({ path }) => path === WILDCARD);
  if (projection && !isWhole) fail("FailedToParse", `wildcardProjection is only allowed with the key '${WILDCARD}'`);
  if (!projection && isWhole && regular.length > 0) {
    fail("CannotCreateIndex", `A compound index on '${WILDCARD}' needs a wildcardProjection`);
  }
  const wildcard = readWildcard(fields, projection);
  const overlap = regular.find(({ path }) => holdsPath(wildcard, path));
  if (overlap) {
    const code = !projection ? 7246204 : wildcard.include ? 7246208 : 7246209;
    fail(code, `The field '${overlap.path}' overlaps the wildcard of its index`);
  }
}
