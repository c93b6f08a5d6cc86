// Dates as text: written by the specifiers of a format, and read by a format or in any of the common spellings.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  DATE_PARTS,
  daysFromCivil,
  daysFromIsoWeek,
  daysInMonth,
  findWeekday,
  floorMod,
  MONTH_NAMES,
  timeOfDay,
  weekdayOf,
} from "../calendar.ts";
import { DAY_MS, fromLocal, offsetOf, type TimeZone, UTC } from "../time-zone.ts";

export type DateFormat = (ms: number, zone: TimeZone) => string;
type Piece = (local: number, offset: number) => string;

export const ISO_FORMAT = "%Y-%m-%dT%H:%M:%S.%LZ";

function padded(part: (local: number) => number, width: number): Piece {
  return (local) => {
    const value = part(local);
    if (value < 0 || value > 9999) fail(18537, `Could not convert date to string: the year ${value} is outside 0-9999`);
    return String(value).padStart(width, "0");
  };
}

function formatOffset(offset: number): string {
  const minutes = Math.trunc(Math.abs(offset) / 60_000);
  return (offset < 0 ? "-" : "+") + String(Math.trunc(minutes / 60) * 100 + (minutes % 60)).padStart(4, "0");
}

const FORMAT_SPECIFIERS: Readonly<Record<string, Piece>> = {
  "%b": (local) => MONTH_NAMES[DATE_PARTS.month(local) - 1].slice(0, 3),
  "%B": (local) => MONTH_NAMES[DATE_PARTS.month(local) - 1],
  "%d": padded(DATE_PARTS.dayOfMonth, 2),
  "%G": padded(DATE_PARTS.isoWeekYear, 4),
  "%H": padded(DATE_PARTS.hour, 2),
  "%j": padded(DATE_PARTS.dayOfYear, 3),
  "%L": padded(DATE_PARTS.millisecond, 3),
  "%m": padded(DATE_PARTS.month, 2),
  "%M": padded(DATE_PARTS.minute, 2),
  "%S": padded(DATE_PARTS.second, 2),
  "%u": padded(DATE_PARTS.isoDayOfWeek, 1),
  "%U": padded(DATE_PARTS.week, 2),
  "%V": padded(DATE_PARTS.isoWeek, 2),
  "%w": padded(DATE_PARTS.dayOfWeek, 1),
  "%Y": padded(DATE_PARTS.year, 4),
  "%z": (_local, offset) => formatOffset(offset),
  "%Z": (_local, offset) => String(Math.trunc(offset / 60_000)),
  "%%": () => "%",
};

/** Splits a format into the entries of its specifiers and the plain text between them. */
function readFormat<T>(format: string, specifiers: Readonly<Record<string, T>>, plain: (text: string) => T): T[] {
  return (format.match(/%.?|[^%]+/gs) ?? []).map((piece) => {
    if (piece[0] !== "%") return plain(piece);
    if (piece === "%") fail(18535, "Unmatched '%' at end of format string");
    return specifiers[piece] ?? fail(18536, `Invalid format character '${piece}' in format string`);
  });
}

export function compileDateFormat(format: string): DateFormat {
  const pieces = readFormat(format, FORMAT_SPECIFIERS, (text) => () => text);
  return (ms, zone) => {
    const offset = zone.offsetAt(ms);
    let text = "";
    for (const piece of pieces) text += piece(ms + offset, offset);
    return text;
  };
}

const isoFormat = compileDateFormat(ISO_FORMAT);

export function isoDate(ms: number): string {
  return isoFormat(ms, UTC);
}

type Field =
  | "year"
  | "month"
  | "day"
  | "dayOfYear"
  | "isoYear"
  | "isoWeek"
  | "isoDay"
  | "weekday"
  | "hour"
  | "minute"
  | "second"
  | "millisecond"
  | "offset";
type Fields = Partial<Record<Field, number>>;

/** A piece of a date. `read` gives NaN for a field, or nothing at all, when the matched text makes no sense. */
interface Token {
  readonly pattern: RegExp | string;
  readonly read: (groups: string[]) => Fields | undefined;
}

