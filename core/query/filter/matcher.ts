// Compiles a condition to closures, down to the tests of single values.
import { type Collator, compareStrings, compareValues, typeRank } from "../../base/compare.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import { assert } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { decodedIfRaw, hasFields, opened } from "../../base/raw.ts";
import {
  BSONSymbol,
  type Doc,
  isNotANumber,
  isTruthy,
  MaxKey,
  MinKey,
  RawValue,
  Regex,
  typeOf,
  type Value,
} from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import type { QueryContext } from "../context.ts";
import { dependenciesOf, topLevelFields } from "../expression/analysis.ts";
import { compileExpression } from "../expression/compile.ts";
import { generateProgram } from "../expression/generated/program.ts";
import type { Result } from "../expression/operands.ts";
import type { Expression } from "../expression/tree.ts";
import { regionTest } from "../geo/region.ts";
import { requireScriptSession } from "../javascript/session.ts";
import { compilePattern } from "../pattern/pattern.ts";
import { afterEnoughRows } from "../rows/rows.ts";
import { abandon, allPassing, once, UNSLICED_TESTS } from "../slicing.ts";
import type { ComparisonOperator, Condition, PathCondition } from "./condition.ts";
import { compileJsonSchema } from "./json-schema.ts";
import { bitTest, moduloTest } from "./operands.ts";
import { compileWalk, type MatchDetails, matchedAt, type ValueMatcher } from "./walk.ts";

type Test<Input> = (input: Input, details: MatchDetails | undefined) => boolean;
type Leaf = Exclude<Condition, { kind: "and" | "or" | "not" }>;
/** A raw document may be given only within an `attempt`, and has no metadata. */
export type Matcher = Test<Doc | RawValue>;
type DocumentTest = (document: Doc) => boolean;

/** A matcher sees one row at a time and cannot tell how many will follow, so it waits longer than a stage does. */
const UNGENERATED_ROWS = 64;
const WHOLE_ARRAY_KINDS = new Set(["size", "elemMatchObject", "elemMatchValue"]);
const MATCHING_ORDER = [
  ...["or", "elemMatchObject", "elemMatchValue", "size", "not", "$eq", "$lte", "$lt", "$gt", "$gte", "regex", "mod"],
  ...["exists", "in", "$bitsAllSet", "$bitsAllClear", "$bitsAnySet", "$bitsAnyClear", "type"],
];

/** Compiles the tests of one kind of input: documents, or the values that an `$elemMatch` is given. */
interface TestCompiler<Input> {
  leaf(leaf: Leaf): Test<Input>;
  /** Returns one test for many equalities on a path, as a long `$all` has, which walks the array once. */
  valueSet?(path: string, values: Value[]): Test<Input>;
}

export function compileMatcher(condition: Condition, context: QueryContext, matchesText?: DocumentTest): Matcher {
  return compileLogic<Doc | RawValue>(condition, {
    leaf: (leaf) => compileLeaf(leaf, context, matchesText),
    valueSet: (path, values) => allValuesAt(path, values, context.collator),
  });
}

/** Compiles a matcher that also reports the array position of the match. It must try every clause, in order. */
export function compilePositionMatcher(
  condition: Condition,
  context: QueryContext,
  matchesText: DocumentTest,
): Matcher {
  return compileLogic<Doc | RawValue>(inMatchingOrder(condition), {
    leaf: (leaf) => compileLeaf(leaf, context, matchesText),
  });
}

function compileLeaf(leaf: Leaf, context: QueryContext, matchesText: DocumentTest | undefined): Matcher {
  switch (leaf.kind) {
    case "expr":
      return compileExpressionTest(leaf.expression, context);
    case "jsonSchema":
      return ofDecoded(compileJsonSchema(leaf.schema));
    case "where": {
      const session = requireScriptSession(context, "$where");
      session.parse(leaf.source);
      return ofDecoded((document) => session.run("test", leaf.source, [document]) === true);
    }
    case "sampleRate":
      return () => once(Math.random) < leaf.rate;
    case "text":
      assert(matchesText !== undefined, "$text is never inside $elemMatch");
      return ofDecoded(matchesText);
    case "nearSearch":
      // The planner evaluates these, but an undefined variable is an error even where nothing is planned.
      for (const part of [leaf.near, leaf.minDistance, leaf.maxDistance]) compileExpression(part, context);
      return () => true;
    default:
      return compileWalk(leaf.path, valueMatcher(leaf, context), !WHOLE_ARRAY_KINDS.has(leaf.kind));
  }
}

