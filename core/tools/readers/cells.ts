// The text of a cell as a value of a given type.

import { JsonError } from "../../base/json/scanner.ts";
import { DateTime, Decimal128, double, isInt32, ObjectId, type Value } from "../../base/values.ts";
import { readDate } from "./dates.ts";
import { parseExtendedJson } from "./json.ts";
import { withoutFormulaGuard } from "./layout.ts";
import type { ColumnType, DateOrder, DecimalMark } from "./reader.ts";

export interface CellFormat {
  readonly type: ColumnType;
  readonly decimal: DecimalMark;
  readonly dateOrder?: DateOrder;
  /** Whether the user named the type. */
  readonly isGiven: boolean;
}

/** People and programs write these for no value. In a column of text, they are text. */
export const NO_VALUE = /^(-|–|—|#?n\/a|na|null|none|\\N|#(div\/0|value|ref|num|null)!|#name\?)$/i;
export const SMALL_INTEGER = /^(0|-?[1-9]\d{0,8})$/;
const FULL_WIDTH_DIGIT = /[０-９]/;
const INFINITY = /^(-?)inf(inity)?$/i;
/** Accountants' negatives: `(1.50)` and `1.50-`. Without a mark, `(1)` is likelier a footnote. */
const BOOKED_NEGATIVE = /^\((\d+[.,][\d.,]+)\)$|^(\d+[.,][\d.,]+)-$/;
const NUMBERS: Record<DecimalMark, RegExp> = {
  point: /^[-+−]?(\d+|[1-9]\d{0,2}([, '’\u00a0\u202f])\d{3}(?:\2\d{3})*|(?=\.))(\.\d+)?(e[+-]?\d+)?$/i,
  comma: /^[-+−]?(\d+|[1-9]\d{0,2}([. '’\u00a0\u202f])\d{3}(?:\2\d{3})*|(?=,))(,\d+)?(e[+-]?\d+)?$/i,
};
const OBJECT_ID = /^(?:ObjectId\("?([\da-f]{24})"?\)|([\da-f]{24}))$/i;
const ISO_DATE = /^\d{4}-\d\d-\d\dT[\d:.]+Z$/;
const JSON_VALUE_START = /^(["[{]|-?\d[\d.e+-]*$)/i;
/** This formula tells Excel to keep leading zeros. */
const TEXT_FORMULA = /^="(\d+)"$/;

export const WITH_UNIT = /^-?\p{Sc} ?-?\d[\d.,]*$|^-?\d[\d.,]*\s?[%\p{Sc}]$/u;
export const WITH_SHORT_YEAR = /^(\d\d?([-/.])(?:\d\d?|[a-z]{3})\2)(\d\d)(?= |$)/i;
/** As in POSIX, 69 is 1969 and 68 is 2068. */
const FIRST_SHORT_YEAR = 69;

/**
 * Returns whether a cell of this type is taken as it stands, and tells nothing of how the table writes numbers and
 * dates.
 */
export function keepsText(type: ColumnType | undefined): boolean {
  return type === "string" || type === "any";
}

/**
 * Returns the text in a form that the named type can read. A type that the user names is worth a loss or a guess that
 * inference must not make.
 */
export function asGiven(text: string, type: ColumnType): string {
  if (type === "date") {
    return text.replace(
      WITH_SHORT_YEAR,
      (_, start, _mark, year) => `${start}${year < FIRST_SHORT_YEAR ? 20 : 19}${year}`,
    );
  }
  return !keepsText(type) && WITH_UNIT.test(text) ? text.replace(/[\s%\p{Sc}]/gu, "") : text;
}

/** Returns the number as JavaScript spells it, if the text is one. */
export function plainNumber(text: string, decimal: DecimalMark): string | undefined {
  const match = NUMBERS[decimal].exec(text);
  if (!match) return rareNumber(text, decimal);
  const [, whole, separator, fraction, exponent = ""] = match;
  const sign = text[0] === "-" || text[0] === "−" ? "-" : "";
  const digits = separator ? whole.replaceAll(separator, "") : whole || "0";
  return `${sign}${digits}${fraction ? `.${fraction.slice(1)}` : ""}${exponent}`;
}

function rareNumber(text: string, decimal: DecimalMark): string | undefined {
  if (text === "NaN") return text;
  if (FULL_WIDTH_DIGIT.test(text)) return plainNumber(text.normalize("NFKC"), decimal);
  if (INFINITY.test(text)) return text.replace(INFINITY, "$1Infinity");
  const booked = BOOKED_NEGATIVE.exec(text);
  return booked ? plainNumber(`-${booked[1] ?? booked[2]}`, decimal) : undefined;
}

export function readLong(plain: string | undefined): bigint | undefined {
  if (plain === undefined || !/^-?\d+$/.test(plain)) return undefined;
  const value = BigInt(plain);
  return BigInt.asIntN(64, value) === value ? value : undefined;
}

function readInt(text: string, { decimal }: CellFormat): number | undefined {
  const value = Number(SMALL_INTEGER.test(text) ? text : plainNumber(text, decimal)) + 0;
  return isInt32(value) ? value : undefined;
}

function readDouble(text: string, { decimal }: CellFormat): Value | undefined {
  const plain = plainNumber(text, decimal);
  return plain === undefined ? undefined : double(Number(plain));
}

function readDecimal(text: string, { decimal }: CellFormat): Value | undefined {
  try {
    return Decimal128.fromString(plainNumber(text, decimal) ?? "");
  } catch {
    return undefined;
  }
}

export function readBool(text: string): boolean | undefined {
  return /^(true|false)$/i.test(text) ? text.length === 4 : undefined;
}

export function readObjectId(text: string): ObjectId | undefined {
  const match = OBJECT_ID.exec(text);
  return match ? ObjectId.createFromHexString(match[1] ?? match[2]) : undefined;
}

export function readJsonCell(text: string): Value | undefined {
  try {
    return parseExtendedJson(text);
  } catch (error) {
    if (error instanceof JsonError) return undefined;
    throw error;
  }
}

/** Reads a cell that tells its own type, as JSON, an ObjectId or an ISO date. Returns undefined for plain text. */
export function readAnyValue(text: string): Value | undefined {
  if (ISO_DATE.test(text)) return readDateCell(text);
  if (text.startsWith("ObjectId(")) return readObjectId(text);
  return JSON_VALUE_START.test(text) ? readJsonCell(text) : readBool(text);
}

function readDateCell(text: string, order?: DateOrder): DateTime | undefined {
  const ms = readDate(text, order);
  return ms === undefined ? undefined : new DateTime(ms);
}

/** Each reader returns undefined for text that is not of its type. */
export const CELL_READERS: Record<ColumnType, (text: string, format: CellFormat) => Value | undefined> = {
  string: (text) => (text[0] === "=" ? (TEXT_FORMULA.exec(text)?.[1] ?? text) : withoutFormulaGuard(text)),
  int: readInt,
  long: (text, { decimal }) => readLong(plainNumber(text, decimal)),
  double: readDouble,
  decimal: readDecimal,
  bool: readBool,
  date: (text, { dateOrder }) => readDateCell(text, dateOrder),
  objectId: readObjectId,
  json: readJsonCell,
  any: (text) => readAnyValue(text) ?? withoutFormulaGuard(text),
};
