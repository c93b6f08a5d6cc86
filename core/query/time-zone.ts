// Time zones: fixed offsets, and the Olson zones that Intl knows. A "local" time is a wall clock reading, counted in
// milliseconds as if it were UTC.

import { fail } from "../base/errors.ts";
import { memoize } from "../base/lazy.ts";

export interface TimeZone {
  /** Returns how many milliseconds the wall clock is ahead of UTC at this instant. */
  offsetAt(ms: number): number;
  /** Returns ascending pairs of an instant and the offset from then on. The last pair only marks the end of the table. */
  offsetTable(): Float64Array;
}

function fixedZone(offset: number): TimeZone {
  return { offsetAt: () => offset, offsetTable: () => Float64Array.of(-MAX_INTL_MS, offset, MAX_INTL_MS, offset) };
}

export const UTC = fixedZone(0);

export const DAY_MS = 86_400_000;
const MAX_INTL_MS = 8.64e15;
const MAX_CACHED_DAYS = 50_000;
const MAX_CACHED_ZONES = 1000;
/** A zone's table runs from 1970 to 2040. In that time no offset lasts less than six days, so these steps miss none. */
const TABLE_STEP_MS = 5 * DAY_MS;
const TABLE_END_MS = 5114 * TABLE_STEP_MS;
/** The Olson database has only these three-letter names. Intl also takes Java's, such as PST. */
const SHORT_NAMES = new Set("CET EET EST GMT HST MET MST PRC ROC ROK UCT UTC WET".split(" "));

/** The offsets at the start and the end of a day in UTC, and the first instant that has the second one. */
interface DayOffsets {
  readonly before: number;
  readonly after: number;
  readonly changeMs: number;
}

/** Intl is slow, so it is asked once about each day, and a few more times to find when in a day the clocks change. */
class OlsonZone implements TimeZone {
  private readonly days = new Map<number, DayOffsets>();
  private table: Float64Array | undefined;

  constructor(private readonly format: Intl.DateTimeFormat) {}

  offsetAt(ms: number): number {
    const day = Math.floor(ms / DAY_MS);
    const { before, after, changeMs } = this.days.get(day) ?? this.learn(day);
    return ms < changeMs ? before : after;
  }

  offsetTable(): Float64Array {
    this.table ??= this.makeTable();
    return this.table;
  }

  private makeTable(): Float64Array {
    let offset = this.lookUp(0);
    const pairs = [0, offset];
    for (let end = TABLE_STEP_MS; end <= TABLE_END_MS; end += TABLE_STEP_MS) {
      const next = this.lookUp(end);
      if (next !== offset) pairs.push(this.findChange(end - TABLE_STEP_MS, end, offset), next);
      offset = next;
    }
    return Float64Array.of(...pairs, TABLE_END_MS, offset);
  }

  private learn(day: number): DayOffsets {
    const [low, high] = [day * DAY_MS, (day + 1) * DAY_MS];
    const before = this.days.get(day - 1)?.after ?? this.lookUp(low);
    const after = this.days.get(day + 1)?.before ?? this.lookUp(high);
    const offsets = { before, after, changeMs: before === after ? high : this.findChange(low, high, before) };
    if (this.days.size >= MAX_CACHED_DAYS) this.days.clear();
    this.days.set(day, offsets);
    return offsets;
  }

  /** Returns the first instant after `start` that has another offset. Clocks change on whole seconds. */
  private findChange(start: number, end: number, offset: number): number {
    let [low, high] = [start, end];
    while (high - low > 1000) {
      const middle = low + Math.floor((high - low) / 2000) * 1000;
      if (this.lookUp(middle) === offset) low = middle;
      else high = middle;
    }
    return high;
  }

  private lookUp(ms: number): number {
    const text = this.format.format(Math.max(-MAX_INTL_MS, Math.min(MAX_INTL_MS, ms)));
    const parts = /GMT([-+])(\d+):(\d+)(?::(\d+))?/.exec(text);
    return parts ? offsetOf(parts[1], parts[2], parts[3], parts[4]) : 0;
  }
}

export function offsetOf(sign: string, hours: string, minutes = "0", seconds = "0"): number {
  const ms = (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds)) * 1000;
  return sign === "-" ? 0 - ms : ms;
}

function makeZone(name: string): TimeZone | undefined {
  if (name === "UTC") return UTC;
  const fixed = /^([-+])(\d\d)(?::?(\d\d))?$/.exec(name);
  if (fixed) {
    const offset = offsetOf(fixed[1], fixed[2], fixed[3]);
    return offset === 0 ? UTC : fixedZone(offset);
  }
  if (!/^[A-Z][^/]*(\/[A-Z][^/]*)*$/.test(name) || (name.length === 3 && !SHORT_NAMES.has(name))) return undefined;
  try {
    const format = new Intl.DateTimeFormat("en-US", { timeZone: name, hour: "numeric", timeZoneName: "longOffset" });
    // Intl ignores case, and MongoDB does not.
    const known = format.resolvedOptions().timeZone;
    return known !== name && known.toLowerCase() === name.toLowerCase() ? undefined : new OlsonZone(format);
  } catch {
    return undefined;
  }
}

/** Returns the zone with this Olson name, or with an offset written `+03`, `-0530` or `+04:45`. */
export const zoneNamed = memoize(makeZone, MAX_CACHED_ZONES);

/** Works like `zoneNamed`, and fails if there is no such zone. */
export function findTimeZone(name: string): TimeZone {
  return zoneNamed(name) ?? fail(40485, `unrecognized time zone identifier: ${JSON.stringify(name)}`);
}

export function toLocal(ms: number, zone: TimeZone): number {
  return ms + zone.offsetAt(ms);
}

/**
 * Returns the instant at which the wall clock reads `local`. A reading that the clocks skipped moves forward. One that
 * they showed twice is the second, as in MongoDB, unless the first has the `preferred` offset.
 */
export function fromLocal(local: number, zone: TimeZone, preferred?: number): number {
  const before = zone.offsetAt(local - DAY_MS);
  const after = zone.offsetAt(local + DAY_MS);
  if (before === after) return local - before;
  const fits = (offset: number): boolean => zone.offsetAt(local - offset) === offset;
  return local - (!fits(after) || (preferred === before && fits(before)) ? before : after);
}