function ofDecoded(test: DocumentTest): Matcher {
  return (document) => (document instanceof RawValue ? abandon() : test(document));
}

function compileExpressionTest(expression: Expression, context: QueryContext): Matcher {
  const evaluate = compileExpression(expression, context);
  const programFor = afterEnoughRows(() => generateProgram([expression], context), UNGENERATED_ROWS);
  const dependencies = lazy(() => dependenciesOf(expression));
  const fields = lazy(() => topLevelFields(dependencies().paths));
  const values: Result[] = [];
  return (document) => {
    if (!(document instanceof RawValue)) return isTruthy(evaluate(document));
    const { bytes, at } = document;
    const program = programFor(1, readInt32(bytes, at));
    if (program) program(bytes, at, values);
    else if (dependencies().runsJavaScript || dependencies().metadata.size > 0) abandon();
    else values[0] = evaluate(decode(bytes, at, fields()));
    return isTruthy(values[0]);
  };
}

function compileClauses<Input>(clauses: readonly Condition[], compiler: TestCompiler<Input>): Test<Input>[] {
  const { valueSet } = compiler;
  if (!valueSet || clauses.length <= UNSLICED_TESTS) return clauses.map((clause) => compileLogic(clause, compiler));
  const valuesByPath = new Map<string, Value[]>();
  const others: Test<Input>[] = [];
  for (const clause of clauses) {
    if (clause.kind === "compare" && clause.operator === "$eq" && clause.value !== null) {
      if (!valuesByPath.get(clause.path)?.push(clause.value)) valuesByPath.set(clause.path, [clause.value]);
    } else {
      others.push(compileLogic(clause, compiler));
    }
  }
  return Array.from(valuesByPath, ([path, values]) => valueSet(path, values)).concat(others);
}

function allValuesAt(path: string, values: Value[], collator: Collator | undefined): Matcher {
  if (values.length === 1) return compileWalk(path, comparisonTest("$eq", values[0], collator), true);
  const wanted = lazy(() => ValueIndex.of(values, collator));
  let found = new Set<number>();
  const completes = (value: Value | undefined): boolean => {
    const number = wanted().find(value);
    return number >= 0 && found.add(number).size === wanted().size;
  };
  const walk = compileWalk(path, completes, true);
  return (document) =>
    once(() => {
      found = once(() => new Set());
      return walk(document, undefined);
    });
}

/** The last clause to match in an array decides the position, so clauses must be tried in MongoDB's order. */
function inMatchingOrder(condition: Condition): Condition {
  if (condition.kind !== "and") return condition;
  const rank = (clause: Condition): number =>
    MATCHING_ORDER.indexOf("operator" in clause ? clause.operator : clause.kind);
  const path = (clause: Condition): string => ("path" in clause ? clause.path : "");
  const children = condition.children.toSorted((a, b) => rank(a) - rank(b) || compareStrings(path(a), path(b)));
  return { kind: "and", children };
}

function compileLogic<Input>(condition: Condition, compiler: TestCompiler<Input>): Test<Input> {
  switch (condition.kind) {
    case "and":
      return every(compileClauses(condition.children, compiler));
    case "or":
      return some(condition.children.map((child) => compileLogic(child, compiler)));
    case "not": {
      const child = compileLogic(condition.child, compiler);
      return (input) => !child(input, undefined);
    }
    default:
      return compiler.leaf(condition);
  }
}

function every<Input>(tests: Test<Input>[]): Test<Input> {
  return (input, details) => {
    if (tests.length > UNSLICED_TESTS && !details) return allPassing(tests, (test) => test(input, undefined));
    for (let i = 0; i < tests.length; i++) if (!tests[i](input, details)) return false;
    return true;
  };
}

function some<Input>(tests: Test<Input>[]): Test<Input> {
  if (tests.length > UNSLICED_TESTS) return (input) => !allPassing(tests, (test) => !test(input, undefined));
  return (input) => {
    for (let i = 0; i < tests.length; i++) if (tests[i](input, undefined)) return true;
    return false;
  };
}

