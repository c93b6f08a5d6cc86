// Turns a filter into the engine's tests. A test of a value that the engine lacks calls back the host. Anything else that
// has no exact counterpart becomes "unknown", and the matcher decides.
import type { RangesTest, Test } from "../../../bindings/engine/programs.ts";
import type { Collator } from "../../base/compare.ts";
import { BsonWriter } from "../../base/encode.ts";
import { AFTER, encodeKey } from "../../base/keys.ts";
import {
  BSONSymbol,
  BsonType,
  isDoc,
  isInt32,
  isNumeric,
  MaxKey,
  MinKey,
  Parameter,
  type Regex,
  toNumber,
  typeOf,
  Undefined,
  type Value,
} from "../../base/values.ts";
import { lowerExpression } from "../../query/expression/lower.ts";
import type { ComparisonOperator, Condition, PathCondition } from "../../query/filter/condition.ts";
import type { Outline } from "../../query/geo/outline.ts";
import { foldedLiteralOf, type LiteralPrefix, literalOf, stateTableOf } from "../../query/pattern/pattern.ts";
import { hostTest } from "./host-test.ts";
import { schemaTest } from "./schema-predicate.ts";

const UNKNOWN: Test = { kind: "unknown" };
const UNDEFINED_TYPE = [BsonType.undefined];
/** A stored regular expression matches one that is the same. */
const REGEX_TYPE = [BsonType.regex];
/** Describing a longer list to the engine would hold the event loop, so it is left to the matcher. */
const MAX_LISTED_VALUES = 30_000;
const MAX_CLAUSES = 2000;
/** The engine's search can take this many comparisons for each byte of a string. */
const MAX_SEARCHED_LENGTH = 32;
const valueWriter = new BsonWriter();

export function compilePredicate(condition: Condition, collator?: Collator): Test {
  const compile = (child: Condition): Test => compilePredicate(child, collator);
  switch (condition.kind) {
    case "and":
    case "or":
      if (condition.children.length > MAX_CLAUSES) return UNKNOWN;
      return condition.children.length === 1
        ? compile(condition.children[0])
        : { kind: condition.kind, children: condition.children.map(compile) };
    case "not":
      return { kind: "not", children: [compile(condition.child)] };
    case "expr": {
      const operand = collator ? undefined : lowerExpression(condition.expression);
      return operand ? { kind: "expression", operand } : UNKNOWN;
    }
    case "jsonSchema":
      return schemaTest(condition.schema, (leaf) => compileLeaf(leaf, undefined));
    case "elemMatchValue":
      return { kind: "anyValue", path: condition.path, children: [compile(condition.child)] };
    case "elemMatchObject":
      if (hasEmptyPath(condition.child)) return UNKNOWN;
      return { kind: "anyObject", path: condition.path, children: [compile(condition.child)] };
    default:
      return "path" in condition ? compileLeaf(condition, collator) : UNKNOWN;
  }
}

/** To the engine an empty path is the element itself, not a field without a name. A schema is about the element too. */
function hasEmptyPath(condition: Condition): boolean {
  if (condition.kind === "jsonSchema") return true;
  if ("path" in condition) return condition.path === "";
  return "children" in condition
    ? condition.children.some(hasEmptyPath)
    : "child" in condition && hasEmptyPath(condition.child);
}

