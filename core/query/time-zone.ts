// Time zones: fixed offsets, and the Olson zones that Intl knows. A "local" time is a wall clock reading, counted in
// milliseconds as if it were UTC.

import { fail } from "../base/errors.ts";
import { memoize } from "../base/lazy.ts";

export interface TimeZone {
  /** Returns how many milliseconds the wall clock is ahead of UTC at this instant. */
  offsetAt(ms: number): number;
}

export const UTC: TimeZone = { offsetAt: () => 0 };

export const DAY_MS = 86_400_000;
const MAX_INTL_MS = 8.64e15;
const MAX_CACHED_DAYS = 50_000;
const MAX_CACHED_ZONES = 1000;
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

  constructor(private readonly format: Intl.DateTimeFormat) {}

  offsetAt(ms: number): number {
    const day = Math.floor(ms / DAY_MS);
    const { before, after, changeMs } = this.days.get(day) ?? this.learn(day);
    return ms < changeMs ? before : after;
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
    return offset === 0 ? UTC : { offsetAt: () => offset };
  }
  if (!/^[A-Z][^/]*(\/[A-Z][^/]*)*$/.test(name) || (name.length === 3 && !SHORT_NAMES.has(name))) return undefined;
  try {
    const format = new Intl.DateTimeFormat("en-US", { timeZone: name, timeZoneName: "longOffset" });
    // Intl ignores case, and MongoDB does not.
    const known = format.resolvedOptions().timeZone;
    return known !== name && known.toLowerCase() === name.toLowerCase() ? undefined : new OlsonZone(format);
  } catch {
    return undefined;
  }
}

/** Returns the zone with this Olson name, or with an offset written `+03`, `-0530` or `+04:45`. */
export const findTimeZone = memoize(
  (name: string): TimeZone =>
    makeZone(name) ?? fail(40485, `unrecognized time zone identifier: ${JSON.stringify(name)}`),
  MAX_CACHED_ZONES,
);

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