const MAX_DATE_TEXT = 1000;
const HOUR_MS = 3_600_000;
const ZONE_HOURS = new Map(
  Object.entries({
    ...{ z: 0, ut: 0, utc: 0, gmt: 0, wet: 0, west: 1, bst: 1, cet: 1, cest: 2, met: 1, mest: 2, eet: 2, eest: 3 },
    ...{ est: -5, edt: -4, cst: -6, cdt: -5, mst: -7, mdt: -6, pst: -8, pdt: -7, akst: -9, akdt: -8, hst: -10 },
    ...{ ast: -4, adt: -3, nst: -3.5, ndt: -2.5, msk: 3, ist: 2, sast: 2, wat: 1, cat: 2, eat: 3, pkt: 5, hkt: 8 },
    ...{ jst: 9, kst: 9, awst: 8, acst: 9.5, acdt: 10.5, aest: 10, aedt: 11, nzst: 12, nzdt: 13 },
  }),
);

function zoneOffset(name: string): number {
  const lower = name.toLowerCase();
  // The military zones are single letters.
  const east = lower.length === 1 ? "abcdefghiklm".indexOf(lower) + 1 : 0;
  const west = lower.length === 1 ? "nopqrstuvwxy".indexOf(lower) + 1 : 0;
  return (east || -west || (ZONE_HOURS.get(lower) ?? Number.NaN)) * HOUR_MS;
}

function monthNumber(text: string): number {
  const lower = text.toLowerCase().replace(/^sept$/, "sep");
  const index = MONTH_NAMES.findIndex((name) => [name.toLowerCase(), name.toLowerCase().slice(0, 3)].includes(lower));
  return index < 0 ? Number(text) : index + 1;
}

function fullYear(text: string): number {
  const year = Number(text);
  return text.length >= 4 || year >= 100 ? year : year + (year < 70 ? 2000 : 1900);
}

function fractionToMs(digits: string): number {
  return Number(digits.slice(0, 3).padEnd(3, "0"));
}

const READERS: Partial<Record<Field, (text: string) => number>> = { month: monthNumber, millisecond: fractionToMs };

/** Returns a token whose groups are these fields, in order. */
function token(pattern: RegExp, ...fields: Field[]): Token {
  const read = (groups: string[]): Fields => {
    const found = fields.flatMap((field, i) => (groups[i] ? [[field, (READERS[field] ?? Number)(groups[i])]] : []));
    return Object.fromEntries(found);
  };
  return { pattern, read };
}

/** Returns a token for a date whose groups come in the order given, as in "dmy". The day defaults to the first. */
function dateToken(pattern: RegExp, order: string): Token {
  const read = (groups: string[]): Fields => {
    const [year, month, day = "1"] = [..."ymd"].map((letter) => groups[order.indexOf(letter)]);
    return { year: fullYear(year), month: monthNumber(month), day: Number(day) };
  };
  return { pattern, read };
}

function readClock([hours, minute = "0", second = "0", fraction = "0", half]: string[]): Fields | undefined {
  let hour = Number(hours);
  if (half && (hour < 1 || hour > 12)) return undefined;
  if (half) hour = (hour % 12) + (half.toLowerCase() === "p" ? 12 : 0);
  return { hour, minute: Number(minute), second: Number(second), millisecond: fractionToMs(fraction) };
}

const ZONE: Token = {
  pattern: /\(?(?:(?:GMT)?([-+])(\d\d?)(?::?(\d\d)(?::?(\d\d))?)?(?!\d)|([a-z]+))\)?/iy,
  read: ([sign, hours, minutes, seconds, name]) => ({
    offset: name ? zoneOffset(name) : offsetOf(sign, hours, minutes, seconds),
  }),
};

