// Group keys that name a period in UTC. The engine groups by the start of the day, hour, minute or second, and the host
// works the real expression out once for each of those.
import type { Operand } from "../../../bindings/programs.ts";
import { type Doc, firstName, isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileExpression } from "../../query/expression/expression.ts";
import { compileOperand, type PathResolver } from "./operand.ts";

export interface Period {
  readonly operand: Operand;
  finish(start: Value): Value | undefined;
}

const [SECOND_MS, MINUTE_MS, HOUR_MS, DAY_MS] = [1000, 60_000, 3_600_000, 86_400_000];
const DAY_PARTS = new Set(["$dayOfYear", "$week", "$isoWeek", "$isoWeekYear", "$isoDayOfWeek"]);
const UNIT_MS = new Map<Value | undefined, number>([
  ["second", SECOND_MS],
  ["minute", MINUTE_MS],
  ["hour", HOUR_MS],
  ...["day", "week", "month", "quarter", "year"].map((unit): [string, number] => [unit, DAY_MS]),
]);

function formatMs(format: Value | undefined): number | undefined {
  if (typeof format !== "string" || format.includes("%L")) return undefined;
  if (format.includes("%S")) return SECOND_MS;
  if (format.includes("%M")) return MINUTE_MS;
  return format.includes("%H") ? HOUR_MS : DAY_MS;
}

/** How long the operator's result stays the same. */
function lengthMs(name: string, options: Doc): number | undefined {
  if (name === "$dateToString") return formatMs(options.get("format"));
  if (name === "$dateTrunc") return UNIT_MS.get(options.get("unit"));
  return DAY_PARTS.has(name) ? DAY_MS : undefined;
}

function isLiteral(value: Value): boolean {
  return typeof value === "number" || (typeof value === "string" && !value.startsWith("$"));
}

export function periodOf(spec: Value, resolve: PathResolver, context: QueryContext): Period | undefined {
  if (!isDoc(spec)) return undefined;
  const name = firstName(spec) ?? "";
  const given = spec.get(name) ?? null;
  const options: Doc = isDoc(given) && given.has("date") ? given : new Map([["date", given]]);
  const isFixed = [...options].every(([option, value]) => option === "date" || isLiteral(value));
  const variant = isFixed && !options.has("timezone") ? lengthMs(name, options) : undefined;
  const date = variant && compileOperand(options.get("date"), resolve);
  if (!date) return undefined;
  const { evaluate } = compileExpression(new Map([[name, new Map(options).set("date", "$start")]]), context);
  return {
    operand: { operator: "truncateDate", variant, operands: [date] },
    finish: (start) => evaluate(new Map([["start", start]])),
  };
}
