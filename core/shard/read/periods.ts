// Group keys that name a period in UTC. The engine groups by the start of the month, day, hour, minute or second, and the host
// works the real expression out once for each of those.
import type { Operand } from "../../../bindings/engine/programs.ts";
import type { Value } from "../../base/values.ts";
import { lowerExpression, type PathResolver } from "../../query/expression/lower.ts";
import { argumentOf, type Expression, type OperatorCall } from "../../query/expression/tree.ts";

export interface Period {
  readonly operand: Operand;
  /** A period is one-to-one if no two starts give the same result, so that the host has no groups to merge. */
  readonly isOneToOne: boolean;
  /** The key, as an expression of the start. */
  readonly expression: Expression;
}

/** The units run from the longest, each with the engine's name for it and its specifier in a format. */
const UNITS = [
  { name: "month", variant: 0, specifier: "%m" },
  { name: "day", variant: 86_400_000, specifier: "%d" },
  { name: "hour", variant: 3_600_000, specifier: "%H" },
  { name: "minute", variant: 60_000, specifier: "%M" },
  { name: "second", variant: 1000, specifier: "%S" },
];
const [MONTH, DAY] = UNITS;
const DAY_PARTS = new Set(["$dayOfYear", "$week", "$isoWeek", "$isoWeekYear", "$isoDayOfWeek"]);

/** A Grain is the span of time over which an expression's result stays the same. */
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

function grainOf(call: OperatorCall): Grain | undefined {
  const name = call.operator;
  if (name === "$dateToString") return grainOfFormat(literalOf(argumentOf(call, "format")));
  if (name !== "$dateTrunc") return DAY_PARTS.has(name) ? { variant: DAY.variant, isOneToOne: false } : undefined;
  const given = literalOf(argumentOf(call, "unit"));
  const unit = UNITS.find((each) => each.name === given);
  if (unit) return { variant: unit.variant, isOneToOne: !argumentOf(call, "binSize") };
  const shorter = given === "week" ? DAY : given === "quarter" || given === "year" ? MONTH : undefined;
  return shorter && { variant: shorter.variant, isOneToOne: false };
}

function literalOf(argument: Expression | undefined): string | number | undefined {
  const value = argument?.kind === "constant" ? argument.value : undefined;
  return typeof value === "number" || typeof value === "string" ? value : undefined;
}

/** `start` is where the host finds the start of the period. */
export function periodOf(key: Expression, resolve: PathResolver, start: Expression): Period | undefined {
  if (key.kind !== "call" || argumentOf(key, "timezone")) return undefined;
  const dateAt = key.names?.indexOf("date") ?? 0;
  const isFixed = key.args.every((argument, at) => at === dateAt || literalOf(argument) !== undefined);
  const grain = isFixed ? grainOf(key) : undefined;
  const date = grain && lowerExpression(key.args[dateAt], resolve);
  if (!grain || !date) return undefined;
  return {
    operand: { operator: "truncateDate", variant: grain.variant, operands: [date] },
    isOneToOne: grain.isOneToOne && !argumentOf(key, "onNull"),
    expression: { ...key, args: key.args.with(dateAt, start) },
  };
}
