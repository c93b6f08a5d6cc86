// Group keys that name a period in UTC. The engine groups by the start of the month, day, hour, minute or second, and the host
// works the real expression out once for each of those.
import type { Operand } from "../../../bindings/engine/programs.ts";
import { type Doc, firstName, isDoc, type Value } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileExpression } from "../../query/expression/expression.ts";
import { compileOperand, type PathResolver } from "./operand.ts";

export interface Period {
  readonly operand: Operand;
  /** Whether no two starts give one result, so that the host has no groups to merge. */
  readonly isOneToOne: boolean;
  finish(start: Value): Value | undefined;
}

/** From the longest, with the engine's name for each and a format's specifier. */
const UNITS = [
  { name: "month", variant: 0, specifier: "%m" },
  { name: "day", variant: 86_400_000, specifier: "%d" },
  { name: "hour", variant: 3_600_000, specifier: "%H" },
  { name: "minute", variant: 60_000, specifier: "%M" },
  { name: "second", variant: 1000, specifier: "%S" },
];
const [MONTH, DAY] = UNITS;
const DAY_PARTS = new Set(["$dayOfYear", "$week", "$isoWeek", "$isoWeekYear", "$isoDayOfWeek"]);

/** For how long a result stays the same. */
interface Grain {
  readonly variant: number;
  readonly isOneToOne: boolean;
}

function grainOfFormat(format: Value | undefined): Grain | undefined {
  if (typeof format !== "string") return undefined;
  const used = new Set(format.match(/%./gs));
  if (used.has("%L")) return undefined;
  const hasOthers = [...used].some((each) => each !== "%Y" && !UNITS.some(({ specifier }) => specifier === each));
  const finest = Math.max(
    UNITS.findLastIndex(({ specifier }) => used.has(specifier)),
    Number(hasOthers),
  );
  const isOneToOne = used.has("%Y") && UNITS.slice(0, finest + 1).every(({ specifier }) => used.has(specifier));
  return { variant: UNITS[finest].variant, isOneToOne };
}

function grainOf(name: string, options: Doc): Grain | undefined {
  if (name === "$dateToString") return grainOfFormat(options.get("format"));
  if (name !== "$dateTrunc") return DAY_PARTS.has(name) ? { variant: DAY.variant, isOneToOne: false } : undefined;
  const given = options.get("unit");
  const unit = UNITS.find((each) => each.name === given);
  if (unit) return { variant: unit.variant, isOneToOne: !options.has("binSize") };
  const shorter = given === "week" ? DAY : given === "quarter" || given === "year" ? MONTH : undefined;
  return shorter && { variant: shorter.variant, isOneToOne: false };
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
  const grain = isFixed && !options.has("timezone") ? grainOf(name, options) : undefined;
  const date = grain && compileOperand(options.get("date"), resolve);
  if (!grain || !date) return undefined;
  const { evaluate } = compileExpression(new Map([[name, new Map(options).set("date", "$start")]]), context);
  return {
    operand: { operator: "truncateDate", variant: grain.variant, operands: [date] },
    isOneToOne: grain.isOneToOne && !options.has("onNull"),
    finish: (start) => evaluate(new Map([["start", start]])),
  };
}
