// Narrows a filter under a collation for the engine, which has no collator and would ask the host about every value.
import type { Collator } from "../../base/compare.ts";
import { Regex, type Value } from "../../base/values.ts";
import type { Condition } from "../filter/condition.ts";
import { allOf } from "../filter/logic.ts";

const PRINTABLE = /^[ -~]{1,100}$/;
const UNPRINTABLE = new Regex("[^ -~]", "");
const MAX_TEXTS = 8;

/** Returns the same condition, in which each equality with printable ASCII comes with patterns that its matches have. */
export function withPrefilters(condition: Condition, collator: Collator | undefined): Condition {
  if (!collator?.tellsAsciiApart) return condition;
  switch (condition.kind) {
    case "and":
    case "or":
      return { ...condition, children: condition.children.map((child) => withPrefilters(child, collator)) };
    case "not":
      return { ...condition, child: withPrefilters(condition.child, collator) };
    case "compare":
      return condition.operator === "$eq" ? withPatterns(condition, [condition.value]) : condition;
    case "in":
      return condition.patterns.length === 0 ? withPatterns(condition, condition.values) : condition;
    default:
      return condition;
  }
}

function withPatterns(equality: Extract<Condition, { path: string }>, values: readonly Value[]): Condition {
  if (values.length > MAX_TEXTS || !values.every(isPrintable)) return equality;
  const starts = values.map((text) => new Regex(`^${text.replace(/\W/g, "\\$&")}`, "i"));
  return allOf([{ kind: "in", path: equality.path, values: [], patterns: [...starts, UNPRINTABLE] }, equality]);
}

function isPrintable(value: Value): value is string {
  return typeof value === "string" && PRINTABLE.test(value);
}
