// Arithmetic on the proleptic Gregorian calendar. Dates are milliseconds since 1970, and may lie beyond Date's range.
import { fail } from "../base/errors.ts";
import { DAY_MS, fromLocal, type TimeZone, toLocal, UTC } from "./time-zone.ts";

const UNIT_MS = { millisecond: 1, second: 1000, minute: 60_000, hour: 3_600_000, day: DAY_MS, week: 7 * DAY_MS };
const UNIT_MONTHS = { month: 1, quarter: 3, year: 12 };
const MONTH_MS = 30 * DAY_MS;
const UNIT_LENGTHS = new Map([
  ...Object.entries(UNIT_MS),
  ...Object.entries(UNIT_MONTHS).map(([unit, months]) => [unit, months * MONTH_MS] as const),
]);

export type TimeUnit = keyof typeof UNIT_MS | keyof typeof UNIT_MONTHS;

export const MONTH_NAMES =
  "January February March April May June July August September October November December".split(" ");
const WEEKDAY_NAMES = "sunday monday tuesday wednesday thursday friday saturday".split(" ");

const DAYS_IN_400_YEARS = 146_097;
/** The days from 1 March of the year 0 to 1 January 1970. Years that start in March have their leap day last. */
const EPOCH_DAYS = 719_468;
const MAX_DATE_MS = 2 ** 63;
/** Saturday 1 January 2000, from which `truncateDate` counts its bins. */
const BIN_ORIGIN_DAY = 10_957;

export interface CivilDate {
  readonly year: number;
  /** January is 1. */
  readonly month: number;
  readonly day: number;
}

export function isTimeUnit(name: unknown): name is TimeUnit {
  return typeof name === "string" && UNIT_LENGTHS.has(name);
}

/** Returns the unit's milliseconds, where a month counts as 30 days. */
export function lengthOf(unit: TimeUnit): number {
  return UNIT_LENGTHS.get(unit) as number;
}

function countsMonths(unit: TimeUnit): unit is keyof typeof UNIT_MONTHS {
  return unit === "month" || unit === "quarter" || unit === "year";
}

/** Returns the remainder that is never negative. */
export function floorMod(value: number, period: number): number {
  // The remainder of a double is a call into the runtime, which takes several times as long as this division.
  if (Math.abs(value) < 2 ** 52) return value - Math.floor(value / period) * period;
  return ((value % period) + period) % period;
}

/** Returns the days since 1970. */
function dayNumber(local: number): number {
  return Math.floor(local / DAY_MS);
}

function daysBeforeYear(year: number): number {
  return year * 365 + Math.floor(year / 4) - Math.floor(year / 100) + Math.floor(year / 400);
}

/** Returns the days since 1970. A month or a day out of range carries over. */
export function daysFromCivil(year: number, month: number, day: number): number {
  const sinceMarch = floorMod(month - 3, 12);
  const marchYear = year + Math.floor((month - 3) / 12);
  return daysBeforeYear(marchYear) + Math.floor((153 * sinceMarch + 2) / 5) + day - 1 - EPOCH_DAYS;
}

/** The parts of one date are often asked for in a row, so the last answer is kept. */
let lastCivil: CivilDate = { year: 1970, month: 1, day: 1 };
let lastDays = 0;

export function civilFromDays(days: number): CivilDate {
  if (days !== lastDays) lastCivil = computeCivil(days);
  lastDays = days;
  return lastCivil;
}

function computeCivil(days: number): CivilDate {
  const shifted = days + EPOCH_DAYS;
  let marchYear = Math.floor((shifted * 400) / DAYS_IN_400_YEARS) + 1;
  while (daysBeforeYear(marchYear) > shifted) marchYear--;
  const dayInYear = shifted - daysBeforeYear(marchYear);
  const sinceMarch = Math.floor((5 * dayInYear + 2) / 153);
  const day = dayInYear - Math.floor((153 * sinceMarch + 2) / 5) + 1;
  return sinceMarch < 10
    ? { year: marchYear, month: sinceMarch + 3, day }
    : { year: marchYear + 1, month: sinceMarch - 9, day };
}

export function daysInMonth(year: number, month: number): number {
  return daysFromCivil(year, month + 1, 1) - daysFromCivil(year, month, 1);
}

/** Returns the day of the week, where Sunday is 0. */
export function weekdayOf(days: number): number {
  return floorMod(days + 4, 7);
}

/** Returns the weekday with this name or these first three letters, in any case. Sunday is 0. */
export function findWeekday(name: string): number | undefined {
  const lower = name.toLowerCase();
  const index = WEEKDAY_NAMES.findIndex((day) => day === lower || day.slice(0, 3) === lower);
  return index < 0 ? undefined : index;
}

export function daysFromIsoWeek(year: number, week: number, isoWeekday: number): number {
  const fourth = daysFromCivil(year, 1, 4);
  return fourth - floorMod(weekdayOf(fourth) - 1, 7) + (week - 1) * 7 + isoWeekday - 1;
}

function dayInYear(days: number): number {
  return days - daysFromCivil(civilFromDays(days).year, 1, 0);
}

