// Parses `{ $set: …, $inc: … }` into a tree.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { storedName } from "../../base/irregular.ts";
import { type Doc, isDoc, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import type { ArrayFilters } from "./array-filters.ts";
import { ARRAY_OPERATORS } from "./array-operators.ts";
import { FIELD_OPERATORS, removal } from "./field-operators.ts";
import { indexOfPart, type Modifier, type ModifierParser } from "./modifier.ts";
import { moveFrom, parseDestination } from "./rename.ts";
import {
  ALL_ELEMENTS,
  addToTree,
  type Branch,
  isDynamicPart,
  isElementsPart,
  POSITIONAL,
  parseUpdatePath,
  sortTree,
} from "./tree.ts";

export interface ParsedOperators {
  readonly root: Branch;
  readonly arrayFilters: ArrayFilters;
  /** The paths written, each cut short before its first array index or positional part. */
  readonly paths: string[];
}

const OPERATORS = new Map<string, ModifierParser>(
  Object.entries({ ...FIELD_OPERATORS, ...ARRAY_OPERATORS, $rename: removal }),
);

export function parseOperators(spec: Doc, arrayFilters: ArrayFilters, context: QueryContext): ParsedOperators {
  const root: Branch = { kind: "fields", children: new Map() };
  const written: string[][] = [];
  const add = (parts: string[], leaf: Modifier): void => {
    addToTree(root, parts, leaf);
    written.push(parts);
  };
  for (const [key, operands] of spec) {
    const operator = storedName(key);
    const parse = parserOf(operator);
    for (const [name, operand] of operandsOf(operator, operands)) {
      const path = storedName(name);
      const parts = parseUpdatePath(path);
      if (path.includes("$")) checkDynamicParts(parts, path, arrayFilters);
      add(parts, parse(operand, path, context));
      if (operator === "$rename") add(parseDestination(path, operand), moveFrom(parts));
    }
  }
  if (arrayFilters.size > 0) checkFiltersUsed(arrayFilters, new Set(written.flat()), spec);
  sortTree(root);
  return { root, arrayFilters, paths: written.map(fixedPrefix) };
}

function parserOf(operator: string): ModifierParser {
  return (
    OPERATORS.get(operator) ??
    fail(
      "FailedToParse",
      `Unknown modifier: ${operator}. Expected a valid update modifier or pipeline-style update specified as an array`,
    )
  );
}

function operandsOf(operator: string, operands: Value): Doc {
  if (isDoc(operands)) return operands;
  return fail(
    "FailedToParse",
    `Modifiers operate on fields but we found type ${typeName(operands)} instead. For example: ` +
      `{$mod: {<field>: ...}} not {${operator}: ${formatValue(operands)}}`,
  );
}

function checkDynamicParts(parts: readonly string[], path: string, arrayFilters: ArrayFilters): void {
  if (parts.indexOf(POSITIONAL) !== parts.lastIndexOf(POSITIONAL)) {
    fail("BadValue", `Too many positional (i.e. '$') elements found in path '${path}'`);
  }
  if (isDynamicPart(parts[0])) {
    const what = parts[0] === POSITIONAL ? "positional (i.e. '$')" : "array filter identifier (i.e. '$[<id>]')";
    fail("BadValue", `Cannot have ${what} element in the first position in path '${path}'`);
  }
  const unknown = parts.find((part) => isElementsPart(part) && part !== ALL_ELEMENTS && !arrayFilters.has(part));
  if (unknown) fail("BadValue", `No array filter found for identifier '${unknown.slice(2, -1)}' in path '${path}'`);
}

function checkFiltersUsed(arrayFilters: ArrayFilters, parts: ReadonlySet<string>, spec: Doc): void {
  for (const part of arrayFilters.keys()) {
    if (parts.has(part)) continue;
    fail(
      "FailedToParse",
      `The array filter for identifier '${part.slice(2, -1)}' was not used in the update ${formatValue(spec)}`,
    );
  }
}

function fixedPrefix(parts: readonly string[]): string {
  if (parts.length === 1) return parts[0];
  const end = parts.findIndex((part, i) => i > 0 && (isDynamicPart(part) || indexOfPart(part) !== undefined));
  return (end < 0 ? parts : parts.slice(0, end)).join(".");
}
