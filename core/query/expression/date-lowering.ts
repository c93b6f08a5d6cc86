// The engine's forms of date operators. It knows only UTC, so a date in a zone is first shifted to the local time.
import type { Operand } from "../../../bindings/engine/programs.ts";
import { Binary, type Value } from "../../base/values.ts";
import { isTimeUnit, lengthOf } from "../calendar.ts";
import { DAY_MS, type TimeZone, UTC, zoneNamed } from "../time-zone.ts";
import type { Operator } from "./operator.ts";
import { argumentOf, type OperatorCall } from "./tree.ts";

type LowerConstant = (value: Value) => Operand;

export function constantArgument(call: OperatorCall, name: string): Value | undefined {
  const argument = argumentOf(call, name);
  return argument?.kind === "constant" ? argument.value : undefined;
}

/** Returns the call's zone, if it is known before any document is. */
export function fixedZoneOf(call: OperatorCall): TimeZone | undefined {
  if (!argumentOf(call, "timezone")) return UTC;
  const name = constantArgument(call, "timezone");
  return typeof name === "string" ? zoneNamed(name) : undefined;
}

export function localTimeOf(date: Operand, zone: TimeZone, constant: LowerConstant): Operand {
  if (zone === UTC) return date;
  return { operator: "localTime", operands: [date, constant(new Binary(new Uint8Array(zone.offsetTable().buffer)))] };
}

function operandNamed(operands: Operand[], { names = [] }: OperatorCall, name: string): Operand {
  return operands[names.indexOf(name)];
}

export function lowerDatePart(variant: number): Operator["lower"] {
  return (operands, constant, call) => {
    const zone = fixedZoneOf(call);
    const date = operandNamed(operands, call, "date");
    return zone && { operator: "datePart", variant, operands: [localTimeOf(date, zone, constant)] };
  };
}

/** In a zone, a unit below a day counts elapsed time as well as the wall clock's, which is left to the host. */
export const lowerDateDiff: Operator["lower"] = (operands, constant, call) => {
  const unit = constantArgument(call, "unit");
  const zone = fixedZoneOf(call);
  if (!zone || !isTimeUnit(unit) || argumentOf(call, "startOfWeek")) return undefined;
  const variant = lengthOf(unit);
  if (zone === UTC ? variant > DAY_MS : variant !== DAY_MS) return undefined;
  const dates = ["startDate", "endDate"].map((name) => localTimeOf(operandNamed(operands, call, name), zone, constant));
  return { operator: "dateDifference", variant, operands: dates };
};
