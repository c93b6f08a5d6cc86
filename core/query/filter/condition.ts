// A parsed filter. The matcher, the planner, the router and the engine's predicate compiler all read this tree.
// `$ne`, `$nin` and `$exists: false` are a `not` around their opposites, `$nor` is a `not` around an `or`, and `$all`
// is an `and`. An `and` with no children always holds, and such an `or` never does.
import type { Doc, Regex, Value } from "../../base/values.ts";
import type { NearResolver } from "../geo/near.ts";
import type { Region } from "../geo/region.ts";

export type ComparisonOperator = "$eq" | "$lt" | "$lte" | "$gt" | "$gte";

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
  // An operator that only the matcher understands, such as `$mod`. It never holds for a missing field.
  | {
      readonly kind: "valueTest";
      readonly operator: string;
      readonly operand: Value;
      readonly test: (value: Value) => boolean;
      readonly region?: Region;
      readonly near?: NearResolver;
    }
);

/** An operator on the whole document, such as `$expr` or `$jsonSchema`. */
export interface DocumentCondition {
  readonly kind: "documentTest";
  readonly operator: string;
  readonly operand: Value;
  readonly test: (document: Doc) => boolean;
  /** The top-level fields that it reads; undefined when it may read any. */
  readonly fields: ReadonlySet<string> | undefined;
  readonly near?: NearResolver;
  /** For the planner: comparisons that hold wherever the test does. */
  readonly comparisons?: readonly ExpressionComparison[];
}

/** A comparison by aggregation's rules: of the whole value at the path, and across types. */
export interface ExpressionComparison {
  readonly path: string;
  readonly operator: ComparisonOperator;
  readonly value: Value;
}
