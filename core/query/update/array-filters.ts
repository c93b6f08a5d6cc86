import { fail } from "../../base/errors.ts";
import type { Doc, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import type { Condition } from "../filter/condition.ts";
import { compileFilter } from "../filter/filter.ts";

/** Tests of array elements, by the path part that names them: `$[identifier]`. */
export type ArrayFilters = ReadonlyMap<string, (element: Value) => boolean>;

const PREFIX = "Error parsing array filter :: caused by ::";

export function parseArrayFilters(specs: readonly Doc[], context: QueryContext): ArrayFilters {
  const filters = new Map<string, (element: Value) => boolean>();
  for (const spec of specs) {
    const filter = compileFilter(spec, context);
    const identifier = identifierOf(filter.condition);
    const part = `$[${identifier}]`;
    if (filters.has(part)) {
      fail("FailedToParse", `Found multiple array filters with the same top-level field name ${identifier}`);
    }
    const holder: Doc = new Map();
    filters.set(part, (element) => filter.matches(holder.set(identifier, element)));
  }
  return filters;
}

function identifierOf(condition: Condition): string {
  const [identifier, other] = new Set(topLevelNames(condition));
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

function topLevelNames(condition: Condition): string[] {
  switch (condition.kind) {
    case "and":
    case "or":
      return condition.children.flatMap(topLevelNames);
    case "not":
      return topLevelNames(condition.child);
    case "documentTest": {
      const { operator } = condition;
      const code = operator === "$where" || operator === "$text" ? "BadValue" : "QueryFeatureNotAllowed";
      return fail(code, `${PREFIX} ${operator} is not allowed in this context`);
    }
    default:
      return condition.path.split(".", 1);
  }
}
