// Turns a condition into closures.

import { type Collator, compareStrings } from "../../base/compare.ts";
import { lazy } from "../../base/lazy.ts";
import { type Doc, isDoc, typeOf, type Value } from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import { allPassing, once, UNSLICED_TESTS } from "../slicing.ts";
import { comparisonTest, membershipTest, regexTest } from "./comparisons.ts";
import type { Condition, PathCondition } from "./condition.ts";
import { compileWalk, matchedAt, type Trail, type ValueMatcher } from "./walk.ts";

type Test<Input> = (input: Input, trail: Trail | undefined) => boolean;
type Leaf = Exclude<Condition, { kind: "and" | "or" | "not" }>;
export type Matcher = Test<Doc>;

const WHOLE_ARRAY_KINDS = new Set(["size", "elemMatchObject", "elemMatchValue"]);
const MATCHING_ORDER = [
  ...["or", "elemMatchObject", "elemMatchValue", "size", "not", "$eq", "$lte", "$lt", "$gt", "$gte", "regex", "$mod"],
  ...["exists", "in", "$bitsAllSet", "$bitsAllClear", "$bitsAnySet", "$bitsAnyClear", "type"],
];

export function compileMatcher(condition: Condition, collator: Collator | undefined): Matcher {
  return compileLogic<Doc>(withValueSets(condition, collator), leafCompiler(collator));
}

/** Also reports where in an array the match was, which takes every clause in its order. */
export function compilePositionMatcher(condition: Condition, collator: Collator | undefined): Matcher {
  return compileLogic<Doc>(inMatchingOrder(condition), leafCompiler(collator));
}

function leafCompiler(collator: Collator | undefined): (leaf: Leaf) => Matcher {
  return (leaf) => {
    if (leaf.kind === "documentTest") return leaf.test;
    return compileWalk(leaf.path, valueMatcher(leaf, collator), !WHOLE_ARRAY_KINDS.has(leaf.kind));
  };
}

/** Turns the many equalities on one path that a long `$all` is into one test, which walks the array once. */
function withValueSets(condition: Condition, collator: Collator | undefined): Condition {
  if (condition.kind === "not") return { kind: "not", child: withValueSets(condition.child, collator) };
  if (!("children" in condition)) return condition;
  const groupsValues = condition.kind === "and" && condition.children.length > UNSLICED_TESTS;
  const valuesByPath = new Map<string, Value[]>();
  const others: Condition[] = [];
  for (const child of condition.children) {
    if (groupsValues && child.kind === "compare" && child.operator === "$eq" && child.value !== null) {
      if (!valuesByPath.get(child.path)?.push(child.value)) valuesByPath.set(child.path, [child.value]);
    } else {
      others.push(withValueSets(child, collator));
    }
  }
  const sets = Array.from(valuesByPath, ([path, values]) => allValuesAt(path, values, collator));
  return { kind: condition.kind, children: sets.concat(others) };
}

function allValuesAt(path: string, values: Value[], collator: Collator | undefined): Condition {
  if (values.length === 1) return { kind: "compare", path, operator: "$eq", value: values[0] };
  const wanted = lazy(() => ValueIndex.of(values, collator));
  let found = new Set<number>();
  const completes = (value: Value | undefined): boolean => {
    const number = wanted().find(value);
    return number >= 0 && found.add(number).size === wanted().size;
  };
  const walk = compileWalk(path, completes, true);
  const test = (document: Doc): boolean =>
    once(() => {
      found = once(() => new Set());
      return walk(document, undefined);
    });
  return { kind: "documentTest", operator: "$all", operand: values, test, fields: undefined };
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

function compileLogic<Input>(condition: Condition, compileLeaf: (leaf: Leaf) => Test<Input>): Test<Input> {
  switch (condition.kind) {
    case "and":
      return every(condition.children.map((child) => compileLogic(child, compileLeaf)));
    case "or":
      return some(condition.children.map((child) => compileLogic(child, compileLeaf)));
    case "not": {
      const child = compileLogic(condition.child, compileLeaf);
      return (input) => !child(input, undefined);
    }
    default:
      return compileLeaf(condition);
  }
}

function every<Input>(tests: Test<Input>[]): Test<Input> {
  return (input, trail) => {
    if (tests.length > UNSLICED_TESTS && !trail) return allPassing(tests, (test) => test(input, undefined));
    for (let i = 0; i < tests.length; i++) if (!tests[i](input, trail)) return false;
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

function valueMatcher(condition: PathCondition, collator: Collator | undefined): ValueMatcher {
  switch (condition.kind) {
    case "compare":
      return comparisonTest(condition.operator, condition.value, collator);
    case "in":
      return membershipTest(condition.values, condition.patterns, collator);
    case "exists":
      return (value) => value !== undefined;
    case "regex":
      return regexTest(condition.regex);
    case "type":
      return (value) => condition.types.includes(typeOf(value));
    case "size":
      return (value) => Array.isArray(value) && value.length === condition.size;
    case "valueTest":
      return (value) => value !== undefined && condition.test(value);
    case "elemMatchValue":
      return anyElement(compileLogic(condition.child, (leaf) => valueMatcher(leaf as PathCondition, collator)));
    case "elemMatchObject": {
      const matcher = compileMatcher(condition.child, collator);
      return anyElement((element) => {
        if (isDoc(element)) return matcher(element, undefined);
        return Array.isArray(element) && matcher(arrayAsDoc(element), undefined);
      });
    }
  }
}

function anyElement(test: ValueMatcher): ValueMatcher {
  return (value, trail) => {
    if (!Array.isArray(value)) return false;
    if (value.length > UNSLICED_TESTS && !trail) return !allPassing(value, (element) => !test(element, undefined));
    for (let i = 0; i < value.length; i++) if (test(value[i], undefined)) return matchedAt(i, trail);
    return false;
  };
}

function arrayAsDoc(array: Value[]): Doc {
  return new Map(array.map((element, position) => [String(position), element]));
}
