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

/** The padded spellings of the numbers that have been written, by width. */
const SPELLINGS: string[][] = [];

function padded(part: (local: number) => number, width: number): Piece {
  SPELLINGS[width] ??= [];
  const spellings = SPELLINGS[width];
  return (local) => {
    const value = part(local);
    if (value < 0 || value > 9999) fail(18537, `Could not convert date to string: the year ${value} is outside 0-9999`);
    spellings[value] ??= String(value).padStart(width, "0");
    return spellings[value];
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

const FIELDS = [
  ...(["year", "month", "day", "dayOfYear", "isoYear", "isoWeek", "isoDay", "weekday"] as const),
  ...(["hour", "minute", "second", "millisecond", "offset"] as const),
];
type Field = (typeof FIELDS)[number];
type Fields = Partial<Record<Field, number>>;

/** Each field's place in a reader's list. */
const SLOTS = Object.fromEntries(FIELDS.map((field, slot) => [field, slot])) as Record<Field, number>;

/** Moves the reader past a piece of a date, and returns true, if that piece comes next. */
type Token = (reader: DateReader) => boolean;

const DIGIT_ZERO = 0x30;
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

const MONTH_NUMBERS = new Map(
  MONTH_NAMES.flatMap((name, i) => [name, name.slice(0, 3)].map((spelling) => [spelling.toLowerCase(), i + 1])),
).set("sept", 9);

function monthNumber(text: string): number {
  return MONTH_NUMBERS.get(text.toLowerCase()) ?? Number(text);
}

function fullYear(text: string): number {
  const year = Number(text);
  return text.length >= 4 || year >= 100 ? year : year + (year < 70 ? 2000 : 1900);
}

function fractionToMs(digits: string): number {
  return Number(digits.slice(0, 3).padEnd(3, "0"));
}

/** `read` gives NaN for a field, or nothing at all, when the matched text makes no sense. */
function matching(pattern: RegExp, read: (groups: string[]) => Fields | undefined): Token {
  return (reader) => {
    pattern.lastIndex = reader.at;
    const match = pattern.exec(reader.text);
    const found = match && read(match.slice(1));
    if (!found || Object.values(found).some(Number.isNaN)) return false;
    for (const field in found) reader.set(SLOTS[field as Field], found[field as Field] as number);
    reader.at += match[0].length;
    return true;
  };
}

function literal(text: string): Token {
  return (reader) => {
    for (let i = 0; i < text.length; i++)
      if (reader.text.charCodeAt(reader.at + i) !== text.charCodeAt(i)) return false;
    reader.at += text.length;
    return true;
  };
}

/** Returns a token for a field of so many digits. Those of a millisecond are a fraction. */
function digits(field: Field, least: number, most = least): Token {
  const slot = SLOTS[field];
  return (reader) => {
    const { text, at } = reader;
    let value = 0;
    let count = 0;
    for (; count < most && at + count < text.length; count++) {
      const digit = text.charCodeAt(at + count) - DIGIT_ZERO;
      if (digit < 0 || digit > 9) break;
      value = value * 10 + digit;
    }
    if (count < least) return false;
    reader.set(slot, field === "millisecond" && count < most ? value * 10 ** (most - count) : value);
    reader.at += count;
    return true;
  };
}

/** Returns a token whose groups are these fields, in order. */
function token(pattern: RegExp, ...fields: Field[]): Token {
  return matching(pattern, (groups) => {
    const found: Fields = {};
    for (const [i, field] of fields.entries()) {
      if (groups[i]) found[field] = field === "month" ? monthNumber(groups[i]) : Number(groups[i]);
    }
    return found;
  });
}

/** Returns a token for a date whose groups come in the order given, as in "dmy". The day defaults to the first. */
function dateToken(pattern: RegExp, order: string): Token {
  const [year, month, day] = [..."ymd"].map((letter) => order.indexOf(letter));
  return matching(pattern, (groups) => ({
    year: fullYear(groups[year]),
    month: monthNumber(groups[month]),
    day: day < 0 ? 1 : Number(groups[day]),
  }));
}

function readClock([hours, minute = "0", second = "0", fraction = "0", half]: string[]): Fields | undefined {
  let hour = Number(hours);
  if (half && (hour < 1 || hour > 12)) return undefined;
  if (half) hour = (hour % 12) + (half.toLowerCase() === "p" ? 12 : 0);
  return { hour, minute: Number(minute), second: Number(second), millisecond: fractionToMs(fraction) };
}

const ZONE = matching(
  /\(?(?:(?:GMT)?([-+])(\d\d?)(?::?(\d\d)(?::?(\d\d))?)?(?!\d)|([a-z]+))\)?/iy,
  ([sign, hours, minutes, seconds, name]) => ({
    offset: name ? zoneOffset(name) : offsetOf(sign, hours, minutes, seconds),
  }),
);

const LETTER_Z = literal("Z");
const ZULU: Token = (reader) => {
  const isThere = LETTER_Z(reader);
  if (isThere) reader.set(SLOTS.offset, 0);
  return isThere;
};

/** These tokens are tried in order at each position, and the first that makes sense is taken. */
const FREE_TOKENS: readonly Token[] = [
  token(/[\s,.]+/y),
  matching(/@(-?\d{1,15}(?:\.\d{1,6})?)/y, ([seconds]) => ({
    year: 1970,
    month: 1,
    day: 1,
    millisecond: Math.floor(Number(seconds) * 1000),
    offset: 0,
  })),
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
  matching(/(\d{4})[-.](00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])(?!\d)/y, ([year, ordinal]) => ({
    year: Number(year),
    dayOfYear: Number(ordinal) - 1,
  })),
  dateToken(/(\d\d?)(?:st|nd|rd|th)?[-. ]*([a-z]{3,9})[-. ]*(\d{1,4})(?![\d:])/iy, "dmy"),
  dateToken(/([a-z]{3,9})[-. ]*(\d\d?)(?:st|nd|rd|th)?[-,. ]+(\d{1,4})(?![\d:])/iy, "mdy"),
  dateToken(/([a-z]{3,9})[-. ]*(\d{4})/iy, "my"),
  dateToken(/(\d{4})[-. ]*([a-z]{3,9})/iy, "ym"),
  token(/([a-z]{3,9})[-. ]*(\d\d?)(?:st|nd|rd|th)?(?![\d:])/iy, "month", "day"),
  token(/(\d\d?)(?:st|nd|rd|th)?[-. ]*([a-z]{3,9})/iy, "day", "month"),
  matching(/T?(\d\d?)(?:[:.](\d\d?)(?:[:.](\d\d?)(?:[:.](\d+))?)?)? *([ap])\.?m\b\.?/iy, readClock),
  matching(/T?(\d\d?)[:.](\d\d?)(?:[:.](\d\d?)(?:\.(\d+))?)?/iy, readClock),
  matching(/(?:T|(?=\d{6}))(\d\d?)(\d\d)?(\d\d)?/iy, readClock),
  token(/(\d{4})(?!\d)/y, "year"),
  matching(/(noon)|midnight/iy, ([noon]) => ({ hour: noon ? 12 : 0 })),
  matching(/([a-z]+)/iy, ([name]) => ({ weekday: findWeekday(name) ?? Number.NaN })),
  ZONE,
];

const PARSE_SPECIFIERS: Readonly<Record<string, Token>> = {
  "%b": token(/([a-z]+)/iy, "month"),
  "%B": token(/([a-z]+)/iy, "month"),
  "%d": digits("day", 1, 2),
  "%G": digits("isoYear", 1, 4),
  "%H": digits("hour", 1, 2),
  "%j": digits("dayOfYear", 1, 3),
  "%L": digits("millisecond", 1, 3),
  "%m": digits("month", 1, 2),
  "%M": digits("minute", 2),
  "%S": digits("second", 2),
  "%u": token(/([1-7])/y, "isoDay"),
  "%V": digits("isoWeek", 1, 2),
  "%Y": digits("year", 1, 4),
  "%z": ZONE,
  "%Z": matching(/([-+]\d+)/y, ([minutes]) => ({ offset: Number(minutes) * 60_000 })),
  "%%": literal("%"),
};

const NOTHING_READ: readonly (number | undefined)[] = FIELDS.map(() => undefined);

class DateReader {
  at = 0;
  private readonly values = NOTHING_READ.slice();

  constructor(readonly text: string) {
    if (text.length > MAX_DATE_TEXT) this.refuse("it is too long");
  }

  get isAtEnd(): boolean {
    return this.at === this.text.length;
  }

  refuse(reason = `unexpected text at position ${this.at}`): never {
    return fail("ConversionFailure", `Error parsing date string ${formatValue(this.text)}: ${reason}`);
  }

  set(slot: number, value: number): void {
    if (this.values[slot] !== undefined) this.refuse(`it gives the ${FIELDS[slot]} twice`);
    this.values[slot] = value;
  }

  finish(zone: TimeZone): number {
    if (!this.isAtEnd) this.refuse();
    const [hour = 0, minute = 0, second = 0, millisecond = 0, offset] = this.values.slice(SLOTS.hour);
    const weekday = this.values[SLOTS.weekday];
    if (hour > 23 || minute > 59 || second > 59) this.refuse("the time is invalid");
    if (offset !== undefined && zone !== UTC) this.refuse("it has a time zone, and so has the 'timezone' argument");
    const named = this.days();
    const days = weekday === undefined ? named : named + floorMod(weekday - weekdayOf(named), 7);
    const local = days * DAY_MS + timeOfDay(hour, minute, second, millisecond);
    return offset === undefined ? fromLocal(local, zone) : local - offset;
  }

  private days(): number {
    const [year, month, day, dayOfYear, isoYear, isoWeek, isoDay] = this.values;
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
  const tokens = readFormat(format, PARSE_SPECIFIERS, literal);
  return (text, zone) => {
    const reader = new DateReader(text);
    for (const expected of tokens) if (!expected(reader)) reader.refuse();
    return reader.finish(zone);
  };
}

/** Most dates are in the usual form of ISO 8601, so each of its tokens in turn is taken if it is there. */
const USUAL_ISO = /^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d{1,3})?(?:Z|[-+]\d\d:\d\d)?)?$/;
const ISO_TOKENS: readonly Token[] = [
  ...[digits("year", 4), literal("-"), digits("month", 2), literal("-"), digits("day", 2), literal("T"), literal(" ")],
  ...[digits("hour", 2), literal(":"), digits("minute", 2), literal(":"), digits("second", 2)],
  ...[literal("."), digits("millisecond", 1, 3), ZULU, ZONE],
];

export function parseDate(text: string, zone: TimeZone = UTC): number {
  const reader = new DateReader(text);
  if (USUAL_ISO.test(text)) for (let i = 0; !reader.isAtEnd; i++) ISO_TOKENS[i](reader);
  while (!reader.isAtEnd) if (!FREE_TOKENS.some((candidate) => candidate(reader))) reader.refuse();
  return reader.finish(zone);
}
