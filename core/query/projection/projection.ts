// Compiles a projection's tree.

import { assert, fail } from "../../base/errors.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { topLevelFields } from "../expression/analysis.ts";
import { compileExpression } from "../expression/compile.ts";
import type { Condition } from "../filter/condition.ts";
import { compileFilter, type Filter } from "../filter/filter.ts";
import { addFieldNames, splitPath } from "../paths.ts";
import { isPlainProjection, type ProjectionTree, projectionDependencies } from "./parse.ts";
import { amend, type Compute, FieldTree, include } from "./tree.ts";

export interface Projection {
  readonly apply: (document: Doc) => Doc;
  /** The top-level fields that the projection reads, or undefined if it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  /** This is set when the projection only keeps, or only drops, these paths. `_id` is spelled out. */
  readonly plain?: { readonly include: boolean; readonly paths: string[] };
}

/** A change made to a document after the rest of its projection. */
type Finish = (projected: Doc, original: Doc) => Doc;

/** `filter` is the find's, whose match a positional field stands for. */
export function compileProjection(projection: ProjectionTree, context: QueryContext, filter?: Filter): Projection {
  const includes = projection.kind === "include";
  const tree = new FieldTree(context.placeholders);
  const finishes: Finish[] = [];
  for (const field of projection.fields) {
    const parts = splitPath(field.path);
    if (field.kind === "compute") tree.add(parts, compileExpression(field.expression, context));
    else if (field.kind === "elemMatch") tree.add(parts, compileElemMatch(field.path, field.condition, context));
    else if (includes || field.kind === "drop") tree.add(parts, true);
    if (field.kind === "slice") finishes.push(compileSlice(parts, field.skip, field.limit));
    if (field.kind === "positional") {
      assert(filter !== undefined, "a positional projection is a find's");
      finishes.unshift(compilePositional(parts, filter));
    }
  }
  const read = includes ? topLevelFields(projectionDependencies(projection).paths) : undefined;
  const isPositional = projection.fields.some(({ kind }) => kind === "positional");
  const project = includes ? include : amend;
  return {
    apply(document) {
      let result = project(tree, document, document);
      for (let i = 0; i < finishes.length; i++) result = finishes[i](result, document);
      return result;
    },
    fields: isPositional ? addFieldNames(read, filter?.fields) : read,
    plain: isPlainProjection(projection)
      ? { include: includes, paths: projection.fields.map(({ path }) => path) }
      : undefined,
  };
}

function compileSlice(parts: readonly string[], skip: number, limit: number): Finish {
  const cut = (array: Value[]): Value[] => {
    const start = skip < 0 ? Math.max(0, array.length + skip) : skip;
    return array.slice(start, start + limit);
  };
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

function compileElemMatch(name: string, condition: Condition, context: QueryContext): Compute {
  const filter = compileFilter(condition, context);
  return (root) => {
    const position = filter.matchedPosition(root);
    return position === undefined ? undefined : [(root.get(name) as Value[])[position]];
  };
}

/** Cuts the first array on the path down to the element that the filter matched. */
function compilePositional(parts: readonly string[], filter: Filter): Finish {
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