function compileLeaf(condition: PathCondition, collator: Collator | undefined): Test {
  const { path } = condition;
  const isCollated = collator !== undefined;
  switch (condition.kind) {
    case "exists":
      return { kind: "exists", path };
    case "type":
      return { kind: "types", path, types: condition.types };
    case "size":
      return condition.size >= 0 && condition.size < 2 ** 31 ? { kind: "size", path, size: condition.size } : UNKNOWN;
    case "regex":
      return regexTest(path, condition.regex);
    case "compare":
      if (!comparesByKey(condition.value, isCollated)) return hostTest(condition, collator);
      return comparison(path, condition.operator, condition.value);
    case "in": {
      if (condition.values.length > MAX_LISTED_VALUES) return UNKNOWN;
      const hasParameter = condition.values.some((value) => value instanceof Parameter);
      if (!condition.values.every((value) => comparesByKey(value, isCollated))) {
        return hasParameter ? UNKNOWN : hostTest(condition, collator);
      }
      const patterns = condition.patterns.map((regex) => regexTest(path, regex));
      const equalities = hasParameter
        ? condition.values.map((value) => comparison(path, "$eq", value))
        : [anyOf(path, condition.values)];
      return { kind: "or", children: [...equalities, ...patterns] };
    }
    case "region":
      return condition.outlines
        ? { kind: "or", children: condition.outlines.map((each) => regionTest(path, each)) }
        : UNKNOWN;
    case "mod": {
      const [divisor, remainder] = [Number(condition.divisor), Number(condition.remainder)];
      return isInt32(divisor) && isInt32(remainder) ? { kind: "modulo", path, divisor, remainder } : UNKNOWN;
    }
    case "bits":
      return hostTest(condition, collator);
    default:
      return UNKNOWN;
  }
}

function comparesByKey(value: Value, isCollated: boolean): boolean {
  const mayHoldText = typeof value === "string" || value instanceof BSONSymbol || isDoc(value) || Array.isArray(value);
  return !(value instanceof Undefined) && !(isCollated && mayHoldText);
}

function anyOf(path: string, values: readonly Value[]): RangesTest {
  const keys = [...new Set(values.map((value) => encodeKey(value)))].sort();
  const matchesMissing = values.includes(null);
  return {
    kind: "ranges",
    path,
    bounds: keys.flatMap((key) => [key, key + AFTER]),
    matchesMissing,
    doubtfulTypes: matchesMissing ? UNDEFINED_TYPE : undefined,
  };
}

function comparison(path: string, operator: ComparisonOperator, value: Value): Test {
  if (value instanceof Parameter) return { kind: "compare", path, operator, value: value.index };
  if (operator === "$eq" && value === null) return anyOf(path, [null]);
  const isSpecial = value === null || Array.isArray(value) || value instanceof MinKey || value instanceof MaxKey;
  if (operator !== "$eq" && (isSpecial || (isNumeric(value) && Number.isNaN(toNumber(value))))) return UNKNOWN;
  const type = typeOf(value);
  valueWriter.reset().value(type, value);
  return { kind: "compare", path, operator, value: { type, bytes: valueWriter.view().toString("latin1") } };
}

function regionTest(path: string, outline: Outline): Test {
  return { kind: "region", path, table: Buffer.from(Float64Array.from(outline).buffer).toString("latin1") };
}

function tableTest(path: string, regex: Regex): Test {
  const table = stateTableOf(regex);
  return table === undefined
    ? hostTest({ kind: "regex", path, regex }, undefined)
    : { kind: "table", path, table, doubtfulTypes: REGEX_TYPE };
}

function shortened(literal: LiteralPrefix | undefined): LiteralPrefix | undefined {
  if (!literal || literal.anchored || literal.text.length <= MAX_SEARCHED_LENGTH) return literal;
  return { text: [...literal.text].slice(0, MAX_SEARCHED_LENGTH).join(""), anchored: false, whole: false };
}

function regexTest(path: string, regex: Regex): Test {
  const literal = shortened(literalOf(regex));
  const folded = shortened(foldedLiteralOf(regex));
  if (folded && folded.text.length > (literal?.text.length ?? 0)) {
    const { text, anchored, whole } = folded;
    const test: Test = { kind: "folded", path, text, anchored, doubtfulTypes: REGEX_TYPE };
    return whole ? test : { kind: "and", children: [test, tableTest(path, regex)] };
  }
  if (!literal?.text) return tableTest(path, regex);
  // A string's key is its bytes and a terminator, so without that it is a prefix of the keys of longer strings.
  const prefix = encodeKey(literal.text).slice(0, -1);
  const test: Test = literal.anchored
    ? { kind: "ranges", path, bounds: [prefix, prefix + AFTER], doubtfulTypes: REGEX_TYPE }
    : { kind: "contains", path, text: literal.text, doubtfulTypes: REGEX_TYPE };
  return literal.whole ? test : { kind: "and", children: [test, tableTest(path, regex)] };
}
