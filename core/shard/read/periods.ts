// Group keys that name a period. The engine groups by the start of the local month, day, hour, minute or second, and the
// host works the real expression out once for each of those.

import type { Operand } from "../../../bindings/engine/programs.ts";
import type { Value } from "../../base/values.ts";
import { truncateDate } from "../../query/calendar.ts";
import { fixedZoneOf, localTimeOf } from "../../query/expression/date-lowering.ts";
import { lowerConstant, lowerExpression, type PathResolver } from "../../query/expression/lower.ts";
import { argumentOf, callOf, constantOf, type Expression, type OperatorCall } from "../../query/expression/tree.ts";
import { type TimeZone, UTC } from "../../query/time-zone.ts";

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

function grainOfFormat(format: Value | undefined, zone: TimeZone): Grain | undefined {
  if (typeof format !== "string") return undefined;
  const used = new Set(format.match(/%./gs));
  if (used.has("%L") || (zone !== UTC && (used.has("%z") || used.has("%Z")))) return undefined;
  const hasOthers = [...used].some((each) => each !== "%Y" && !UNITS.some(({ specifier }) => specifier === each));
  const finest = Math.max(
    UNITS.findLastIndex(({ specifier }) => used.has(specifier)),
    Number(hasOthers),
  );
  const isOneToOne = used.has("%Y") && UNITS.slice(0, finest + 1).every(({ specifier }) => used.has(specifier));
  return { variant: UNITS[finest].variant, isOneToOne };
}

function grainOf(call: OperatorCall, zone: TimeZone): Grain | undefined {
  const name = call.operator;
  if (name === "$dateToString") return grainOfFormat(literalOf(argumentOf(call, "format")), zone);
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

/** Returns the instant of noon on a local day, which no change of the clocks skips. */
function noonOf(day: Expression, timezone: Expression): Expression {
  const parts = ["$year", "$month", "$dayOfMonth"].map((part) => ({ ...callOf(part, [day]), names: ["date"] }));
  const names = ["year", "month", "day", "hour", "timezone"];
  return { ...callOf("$dateFromParts", [...parts, constantOf(12), timezone]), names };
}

function withoutZone(call: OperatorCall): OperatorCall {
  const at = call.names?.indexOf("timezone") ?? -1;
  return at < 0 ? call : { ...call, args: call.args.toSpliced(at, 1), names: call.names?.toSpliced(at, 1) };
}

/** `start` is where the host finds the start of the period. */
export function periodOf(key: Expression, resolve: PathResolver, start: Expression): Period | undefined {
  if (key.kind !== "call") return undefined;
  const dateAt = key.names?.indexOf("date") ?? 0;
  const isFixed = key.args.every((argument, at) => at === dateAt || literalOf(argument) !== undefined);
  const zone = isFixed ? fixedZoneOf(key) : undefined;
  const grain = zone && grainOf(key, zone);
  const date = grain && lowerExpression(key.args[dateAt], resolve);
  if (!zone || !grain || !date) return undefined;
  const period = (from: TimeZone, expression: Expression): Period => ({
    operand: { operator: "truncateDate", variant: grain.variant, operands: [localTimeOf(date, from, lowerConstant)] },
    isOneToOne: grain.isOneToOne && !argumentOf(key, "onNull"),
    expression,
  });
  const of = (value: Expression): OperatorCall => ({ ...key, args: key.args.with(dateAt, value) });
  if (key.operator !== "$dateTrunc" || zone === UTC) return period(zone, withoutZone(of(start)));
  if (grain.variant === MONTH.variant || grain.variant === DAY.variant) {
    return period(zone, of(noonOf(start, argumentOf(key, "timezone") as Expression)));
  }
  // Shorter bins are elapsed time since an instant in the zone, so they are those of UTC if they start together.
  return truncateDate(0, "millisecond", grain.variant, zone) === 0 ? period(UTC, of(start)) : undefined;
}