/** An ISO week belongs to the year of its Thursday. */
function thursdayOf(local: number): number {
  const days = dayNumber(local);
  return days - floorMod(weekdayOf(days) - 1, 7) + 3;
}

/** The parts of a local time, by the names of the operators that give them. */
export const DATE_PARTS = {
  year: (local) => civilFromDays(dayNumber(local)).year,
  month: (local) => civilFromDays(dayNumber(local)).month,
  dayOfMonth: (local) => civilFromDays(dayNumber(local)).day,
  hour: (local) => Math.floor(floorMod(local, DAY_MS) / UNIT_MS.hour),
  minute: (local) => Math.floor(floorMod(local, UNIT_MS.hour) / UNIT_MS.minute),
  second: (local) => Math.floor(floorMod(local, UNIT_MS.minute) / UNIT_MS.second),
  millisecond: (local) => floorMod(local, UNIT_MS.second),
  dayOfYear: (local) => dayInYear(dayNumber(local)),
  dayOfWeek: (local) => weekdayOf(dayNumber(local)) + 1,
  week: (local) => Math.floor((dayInYear(dayNumber(local)) + 6 - weekdayOf(dayNumber(local))) / 7),
  isoDayOfWeek: (local) => weekdayOf(dayNumber(local)) || 7,
  isoWeek: (local) => Math.ceil(dayInYear(thursdayOf(local)) / 7),
  isoWeekYear: (local) => civilFromDays(thursdayOf(local)).year,
} satisfies Record<string, (local: number) => number>;

export function timeOfDay(hour: number, minute: number, second: number, millisecond: number): number {
  return ((hour * 60 + minute) * 60 + second) * 1000 + millisecond;
}

/** Adds months. A day that the new month lacks becomes its last day. */
function addMonths(local: number, months: number): number {
  const { year, month, day } = civilFromDays(dayNumber(local));
  const newDay = Math.min(day, daysInMonth(year, month + months));
  return daysFromCivil(year, month + months, newDay) * DAY_MS + floorMod(local, DAY_MS);
}

/** Days and longer units keep the wall clock's reading; shorter ones are elapsed time. */
export function addToDate(ms: number, unit: TimeUnit, amount: number, zone = UTC): number {
  const length = lengthOf(unit);
  const elapsed = amount * length;
  if (Math.abs(elapsed) > 2 * MAX_DATE_MS) fail(5976500, `invalid dateAdd 'amount' parameter value: ${amount} ${unit}`);
  let result = ms + elapsed;
  if (length >= DAY_MS) {
    const offset = zone.offsetAt(ms);
    const local = countsMonths(unit) ? addMonths(ms + offset, amount * (length / MONTH_MS)) : ms + offset + elapsed;
    result = fromLocal(local, zone, offset);
  }
  if (Math.abs(result) >= MAX_DATE_MS) fail(5166406, "dateAdd overflowed");
  return amount === 0 ? ms : result;
}

/** Numbers the units in order, so that the difference of two is the count of boundaries between them. */
function unitNumber(local: number, unit: TimeUnit, startOfWeek: number): number {
  if (unit === "week") return Math.floor((dayNumber(local) + 4 - startOfWeek) / 7);
  if (!countsMonths(unit)) return Math.floor(local / lengthOf(unit));
  const { year, month } = civilFromDays(dayNumber(local));
  return Math.floor((year * 12 + month - 1) / (lengthOf(unit) / MONTH_MS));
}

/** Returns how many boundaries of the unit lie between two dates. `startOfWeek` is 0 for Sunday. */
export function dateDifference(start: number, end: number, unit: TimeUnit, zone: TimeZone, startOfWeek = 0): number {
  const startOffset = zone.offsetAt(start);
  const endOffset = zone.offsetAt(end);
  const onTheWall = unitNumber(end + endOffset, unit, startOfWeek) - unitNumber(start + startOffset, unit, startOfWeek);
  const length = lengthOf(unit);
  return length >= DAY_MS ? onTheWall : onTheWall + Math.trunc((startOffset - endOffset) / length);
}

/** Returns the start of the date's bin of `binSize` units. Bins are counted from 1 January 2000 in the zone. */
export function truncateDate(ms: number, unit: TimeUnit, binSize: number, zone: TimeZone, startOfWeek = 0): number {
  const origin = (BIN_ORIGIN_DAY + (unit === "week" ? floorMod(startOfWeek + 1, 7) : 0)) * DAY_MS;
  const length = lengthOf(unit);
  const width = binSize * length;
  if (width >= MAX_DATE_MS) fail(5439006, `dateTrunc unsupported binSize value: ${binSize}`);
  if (length < DAY_MS) {
    const start = fromLocal(origin, zone);
    return start + Math.floor((ms - start) / width) * width;
  }
  const distance = unitNumber(toLocal(ms, zone), unit, startOfWeek) - unitNumber(origin, unit, startOfWeek);
  return fromLocal(addToDate(origin, unit, Math.floor(distance / binSize) * binSize), zone);
}
