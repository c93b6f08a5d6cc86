// The projection operators that only `find` has: `$slice`, `$elemMatch` and the positional `$`.
import { fail } from "../../base/errors.ts";
import { type Doc, isDoc, isNumeric, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { compileRestrictedFilter, type Filter } from "../filter/filter.ts";
import { looseInteger } from "../filter/operands.ts";
import type { Compute } from "./tree.ts";

/** A change made to a document after the rest of its projection. */
export type Finish = (projected: Doc, original: Doc) => Doc;

/** Undefined when the operand is not in find's form, and so may be the aggregation operator's. */
export function compileSlice(parts: readonly string[], operand: Value): Finish | undefined {
  const cut = parseSlice(operand);
  if (!cut) return undefined;
  const sliceWithin = (document: Doc, depth: number): Doc => {
    const value = document.get(parts[depth]);
    if (value === undefined) return document;
    const descend = (inner: Value): Value => (isDoc(inner) ? sliceWithin(inner, depth + 1) : inner);
    let sliced: Value;
    if (depth === parts.length - 1) sliced = Array.isArray(value) ? cut(value) : value;
    else sliced = Array.isArray(value) ? value.map(descend) : descend(value);
    return new Map(document).set(parts[depth], sliced);
  };
  return (projected) => sliceWithin(projected, 0);
}

function parseSlice(operand: Value): ((array: Value[]) => Value[]) | undefined {
  if (isNumeric(operand)) {
    const count = looseInteger(operand);
    return (array) => (count < 0 ? array.slice(count) : array.slice(0, count));
  }
  if (!Array.isArray(operand) || operand.length !== 2 || !operand.every(isNumeric)) return undefined;
  const [skip, limit] = operand.map(looseInteger);
  if (limit <= 0) fail(28724, "$slice limit must be positive");
  return (array) => {
    const start = skip < 0 ? Math.max(0, array.length + skip) : skip;
    return array.slice(start, start + limit);
  };
}

export function compileElemMatch(name: string, operand: Value, context: QueryContext): Compute {
  if (!isDoc(operand)) fail(31274, "elemMatch: Invalid argument, object required");
  const filter = compileRestrictedFilter(new Map([[name, new Map([["$elemMatch", operand]])]]), context);
  return (root) => {
    const position = filter.matchedPosition(root);
    return position === undefined ? undefined : [(root.get(name) as Value[])[position]];
  };
}

/** Cuts the first array on the path down to the element that the filter matched. */
export function compilePositional(parts: readonly string[], filter: Filter): Finish {
  const narrow = (document: Doc, depth: number, original: Doc): Doc => {
    const name = parts[depth];
    const value = document.get(name);
    if (isDoc(value) && depth + 1 < parts.length)
      return new Map(document).set(name, narrow(value, depth + 1, original));
    if (!Array.isArray(value)) return document;
    const position =
      filter.matchedPosition(original) ??
      fail(51246, "positional operator '.$' couldn't find a matching element in the array");
    if (position >= value.length) fail(51247, "positional operator '.$' element mismatch");
    return new Map(document).set(name, [value[position]]);
  };
  return (projected, original) => narrow(projected, 0, original);
}
