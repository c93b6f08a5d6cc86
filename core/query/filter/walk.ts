// How a filter's dotted path reaches values: through documents, into every element of an array, and by position.
// The document may be raw, and then only the values at the path's end are decoded.
import { decodedIfRaw, FieldName, hasFields, opened } from "../../base/raw.ts";
import { BsonType, type Doc, type RawValue, typeOf, type Value } from "../../base/values.ts";
import { positionOf, splitPath } from "../paths.ts";
import { allPassing } from "../slicing.ts";

/** Where a match happened: the position in the outermost array whose elements were tried in turn. */
export interface MatchDetails {
  position: number | undefined;
}

export type ValueMatcher = (value: Value | undefined, details: MatchDetails | undefined) => boolean;

const UNSLICED_ELEMENTS = 64;

/** Returns a test of whether `test` holds for anything at the path. With `expands`, it tries a final array's elements. */
export function compileWalk(
  path: string,
  test: ValueMatcher,
  expands: boolean,
): (document: Doc | RawValue, details: MatchDetails | undefined) => boolean {
  const parts = splitPath(path);
  let rest = expands ? expanding(test) : test;
  for (let depth = parts.length - 1; depth > 0; depth--) {
    rest = step(parts[depth], rest, test, depth === parts.length - 1);
  }
  const name = new FieldName(parts[0]);
  const afterFirst = rest;
  return (document, details) => afterFirst(name.in(document), details);
}

export function matchedAt(position: number, details: MatchDetails | undefined): true {
  if (details) details.position = position;
  return true;
}

function expanding(test: ValueMatcher): ValueMatcher {
  return (given, details) => {
    const value = decodedIfRaw(given);
    if (Array.isArray(value) && value.length > UNSLICED_ELEMENTS && !details) {
      if (!allPassing(value, (element) => !test(element, undefined))) return true;
    } else if (Array.isArray(value)) {
      for (let i = 0; i < value.length; i++) if (test(value[i], details)) return matchedAt(i, details);
    }
    return test(value, details);
  };
}

/** Looks up `name` in a value, and hands what it finds to `rest`. */
function step(name: string, rest: ValueMatcher, test: ValueMatcher, isLast: boolean): ValueMatcher {
  const position = positionOf(name);
  const field = new FieldName(name);
  return (given, details) => {
    if (hasFields(given)) return rest(field.in(given), details);
    const value = opened(given);
    if (!Array.isArray(value)) return test(undefined, details);
    // A path that ends with a dot stops at an array.
    if (isLast && name === "") return rest(given, details);
    for (let i = 0; i < value.length; i++) {
      const element = value[i];
      const isDocument = hasFields(element);
      if (isDocument && rest(field.in(element), details)) return matchedAt(i, details);
      if (i !== position) continue;
      // An array that the path's last part picks by position is not expanded.
      if (isLast && test(decodedIfRaw(element), details)) return true;
      if (!isLast && (isDocument || typeOf(element) === BsonType.array) && rest(element, details)) return true;
    }
    return false;
  };
}
