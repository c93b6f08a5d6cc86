// A parsed filter. The matcher, the planner, the router and the engine's predicate compiler all read this tree.
// It is plain data, and depends on no variable's value, collator or clock.
// `$ne`, `$nin` and `$exists: false` are a `not` around their opposites, `$nor` is a `not` around an `or`, and `$all`
// is an `and`. An `and` with no children always holds, and such an `or` never does.

import type { Doc, Regex, Value } from "../../base/values.ts";
import type { Expression } from "../expression/tree.ts";
import type { NearQuery, NearSearchCondition } from "../geo/near.ts";
import type { Coverage } from "../geo/region.ts";

export type ComparisonOperator = "$eq" | "$lt" | "$lte" | "$gt" | "$gte";
export type BitOperator = "$bitsAllSet" | "$bitsAllClear" | "$bitsAnySet" | "$bitsAnyClear";

export type Condition =
  | { readonly kind: "and" | "or"; readonly children: readonly Condition[] }
  | { readonly kind: "not"; readonly child: Condition }
  | PathCondition
  | DocumentCondition;

/** A test of the values at a dotted path. Directly under `elemMatchValue` the path is empty. */
export type PathCondition = { readonly path: string } & (
  | { readonly kind: "compare"; readonly operator: ComparisonOperator; readonly value: Value }
  | { readonly kind: "in"; readonly values: readonly Value[]; readonly patterns: readonly Regex[] }
  | { readonly kind: "exists" }
  | { readonly kind: "regex"; readonly regex: Regex }
  | { readonly kind: "type"; readonly types: readonly number[] }
  | { readonly kind: "size"; readonly size: number }
  | { readonly kind: "elemMatchObject" | "elemMatchValue"; readonly child: Condition }
  | { readonly kind: "mod"; readonly divisor: bigint; readonly remainder: bigint }
  | { readonly kind: "bits"; readonly operator: BitOperator; readonly positions: readonly number[] }
  /** Tests `$geoWithin` or `$geoIntersects`. The geometry of `shape` is not plain data, so the matcher builds it. */
  | ({ readonly kind: "region"; readonly operator: string; readonly shape: Doc } & Coverage)
  /** Holds wherever the path has a value. The plan's search does its work. */
  | { readonly kind: "near"; readonly operator: string; readonly query: NearQuery }
);

/** An operator on the whole document. But for `nearSearch`, its name is its kind after a `$`. */
export type DocumentCondition =
  | { readonly kind: "expr"; readonly expression: Expression }
  | { readonly kind: "jsonSchema"; readonly schema: Doc }
  | { readonly kind: "where"; readonly source: string }
  | { readonly kind: "sampleRate"; readonly rate: number }
  | TextCondition
  | NearSearchCondition;

export interface TextCondition {
  readonly kind: "text";
  readonly search: string;
  /** Undefined stands for the index's default language. */
  readonly language: string | undefined;
  readonly caseSensitive: boolean;
  readonly diacriticSensitive: boolean;
}

export function isDocumentCondition(condition: Condition): condition is DocumentCondition {
  return !("path" in condition || "children" in condition || "child" in condition);
}

/** A comparison by aggregation's rules: of the whole value at the path, and across types. */
export interface ExpressionComparison {
  readonly path: string;
  readonly operator: ComparisonOperator;
  readonly value: Value;
}
