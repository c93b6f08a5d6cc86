// Dates as tables spell them. One that names no time zone is in UTC.
import type { DateOrder } from "./reader.ts";

const MONTHS = "january february march april may june july august september october november december".split(" ");
const ZONE = String.raw`(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)`;
const TIME = String.raw`(?:(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s?([ap]m)? ?${ZONE}?)?$`;
const YEAR_FIRST = new RegExp(String.raw`^(\d{4})[-/.](\d\d?)[-/.](\d\d?)${TIME}`, "i");
const YEAR_LAST = new RegExp(String.raw`^(\d\d?)[-/.](\d\d?)[-/.](\d{4})${TIME}`, "i");
const DAY_THEN_NAME = new RegExp(String.raw`^(\d\d?)[- ]([a-z]{3,9})\.?[- ](\d{4})${TIME}`, "i");
const NAME_THEN_DAY = new RegExp(String.raw`^([a-z]{3,9})\.? (\d\d?),? (\d{4})${TIME}`, "i");
const MINUTE_MS = 60_000;
/** The calendar repeats after 400 years. Adding them avoids `Date.UTC`'s reading of small years as 19xx. */
const CYCLE_YEARS = 400;
const CYCLE_MS = 146_097 * 24 * 60 * MINUTE_MS;

function monthOf(name: string): number {
  return MONTHS.findIndex((month) => month.startsWith(name.toLowerCase())) + 1;
}

function offsetMs(zone: string | undefined): number {
  if (!zone || !"+-".includes(zone[0])) return 0;
  const minutes = Number(zone.slice(1, 3)) * 60 + (zone.length > 3 ? Number(zone.slice(-2)) : 0);
  return (zone[0] === "-" ? -minutes : minutes) * MINUTE_MS;
}

function timeMs(match: RegExpExecArray): number | undefined {
  if (match[4] === undefined) return 0;
  const [, , , , hours, minutes, seconds = "0", fraction = "0", half, zone] = match;
  if (Number(hours) > (half ? 12 : 23) || Number(minutes) > 59 || Number(seconds) > 59) return undefined;
  const hour = half ? (Number(hours) % 12) + (half.toLowerCase() === "pm" ? 12 : 0) : Number(hours);
  const milliseconds = Number(fraction.padEnd(3, "0").slice(0, 3));
  return (hour * 60 + Number(minutes)) * MINUTE_MS + Number(seconds) * 1000 + milliseconds - offsetMs(zone);
}

function dateMs(year: number, month: number, day: number, match: RegExpExecArray): number | undefined {
  const time = timeMs(match);
  if (time === undefined || month < 1 || month > 12 || day < 1) return undefined;
  const midnight = Date.UTC(year + CYCLE_YEARS, month - 1, day);
  return day > 28 && midnight >= Date.UTC(year + CYCLE_YEARS, month, 1) ? undefined : midnight - CYCLE_MS + time;
}

/** Returns the date in milliseconds since 1970. The order matters only to a date such as 01/02/2024. */
export function readDate(text: string, order?: DateOrder): number | undefined {
  let match = YEAR_FIRST.exec(text);
  if (match) return dateMs(Number(match[1]), Number(match[2]), Number(match[3]), match);
  match = YEAR_LAST.exec(text);
  if (match) {
    const [day, month] = order === "dmy" ? [match[1], match[2]] : [match[2], match[1]];
    return order && dateMs(Number(match[3]), Number(month), Number(day), match);
  }
  match = DAY_THEN_NAME.exec(text);
  if (match) return dateMs(Number(match[3]), monthOf(match[2]), Number(match[1]), match);
  match = NAME_THEN_DAY.exec(text);
  return match ? dateMs(Number(match[3]), monthOf(match[1]), Number(match[2]), match) : undefined;
}
