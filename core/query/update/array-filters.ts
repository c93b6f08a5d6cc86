import { fail } from "../../base/errors.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { someCondition } from "../filter/analysis.ts";
import { type Condition, type DocumentCondition, isDocumentCondition } from "../filter/condition.ts";
import { compileFilter } from "../filter/filter.ts";
import { parseFilter } from "../filter/parse.ts";

/** The conditions on array elements, by the path part that names them: `$[identifier]`. */
export type ArrayFilters = ReadonlyMap<string, Condition>;

const PREFIX = "Error parsing array filter :: caused by ::";

export function parseArrayFilters(specs: readonly Doc[]): ArrayFilters {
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

/** MongoDB's parser forgets the path of this one. */
function isEmptyAll(operand: Value): boolean {
  const values = isDoc(operand) && operand.size === 1 ? operand.get("$all") : undefined;
  return Array.isArray(values) && values.length === 0;
}

function refuseDocumentCondition({ kind }: DocumentCondition): never {
  const code = kind === "where" || kind === "text" ? "BadValue" : "QueryFeatureNotAllowed";
  fail(code, `${PREFIX} $${kind} is not allowed in this context`);
}