/** These tokens are tried in order at each position, and the first that makes sense is taken. */
const FREE_TOKENS: readonly Token[] = [
  token(/[\s,.]+/y),
  {
    pattern: /@(-?\d{1,15}(?:\.\d{1,6})?)/y,
    read: ([seconds]) => ({ year: 1970, month: 1, day: 1, millisecond: Math.floor(Number(seconds) * 1000), offset: 0 }),
  },
  token(/(\d{4})-?W(\d\d)(?:-?([0-7]))?/y, "isoYear", "isoWeek", "isoDay"),
  token(/(\d{4})(\d\d)(\d\d)T?(\d\d)(\d\d)(\d\d)(?!\d)/y, "year", "month", "day", "hour", "minute", "second"),
  dateToken(/(\d{4})(\d\d)(\d\d)(?!\d)/y, "ymd"),
  dateToken(/(\d{4})\/(\d\d?)\/(\d\d?)\/?/y, "ymd"),
  dateToken(/(\d{4}):(\d\d):(\d\d)(?= \d\d:)/y, "ymd"),
  dateToken(/(\d\d?)[-.](\d\d?)[-.](\d{4})/y, "dmy"),
  dateToken(/([-+]\d{4,9}|\d{1,4})-(\d\d?)-(\d\d?)/y, "ymd"),
  dateToken(/(\d\d?)\/(\d\d?)\/(\d{1,4})/y, "mdy"),
  dateToken(/(\d{4})-([a-z]{3})-(\d\d)/iy, "ymd"),
  dateToken(/(\d\d?)\/([a-z]{3})\/(\d{4}):/iy, "dmy"),
  dateToken(/(\d{4})-(\d\d?)(?!\d)/y, "ym"),
  {
    pattern: /(\d{4})[-.](00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])(?!\d)/y,
    read: ([year, ordinal]) => ({ year: Number(year), dayOfYear: Number(ordinal) - 1 }),
  },
  dateToken(/(\d\d?)(?:st|nd|rd|th)?[-. ]*([a-z]{3,9})[-. ]*(\d{1,4})(?![\d:])/iy, "dmy"),
  dateToken(/([a-z]{3,9})[-. ]*(\d\d?)(?:st|nd|rd|th)?[-,. ]+(\d{1,4})(?![\d:])/iy, "mdy"),
  dateToken(/([a-z]{3,9})[-. ]*(\d{4})/iy, "my"),
  dateToken(/(\d{4})[-. ]*([a-z]{3,9})/iy, "ym"),
  token(/([a-z]{3,9})[-. ]*(\d\d?)(?:st|nd|rd|th)?(?![\d:])/iy, "month", "day"),
  token(/(\d\d?)(?:st|nd|rd|th)?[-. ]*([a-z]{3,9})/iy, "day", "month"),
  { pattern: /T?(\d\d?)(?:[:.](\d\d?)(?:[:.](\d\d?)(?:[:.](\d+))?)?)? *([ap])\.?m\b\.?/iy, read: readClock },
  { pattern: /T?(\d\d?)[:.](\d\d?)(?:[:.](\d\d?)(?:\.(\d+))?)?/iy, read: readClock },
  { pattern: /(?:T|(?=\d{6}))(\d\d?)(\d\d)?(\d\d)?/iy, read: readClock },
  token(/(\d{4})(?!\d)/y, "year"),
  { pattern: /(noon)|midnight/iy, read: ([noon]) => ({ hour: noon ? 12 : 0 }) },
  { pattern: /([a-z]+)/iy, read: ([name]) => ({ weekday: findWeekday(name) ?? Number.NaN }) },
  ZONE,
];

const PARSE_SPECIFIERS: Readonly<Record<string, Token>> = {
  "%b": token(/([a-z]+)/iy, "month"),
  "%B": token(/([a-z]+)/iy, "month"),
  "%d": token(/(\d\d?)/y, "day"),
  "%G": token(/(\d{1,4})/y, "isoYear"),
  "%H": token(/(\d\d?)/y, "hour"),
  "%j": token(/(\d{1,3})/y, "dayOfYear"),
  "%L": token(/(\d{1,3})/y, "millisecond"),
  "%m": token(/(\d\d?)/y, "month"),
  "%M": token(/(\d\d)/y, "minute"),
  "%S": token(/(\d\d)/y, "second"),
  "%u": token(/([1-7])/y, "isoDay"),
  "%V": token(/(\d\d?)/y, "isoWeek"),
  "%Y": token(/(\d{1,4})/y, "year"),
  "%z": ZONE,
  "%Z": { pattern: /([-+]\d+)/y, read: ([minutes]) => ({ offset: Number(minutes) * 60_000 }) },
  "%%": token(/%/y),
};

