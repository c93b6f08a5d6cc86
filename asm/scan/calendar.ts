// Parts of a date in UTC, by the Gregorian calendar.
import { DatePart } from "../shared";

export const DAY_MS: i64 = 86400000;
/** Counting from a first of March puts each leap day at the end of its year. */
const DAYS_FROM_MARCH_0000_TO_1970: i64 = 719468;
const DAYS_TO_10000: i64 = 3652365;
const DAYS_IN_400_YEARS = 146097;

/** -1 outside the years 0 to 9999. */
export function calendarPart(ms: i64, part: u32): i32 {
  const since = ms + DAYS_FROM_MARCH_0000_TO_1970 * DAY_MS;
  if (since < 0 || since >= DAYS_TO_10000 * DAY_MS) return -1;
  const days = (since / DAY_MS) as i32;
  const minutes = ((since % DAY_MS) / 60000) as i32;
  if (part == DatePart.hour) return minutes / 60;
  if (part == DatePart.minute) return minutes % 60;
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
