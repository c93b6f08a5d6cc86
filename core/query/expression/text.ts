// Code points, and the ways in which MongoDB writes values as text.
import { fail } from "../../base/errors.ts";
import {
  BsonType,
  type DateTime,
  type JavaScript,
  type Numeric,
  type Timestamp,
  toNumber,
  typeName,
  typeOf,
} from "../../base/values.ts";
import { UTC } from "../time-zone.ts";
import { compileDateFormat, isoDate } from "./date-format.ts";
import { type Result, textOf } from "./operands.ts";

export function countCodePoints(text: string, start = 0, end = text.length): number {
  let count = 0;
  for (let i = start; i < end; i++) if ((text.charCodeAt(i) & 0xfc00) !== 0xdc00) count++;
  return count;
}

/** The position `count` code points after `start`, or the end of the text. */
export function skipCodePoints(text: string, start: number, count: number): number {
  let at = start;
  for (let i = 0; i < count && at < text.length; i++) at += (text.charCodeAt(at) & 0xfc00) === 0xd800 ? 2 : 1;
  return at;
}

/** Like C's `%g`: with an exponent when it is below -4 or at least `digits`. `rounded` holds the digits to show. */
function generalNotation(rounded: number, digits: number): string {
  if (rounded === 0) return Object.is(rounded, -0) ? "-0" : "0";
  const [mantissa, power] = rounded.toExponential().split("e");
  const exponent = Number(power);
  if (exponent >= -4 && exponent < digits) return String(rounded);
  return `${mantissa}e${power[0]}${power.slice(1).padStart(2, "0")}`;
}

/** The shortest text that reads back as the same double. */
export function formatDouble(value: number): string {
  return Number.isFinite(value) ? generalNotation(value, 16) : String(value);
}

function formatRoughly(value: number): string {
  if (Number.isFinite(value)) return generalNotation(value === 0 ? value : Number(value.toPrecision(6)), 6);
  return Number.isNaN(value) ? "nan" : value > 0 ? "inf" : "-inf";
}

function formatTimestamp({ t, i }: Timestamp): string {
  const text = compileDateFormat("%b %d %H:%M:%S")(t * 1000, UTC);
  return `${text.replace(/ 0(\d) /, "  $1 ")}:${i}`;
}

/** The older string operators take numbers, dates and null for text. They are rougher than `$toString`. */
export function coerceToString(value: Result, name: string): string {
  switch (typeOf(value)) {
    case BsonType.string:
    case BsonType.symbol:
      return textOf(value) as string;
    case BsonType.missing:
    case BsonType.null:
    case BsonType.undefined:
      return "";
    case BsonType.int:
    case BsonType.long:
    case BsonType.decimal:
      return String(value);
    case BsonType.double:
      return formatRoughly(toNumber(value as Numeric));
    case BsonType.date:
      return isoDate((value as DateTime).ms);
    case BsonType.timestamp:
      return formatTimestamp(value as Timestamp);
    case BsonType.javascript:
      return (value as JavaScript).code;
    default:
      return fail(16007, `${name} can't convert from BSON type ${typeName(value)} to String`);
  }
}
