// The update operators on arrays.
import type { Collator } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, firstName, isDoc, isNumeric, toNumber, typeName, type Value } from "../../base/values.ts";
import { ValueIndex } from "../accumulator/value-index.ts";
import type { QueryContext } from "../context.ts";
import { compileElementFilter } from "../filter/filter.ts";
import { elementOrder, sorted } from "../merge-sort.ts";
import { exactInteger } from "../numbers/rounding.ts";
import { select } from "../slicing.ts";
import { describeId } from "./storage.ts";
import { type Modifier, type ModifierCompiler, UNCHANGED } from "./tree.ts";

type Comparison = (left: Value, right: Value) => number;

const PUSH_CLAUSES = ["$each", "$slice", "$sort", "$position"];

export const ARRAY_MODIFIERS: Record<string, ModifierCompiler> = {
  $push: compilePush,
  $addToSet: compileAddToSet,
  $pop: compilePop,
  $pull: (operand, _path, context) => removing(compileElementFilter(operand, context)),
  $pullAll: compilePullAll,
};

function compilePush(operand: Value, _path: string, { collator }: QueryContext): Modifier {
  const clauses: Doc = isDoc(operand) && operand.has("$each") ? operand : new Map([["$each", [operand]]]);
  for (const name of clauses.keys()) {
    if (!PUSH_CLAUSES.includes(name)) fail("BadValue", `Unrecognized clause in $push: ${name}`);
  }
  const values = clauses.get("$each");
  if (!Array.isArray(values)) {
    fail("BadValue", `The argument to $each in $push must be an array but it was of type: ${typeName(values)}`);
  }
  const slice = integerClause(clauses, "$slice");
  const comparison = compileSortClause(clauses.get("$sort"), collator);
  const position = integerClause(clauses, "$position");
  const apply: Modifier["apply"] = (current, context) => {
    if (current !== undefined && !Array.isArray(current)) {
      fail(
        "BadValue",
        `The field '${context.path.join(".")}' must be an array but is of type ${typeName(current)} in document ` +
          `{${describeId(context.original)}}`,
      );
    }
    const before = current ?? [];
    let after =
      position === undefined ? before.concat(values) : before.slice(0, position).concat(values, before.slice(position));
    if (comparison) after = sorted(after, comparison);
    if (slice !== undefined) after = slice < 0 ? after.slice(slice) : after.slice(0, slice);
    // A sort counts as a change even when it moves nothing.
    const wasSorted = comparison !== undefined && before.length > 0;
    return current && values.length === 0 && !wasSorted && after.length === before.length ? UNCHANGED : after;
  };
  return { apply, logsAppendsFrom: comparison || position !== undefined ? undefined : 1 };
}

function integerClause(clauses: Doc, name: string): number | undefined {
  const value = clauses.get(name);
  if (value === undefined) return undefined;
  return Number(
    exactInteger(value) ??
      fail("BadValue", `The value for ${name} must be an integer value but was given type: ${typeName(value)}`),
  );
}

function compileSortClause(sort: Value | undefined, collator: Collator | undefined): Comparison | undefined {
  if (sort === undefined) return undefined;
  if (isNumeric(sort)) return elementOrder([{ parts: [], direction: sortDirection(sort) }], collator);
  if (!isDoc(sort)) {
    fail(
      "BadValue",
      "The $sort is invalid: use 1/-1 to sort the whole element, or {field:1/-1} to sort embedded fields",
    );
  }
  if (sort.size === 0) fail("BadValue", "The $sort pattern is empty when it should be a set of fields.");
  const keys = Array.from(sort, ([path, direction]) => {
    const parts = path.split(".");
    if (parts.includes("")) fail("BadValue", `The $sort field is a dotted field but has an empty part: ${path}`);
    return { parts, direction: sortDirection(direction) };
  });
  return elementOrder(keys, collator);
}

function sortDirection(value: Value): number {
  const direction = isNumeric(value) ? toNumber(value) : 0;
  return Math.abs(direction) === 1 ? direction : fail("BadValue", "The $sort element value must be either 1 or -1");
}

function valuesToAdd(operand: Value): Value[] {
  if (!isDoc(operand) || firstName(operand) !== "$each") return [operand];
  const values = operand.get("$each");
  if (!Array.isArray(values)) {
    fail("TypeMismatch", `The argument to $each in $addToSet must be an array but it was of type ${typeName(values)}`);
  }
  if (operand.size > 1) fail("BadValue", `Found unexpected fields after $each in $addToSet: ${formatValue(operand)}`);
  return values;
}

function compileAddToSet(operand: Value, _path: string, { collator }: QueryContext): Modifier {
  const values = valuesToAdd(operand);
  const index = new ValueIndex(collator);
  const distinct = values.filter((value) => index.addNew(value));
  const apply: Modifier["apply"] = (current, context) => {
    if (current !== undefined && !Array.isArray(current)) {
      fail(
        "BadValue",
        `Cannot apply $addToSet to non-array field. Field named '${context.path.at(-1)}' has non-array type ` +
          typeName(current),
      );
    }
    const present = select(current ?? [], (element) => index.find(element) >= 0);
    const isPresent = new Uint8Array(distinct.length);
    for (const element of present) isPresent[index.find(element)] = 1;
    const added = distinct.filter((_, position) => !isPresent[position]);
    if (!current) return added;
    return added.length === 0 ? UNCHANGED : current.concat(added);
  };
  return { apply, logsAppendsFrom: 0 };
}

function compilePop(operand: Value, path: string): Modifier {
  if (!isNumeric(operand)) fail("FailedToParse", `Expected a number in: ${path}: ${formatValue(operand)}`);
  const end = Number(exactInteger(operand));
  if (end !== 1 && end !== -1) fail("FailedToParse", `$pop expects 1 or -1, found: ${formatValue(operand)}`);
  const apply: Modifier["apply"] = (current, context) => {
    if (current === undefined) return UNCHANGED;
    if (!Array.isArray(current)) {
      fail(
        "TypeMismatch",
        `Path '${context.path.join(".")}' contains an element of non-array type '${typeName(current)}'`,
      );
    }
    if (current.length === 0) return UNCHANGED;
    return end === 1 ? current.slice(0, -1) : current.slice(1);
  };
  return { apply, needsViablePath: true };
}

function compilePullAll(operand: Value, _path: string, { collator }: QueryContext): Modifier {
  if (!Array.isArray(operand)) {
    fail("BadValue", `$pullAll requires an array argument but was given a ${typeName(operand)}`);
  }
  const unwanted = ValueIndex.of(operand, collator);
  return removing((element) => unwanted.find(element) >= 0);
}

function removing(isUnwanted: (element: Value) => boolean): Modifier {
  const apply: Modifier["apply"] = (current) => {
    if (current === undefined) return UNCHANGED;
    if (!Array.isArray(current)) fail("BadValue", "Cannot apply $pull to a non-array value");
    const kept = select(current, (element) => !isUnwanted(element));
    return kept.length === current.length ? UNCHANGED : kept;
  };
  return { apply, needsViablePath: true };
}