class DateReader {
  private readonly fields: Fields = {};
  private at = 0;

  constructor(private readonly text: string) {
    if (text.length > MAX_DATE_TEXT) this.refuse("it is too long");
  }

  get isAtEnd(): boolean {
    return this.at === this.text.length;
  }

  refuse(reason = `unexpected text at position ${this.at}`): never {
    return fail("ConversionFailure", `Error parsing date string ${formatValue(this.text)}: ${reason}`);
  }

  /** Moves past the token, if it comes next. */
  take({ pattern, read }: Token): boolean {
    const match = this.match(pattern);
    const found = match && read(match.slice(1));
    if (!found || Object.values(found).some(Number.isNaN)) return false;
    for (const field in found) if (field in this.fields) this.refuse(`it gives the ${field} twice`);
    Object.assign(this.fields, found);
    this.at += match[0].length;
    return true;
  }

  private match(pattern: RegExp | string): string[] | null {
    if (typeof pattern === "string") return this.text.startsWith(pattern, this.at) ? [pattern] : null;
    pattern.lastIndex = this.at;
    return pattern.exec(this.text);
  }

  finish(zone: TimeZone): number {
    if (!this.isAtEnd) this.refuse();
    const { hour = 0, minute = 0, second = 0, millisecond = 0, offset, weekday } = this.fields;
    if (hour > 23 || minute > 59 || second > 59) this.refuse("the time is invalid");
    if (offset !== undefined && zone !== UTC) this.refuse("it has a time zone, and so has the 'timezone' argument");
    const named = this.days();
    const days = weekday === undefined ? named : named + floorMod(weekday - weekdayOf(named), 7);
    const local = days * DAY_MS + timeOfDay(hour, minute, second, millisecond);
    return offset === undefined ? fromLocal(local, zone) : local - offset;
  }

  private days(): number {
    const { year, month, day, dayOfYear, isoYear, isoWeek, isoDay } = this.fields;
    if ((isoYear ?? isoWeek ?? isoDay) !== undefined) {
      if (isoYear === undefined || (year ?? month ?? day) !== undefined) this.refuse("it mixes ISO and calendar parts");
      if (isoWeek === 0 || (isoWeek ?? 1) > 53) this.refuse("the ISO week is invalid");
      return daysFromIsoWeek(isoYear, isoWeek ?? 1, isoDay ?? 1);
    }
    // MongoDB counts the days of the year from 0 when it reads them.
    if (year !== undefined && dayOfYear !== undefined) return daysFromCivil(year, 1, dayOfYear + 1);
    if (year === undefined || month === undefined || day === undefined) this.refuse("the date is incomplete");
    if (month < 1 || month > 12 || day < 1 || day > daysInMonth(year, month)) this.refuse("the date is invalid");
    return daysFromCivil(year, month, day);
  }
}

export type DateParser = (text: string, zone: TimeZone) => number;

export function compileDateParser(format: string): DateParser {
  const tokens = readFormat(format, PARSE_SPECIFIERS, (text): Token => ({ pattern: text, read: () => ({}) }));
  return (text, zone) => {
    const reader = new DateReader(text);
    for (const expected of tokens) if (!reader.take(expected)) reader.refuse();
    return reader.finish(zone);
  };
}

/** Most dates are ISO 8601 in UTC. Days past the 28th go the long way, because Date.parse lets them overflow. */
const PLAIN_ISO = /^\d{4}-(0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])(T([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{3})?Z)?$/;

export function parseDate(text: string, zone: TimeZone = UTC): number {
  if (zone === UTC && PLAIN_ISO.test(text)) return Date.parse(text);
  const reader = new DateReader(text);
  while (!reader.isAtEnd) if (!FREE_TOKENS.some((candidate) => reader.take(candidate))) reader.refuse();
  return reader.finish(zone);
}