/** Returns the test of one value at the condition's path. */
export function valueMatcher(condition: PathCondition, context: QueryContext): ValueMatcher {
  const { collator } = context;
  switch (condition.kind) {
    case "compare":
      return comparisonTest(condition.operator, condition.value, collator);
    case "in":
      return membershipTest(condition.values, condition.patterns, collator);
    case "exists":
    case "near":
      return (value) => value !== undefined;
    case "regex":
      return regexTest(condition.regex);
    case "type":
      return (value) => condition.types.includes(typeOf(value));
    case "size":
      return (value) => {
        const items = opened(value);
        return Array.isArray(items) && items.length === condition.size;
      };
    case "mod":
      return moduloTest(condition.divisor, condition.remainder);
    case "bits":
      return bitTest(condition.operator, condition.positions);
    case "region":
      return regionTest(condition.operator, condition.shape);
    case "elemMatchValue": {
      const test = compileLogic(condition.child, { leaf: (leaf) => valueMatcher(leaf as PathCondition, context) });
      return anyElement((element) => test(decodedIfRaw(element), undefined));
    }
    case "elemMatchObject": {
      const matcher = compileMatcher(condition.child, context);
      return anyElement((element) => {
        if (hasFields(element)) return matcher(element, undefined);
        const value = decodedIfRaw(element);
        return Array.isArray(value) && matcher(arrayAsDoc(value), undefined);
      });
    }
  }
}

function anyElement(test: ValueMatcher): ValueMatcher {
  return (given, details) => {
    const value = opened(given);
    if (!Array.isArray(value)) return false;
    if (value.length > UNSLICED_TESTS && !details) return !allPassing(value, (element) => !test(element, undefined));
    for (let i = 0; i < value.length; i++) if (test(value[i], undefined)) return matchedAt(i, details);
    return false;
  };
}

function arrayAsDoc(array: Value[]): Doc {
  return new Map(array.map((element, position) => [String(position), element]));
}

type ValueTest = (value: Value | undefined) => boolean;

const ACCEPTS_ORDER: Record<ComparisonOperator, (order: number) => boolean> = {
  $eq: (order) => order === 0,
  $lt: (order) => order < 0,
  $lte: (order) => order <= 0,
  $gt: (order) => order > 0,
  $gte: (order) => order >= 0,
};

const NUMBER_TESTS: Record<ComparisonOperator, (operand: number, otherwise: ValueTest) => ValueTest> = {
  $eq: (operand, otherwise) => (value) => (typeof value === "number" ? value === operand : otherwise(value)),
  $lt: (operand, otherwise) => (value) => (typeof value === "number" ? value < operand : otherwise(value)),
  $lte: (operand, otherwise) => (value) => (typeof value === "number" ? value <= operand : otherwise(value)),
  $gt: (operand, otherwise) => (value) => (typeof value === "number" ? value > operand : otherwise(value)),
  $gte: (operand, otherwise) => (value) => (typeof value === "number" ? value >= operand : otherwise(value)),
};

function comparisonTest(operator: ComparisonOperator, operand: Value, collator: Collator | undefined): ValueTest {
  const accepts = ACCEPTS_ORDER[operator];
  // Null and NaN are neither above nor below anything.
  if (operand === null) return accepts(0) ? (value) => value === null || value === undefined : () => false;
  if (isNotANumber(operand)) return accepts(0) ? isNotANumber : () => false;
  if (operand instanceof MinKey || operand instanceof MaxKey) return (value) => accepts(compareValues(value, operand));
  const rank = typeRank(operand);
  const general: ValueTest = (value) =>
    typeRank(value) === rank && accepts(compareValues(value, operand, collator)) && !isNotANumber(value);
  if (typeof operand === "number") return NUMBER_TESTS[operator](operand, general);
  if (typeof operand === "string" && operator === "$eq" && !collator) {
    return (value) => (typeof value === "string" ? value === operand : general(value));
  }
  return general;
}

function membershipTest(
  values: readonly Value[],
  patterns: readonly Regex[],
  collator: Collator | undefined,
): ValueTest {
  const isListed = listTest(values, collator);
  if (patterns.length === 0) return isListed;
  const tests = patterns.map(regexTest);
  return (value) => isListed(value) || !allPassing(tests, (test) => !test(value));
}

function listTest(values: readonly Value[], collator: Collator | undefined): ValueTest {
  const members = lazy(() => ValueIndex.of(values, collator));
  return (value) => members().find(value ?? null) >= 0;
}

/** A pattern matches text, and a stored regular expression that is the same as itself. */
export function regexTest(regex: Regex): ValueTest {
  const pattern = compilePattern(regex.pattern, regex.flags);
  return (value) => {
    if (typeof value === "string") return pattern.test(value);
    if (value instanceof BSONSymbol) return pattern.test(value.value);
    return value instanceof Regex && value.pattern === regex.pattern && value.flags === regex.flags;
  };
}
