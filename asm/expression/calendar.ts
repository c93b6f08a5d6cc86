// Parts of a date in UTC, by the Gregorian calendar.
import { DatePart } from "../shared";

export const DAY_MS: f64 = 86400000;
/** Counting from a first of March puts each leap day at the end of its year. */
const DAYS_FROM_MARCH_0000_TO_1970 = 719468;
const DAYS_TO_10000: u32 = 3652365;
const DAYS_IN_400_YEARS: u32 = 146097;

/** Returns -1 outside the years 0 to 9999. */
export function calendarPart(ms: f64, part: u32): i32 {
  const daysSince1970 = floor(ms / DAY_MS);
  const days = ((daysSince1970 as i32) + DAYS_FROM_MARCH_0000_TO_1970) as u32;
  if (days >= DAYS_TO_10000) return -1;
  if (part < (DatePart.hour as u32)) return partOfDay(days, part);
  const time = (ms - daysSince1970 * DAY_MS) as i32 as u32;
  if (part == DatePart.hour) return time / 3600000;
  if (part == DatePart.minute) return (time / 60000) % 60;
  return part == DatePart.second ? (time / 1000) % 60 : time % 1000;
}

function partOfDay(days: u32, part: u32): i32 {
  // That first of March was a Wednesday, and Sunday is 1.
  if (part == DatePart.dayOfWeek) return ((days + 3) % 7) + 1;
  const century = (4 * days + 3) / DAYS_IN_400_YEARS;
  const dayOfCentury = days - (century * DAYS_IN_400_YEARS) / 4;
  const yearOfCentury = (4 * dayOfCentury + 3) / 1461;
  const dayOfYear = dayOfCentury - (yearOfCentury * 1461) / 4;
  // From March on, every five months have 153 days.
  const monthsSinceMarch = (5 * dayOfYear + 2) / 153;
  if (part == DatePart.dayOfMonth) return dayOfYear - (153 * monthsSinceMarch + 2) / 5 + 1;
  if (part == DatePart.month) return ((monthsSinceMarch + 2) % 12) + 1;
  return century * 100 + yearOfCentury + (monthsSinceMarch >= 10 ? 1 : 0);
}
