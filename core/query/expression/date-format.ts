// Dates as text, by the format specifiers of $dateToString.
import { fail } from "../../base/errors.ts";
import { DATE_PARTS, MONTH_NAMES } from "../calendar.ts";
import { type TimeZone, UTC } from "../time-zone.ts";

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

const SPECIFIERS: Readonly<Record<string, Piece>> = {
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
export function readFormat<T>(
  format: string,
  specifiers: Readonly<Record<string, T>>,
  plain: (text: string) => T,
): T[] {
  return (format.match(/%.?|[^%]+/gs) ?? []).map((piece) => {
    if (piece[0] !== "%") return plain(piece);
    if (piece === "%") fail(18535, "Unmatched '%' at end of format string");
    return specifiers[piece] ?? fail(18536, `Invalid format character '${piece}' in format string`);
  });
}

export function compileDateFormat(format: string): DateFormat {
  const pieces = readFormat(format, SPECIFIERS, (text) => () => text);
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
