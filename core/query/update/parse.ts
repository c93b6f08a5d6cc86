// From an update's text to its tree. Operands are not looked at until they are compiled, so they may be parameters.
import { fail } from "../../base/errors.ts";
import { indexOfPart } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { storedName } from "../../base/irregular.ts";
import { type Doc, firstName, isDoc, Parameter, typeName, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { someCondition } from "../filter/analysis.ts";
import { type Condition, type DocumentCondition, isDocumentCondition } from "../filter/condition.ts";
import { compileFilter } from "../filter/filter.ts";
import { parseFilter } from "../filter/parse.ts";
import { splitPath } from "../paths.ts";
import { parseUpdateStages } from "../pipeline/parse.ts";
import type { Pipeline } from "../pipeline/stage.ts";
import { NO_PARAMETERS, resolve } from "../prepared/parameters.ts";
import { ARRAY_MODIFIERS } from "./array-operators.ts";
import { FIELD_MODIFIERS, moveFrom, parseDestination } from "./field-operators.ts";
import {
  ALL_ELEMENTS,
  addToTree,
  isDynamicPart,
  isElementsPart,
  type Modifier,
  type ModifierCompiler,
  POSITIONAL,
  parseUpdatePath,
  sortTree,
  type UpdateBranch,
} from "./tree.ts";

export type UpdateTree =
  | { readonly kind: "replacement"; readonly document: Doc | Parameter }
  | { readonly kind: "pipeline"; readonly stages: Pipeline }
  | OperatorUpdate;

export interface OperatorUpdate {
  readonly kind: "operators";
  readonly changes: readonly FieldChange[];
  /** The paths of the changes, in the order in which they are applied. */
  readonly root: UpdateBranch;
  readonly arrayFilters: ArrayFilters;
  /** The paths written, each cut short before its first array index or positional part. */
  readonly paths: string[];
}

/** One operator on one path. A `$rename` is an `$unset` of its source, and a change whose operand names that source. */
export interface FieldChange {
  readonly operator: string;
  readonly path: string;
  readonly operand: Value;
}

const NO_FILTERS: ArrayFilters = new Map();
const OPERATORS = new Map<string, ModifierCompiler>(
  Object.entries({
    ...FIELD_MODIFIERS,
    ...ARRAY_MODIFIERS,
    $rename: (source) => moveFrom(splitPath(String(source))),
  } satisfies Record<string, ModifierCompiler>),
);

export function parseUpdate(text: Doc | Doc[] | Parameter, arrayFilters?: readonly Doc[]): UpdateTree {
  const filters = arrayFilters?.length ? parseArrayFilters(arrayFilters) : NO_FILTERS;
  if (Array.isArray(text)) {
    if (filters.size > 0) fail("FailedToParse", "arrayFilters may not be specified for pipeline-style updates");
    return { kind: "pipeline", stages: parseUpdateStages(text) };
  }
  if (text instanceof Parameter || !firstName(text)?.startsWith("$")) return { kind: "replacement", document: text };
  const changes: FieldChange[] = [];
  try {
    return parseOperators(text, filters, changes);
  } catch (error) {
    // MongoDB reports the first fault in the text, which may be an earlier operand.
    for (const change of changes) if (!(change.operand instanceof Parameter)) compileModifier(change, {});
    throw error;
  }
}

export function compileModifier(
  { operator, path, operand }: FieldChange,
  context: QueryContext,
  parameters = NO_PARAMETERS,
): Modifier {
  return compilerOf(operator)(resolve(operand, parameters), path, context);
}

function parseOperators(spec: Doc, arrayFilters: ArrayFilters, changes: FieldChange[]): OperatorUpdate {
  const root: UpdateBranch = { kind: "fields", children: new Map() };
  const written: string[][] = [];
  const add = (parts: string[], change: FieldChange): void => {
    addToTree(root, parts, { kind: "modifier", index: changes.push(change) - 1 });
    written.push(parts);
  };
  for (const [key, operands] of spec) {
    const operator = storedName(key);
    compilerOf(operator);
    for (const [name, operand] of operandsOf(operator, operands)) {
      const path = storedName(name);
      const parts = parseUpdatePath(path);
      if (path.includes("$")) checkDynamicParts(parts, path, arrayFilters);
      add(parts, { operator: operator === "$rename" ? "$unset" : operator, path, operand });
      if (operator !== "$rename") continue;
      const destination = parseDestination(path, operand);
      add(destination, { operator, path: destination.join("."), operand: path });
    }
  }
  if (arrayFilters.size > 0) checkFiltersUsed(arrayFilters, new Set(written.flat()), spec);
  sortTree(root);
  return { kind: "operators", changes, root, arrayFilters, paths: written.map(fixedPrefix) };
}

function compilerOf(operator: string): ModifierCompiler {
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

/** The conditions on array elements, by the path part that names them: `$[identifier]`. */
export type ArrayFilters = ReadonlyMap<string, Condition>;

const PREFIX = "Error parsing array filter :: caused by ::";

function parseArrayFilters(specs: readonly Doc[]): ArrayFilters {
  const filters = new Map<string, Condition>();
  for (const spec of specs) {
    const condition = parseFilter(spec);
    someCondition(condition, (clause) => isDocumentCondition(clause) && refuseDocumentCondition(clause));
    const identifier = identifierOf(spec);
    const part = `$[${identifier}]`;
    if (filters.has(part)) {
      fail("FailedToParse", `Found multiple array filters with the same top-level field name ${identifier}`);
    }
    filters.set(part, condition);
  }
  return filters;
}

export function compileArrayFilters(
  filters: ArrayFilters,
  context: QueryContext,
): Map<string, (element: Value) => boolean> {
  const tests = new Map<string, (element: Value) => boolean>();
  for (const [part, condition] of filters) {
    const { matches } = compileFilter(condition, context);
    const identifier = part.slice(2, -1);
    const holder: Doc = new Map();
    tests.set(part, (element) => matches(holder.set(identifier, element)));
  }
  return tests;
}

function identifierOf(spec: Doc): string {
  const [identifier, other] = new Set(topLevelNames(spec));
  if (identifier === undefined) {
    fail("FailedToParse", "Cannot use an expression without a top-level field name in arrayFilters");
  }
  if (other !== undefined) {
    fail("FailedToParse", `${PREFIX} Expected a single top-level field name, found '${identifier}' and '${other}'`);
  }
  if (!/^[a-z][a-zA-Z0-9]*$/.test(identifier)) {
    fail(
      "BadValue",
      `${PREFIX} The top-level field name must be an alphanumeric string beginning with a lowercase letter, ` +
        `found '${identifier}'`,
    );
  }
  return identifier;
}

/** Reads the names from the text, because a condition such as `$in: []` is simplified to one without a path. */
function topLevelNames(spec: Doc): string[] {
  return Array.from(spec).flatMap(([name, operand]) => {
    if (name.startsWith("$")) return Array.isArray(operand) ? operand.filter(isDoc).flatMap(topLevelNames) : [];
    return isEmptyAll(operand) ? [] : name.split(".", 1);
  });
}

/** Returns true for `$all: []`, whose path MongoDB's parser forgets. */
function isEmptyAll(operand: Value): boolean {
  const values = isDoc(operand) && operand.size === 1 ? operand.get("$all") : undefined;
  return Array.isArray(values) && values.length === 0;
}

function refuseDocumentCondition({ kind }: DocumentCondition): never {
  const code = kind === "where" || kind === "text" ? "BadValue" : "QueryFeatureNotAllowed";
  fail(code, `${PREFIX} $${kind} is not allowed in this context`);
}
