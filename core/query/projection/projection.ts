// Compiles a projection's tree.

import { assert, fail } from "../../base/errors.ts";
import { FieldName, opened } from "../../base/raw.ts";
import { type Doc, isDoc, type RawValue, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { topLevelFields } from "../expression/analysis.ts";
import { compileExpression } from "../expression/compile.ts";
import type { Condition } from "../filter/condition.ts";
import { compileFilter, type Filter } from "../filter/filter.ts";
import { addFieldNames, splitPath } from "../paths.ts";
import { CompiledTrees } from "../prepared/compiled.ts";
import { afterEnoughRows, type BytesChange, type WhenWorthIt } from "../rows/rows.ts";
import { type ElementMatch, type Finish, projectionOnBytes } from "./on-bytes.ts";
import { isPlainProjection, type ProjectedField, type ProjectionTree, projectionDependencies } from "./parse.ts";
import { amend, FieldTree, include } from "./tree.ts";

export interface Projection {
  readonly apply: (document: Doc) => Doc;
  /** Prepares the same change on bytes, if there is one. */
  readonly onBytes: () => BytesChange | undefined;
  /** Gives that change once the finds that share this projection have had enough rows. */
  readonly onBytesAfter: WhenWorthIt<BytesChange>;
  /** The top-level fields that the projection reads, or undefined if it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  /** This is set when the projection only keeps, or only drops, these paths. `_id` is spelled out. */
  readonly plain?: { readonly include: boolean; readonly paths: string[] };
}

const projections = new CompiledTrees<ProjectionTree, Projection>((projection) => {
  const { isVolatile, runsJavaScript } = projectionDependencies(projection);
  return isVolatile || runsJavaScript;
});

/** Compiles a find's projection, or returns what an earlier request of its shape has compiled. */
export function keptProjection(projection: ProjectionTree, context: QueryContext, filterOf: () => Filter): Projection {
  if (isPositional(projection)) return compileProjection(projection, context, filterOf());
  return projections.get(projection, context, compileProjection);
}

function isPositional({ fields }: ProjectionTree): boolean {
  return fields.some(({ kind }) => kind === "positional");
}

/** `filter` is the find's, whose match a positional field stands for. */
export function compileProjection(projection: ProjectionTree, context: QueryContext, filter?: Filter): Projection {
  const includes = projection.kind === "include";
  const tree = new FieldTree(context.placeholders);
  const finishes: Finish[] = [];
  const elementMatches = new Map<ProjectedField, ElementMatch>();
  for (const field of projection.fields) {
    const parts = splitPath(field.path);
    if (field.kind === "elemMatch") elementMatches.set(field, compileElemMatch(field.path, field.condition, context));
    if (field.kind === "compute") tree.add(parts, compileExpression(field.expression, context));
    else if (includes || field.kind !== "slice") tree.add(parts, elementMatches.get(field) ?? true);
    if (field.kind === "slice") finishes.push(compileSlice(parts, field.skip, field.limit));
    if (field.kind === "positional") {
      assert(filter !== undefined, "a positional projection is a find's");
      finishes.unshift(compilePositional(parts, filter));
    }
  }
  const read = includes ? topLevelFields(projectionDependencies(projection).paths) : undefined;
  const onBytes = (): BytesChange | undefined => projectionOnBytes(projection, context, { elementMatches, finishes });
  const project = includes ? include : amend;
  return {
    apply(document) {
      let result = project(tree, document, document);
      for (const { name, change } of finishes) result = withChanged(result, name, (value) => change(value, document));
      return result;
    },
    onBytes,
    onBytesAfter: afterEnoughRows(onBytes),
    fields: isPositional(projection) ? addFieldNames(read, filter?.fields) : read,
    plain: isPlainProjection(projection)
      ? { include: includes, paths: projection.fields.map(({ path }) => path) }
      : undefined,
  };
}

function withChanged(document: Doc, name: string, change: (value: Value) => Value): Doc {
  const value = document.get(name);
  return value === undefined ? document : new Map(document).set(name, change(value));
}

function compileSlice(parts: readonly string[], skip: number, limit: number): Finish {
  const cut = (array: Value[]): Value[] => {
    const start = skip < 0 ? Math.max(0, array.length + skip) : skip;
    return array.slice(start, start + limit);
  };
  const slice = (value: Value, depth: number): Value => {
    if (depth === parts.length) return Array.isArray(value) ? cut(value) : value;
    const descend = (inner: Value): Value =>
      isDoc(inner) ? withChanged(inner, parts[depth], (field) => slice(field, depth + 1)) : inner;
    return Array.isArray(value) ? value.map(descend) : descend(value);
  };
  return { name: parts[0], movesElements: parts.length === 1, change: (value) => slice(value, 1) };
}

function compileElemMatch(name: string, condition: Condition, context: QueryContext): ElementMatch {
  const filter = compileFilter(condition, context);
  const field = new FieldName(name);
  return (root) => {
    const position = filter.matchedPosition(root);
    return position === undefined ? undefined : [(opened(field.in(root)) as Value[])[position]];
  };
}

/** Cuts the first array on the path down to the element that the filter matched. */
function compilePositional(parts: readonly string[], filter: Filter): Finish {
  const narrow = (value: Value, depth: number, original: Doc | RawValue): Value => {
    if (isDoc(value) && depth < parts.length) {
      return withChanged(value, parts[depth], (field) => narrow(field, depth + 1, original));
    }
    if (!Array.isArray(value)) return value;
    const position =
      filter.matchedPosition(original) ??
      fail(51246, "positional operator '.$' couldn't find a matching element in the array");
    if (position >= value.length) fail(51247, "positional operator '.$' element mismatch");
    return [value[position]];
  };
  return { name: parts[0], movesElements: true, change: (value, original) => narrow(value, 1, original) };
}
