import { describe, expect, it } from "vitest";
import {
  addToDate,
  civilFromDays,
  dateDifference,
  daysFromCivil,
  type TimeUnit,
  truncateDate,
} from "../../core/query/calendar.ts";
import { parseDate } from "../../core/query/expression/date-text.ts";
import { DAY_MS, findTimeZone } from "../../core/query/time-zone.ts";

const NEW_YORK = "America/New_York";
const at = Date.parse;

describe("the calendar", () => {
  it("agrees with Date over five thousand years", () => {
    for (let days = -1_000_000; days < 1_000_000; days += 397) {
      const date = new Date(days * DAY_MS);
      const [year, month, day] = [date.getUTCFullYear(), date.getUTCMonth() + 1, date.getUTCDate()];
      expect(civilFromDays(days)).toEqual({ year, month, day });
      expect(daysFromCivil(year, month, day)).toBe(days);
    }
  });

  it.each<[string, TimeUnit, number, string, string]>([
    ["2020-01-31T10:00Z", "month", 1, "UTC", "2020-02-29T10:00Z"],
    ["2020-02-29T10:00Z", "year", -1, "UTC", "2019-02-28T10:00Z"],
    ["2021-03-13T17:00Z", "day", 1, NEW_YORK, "2021-03-14T16:00Z"],
    ["2021-03-13T17:00Z", "hour", 24, NEW_YORK, "2021-03-14T17:00Z"],
  ])("adds to %s: %s × %i in %s", (start, unit, amount, zone, end) => {
    expect(addToDate(at(start), unit, amount, findTimeZone(zone))).toBe(at(end));
  });

  it.each<[string, string, TimeUnit, string, number]>([
    ["2020-12-31T23:59Z", "2021-01-01T00:00Z", "year", "UTC", 1],
    ["2020-12-31T23:59Z", "2021-01-01T00:00Z", "year", NEW_YORK, 0],
    ["2021-03-14T06:30Z", "2021-03-14T07:10Z", "hour", NEW_YORK, 1],
  ])("counts from %s to %s by %s in %s", (start, end, unit, zone, count) => {
    expect(dateDifference(at(start), at(end), unit, findTimeZone(zone))).toBe(count);
  });

  it.each<[string, TimeUnit, number, string, string]>([
    ["2021-08-20T12:00Z", "month", 6, NEW_YORK, "2021-07-01T04:00Z"],
    ["2021-08-20T12:00Z", "week", 1, "UTC", "2021-08-15T00:00Z"],
    ["1969-12-31T23:59Z", "minute", 15, "UTC", "1969-12-31T23:45Z"],
  ])("truncates %s to %s × %i in %s", (date, unit, binSize, zone, start) => {
    expect(truncateDate(at(date), unit, binSize, findTimeZone(zone))).toBe(at(start));
  });

  it.each([
    [NEW_YORK, "2021-03-14T07:00Z", -300, -240],
    [NEW_YORK, "2021-11-07T06:00Z", -240, -300],
    ["Australia/Lord_Howe", "2021-10-02T15:30Z", 630, 660],
    ["Africa/Monrovia", "1972-01-07T00:44:30Z", -44.5, 0],
    ["Africa/Casablanca", "2008-06-01T00:00Z", 0, 60],
  ])("changes the clocks of %s at the very instant %s", (name, change, before, after) => {
    const offsets = [-DAY_MS, -1, 0, 1, DAY_MS].map((ms) => findTimeZone(name).offsetAt(at(change) + ms) / 60_000);
    expect(offsets).toEqual([before, before, after, after, after]);
  });

  it.each([NEW_YORK, "America/Boa_Vista", "Africa/Monrovia", "+05:45"])("has a table of the offsets of %s", (name) => {
    const zone = findTimeZone(name);
    const table = zone.offsetTable();
    const tabled = (ms: number): number => table[table.findLastIndex((start, i) => i % 2 === 0 && start <= ms) + 1];
    const days = Array.from({ length: 400 }, (_, day) => at("2000-01-01") + day * DAY_MS);
    const changes = [...table.slice(2, -2).filter((_, i) => i % 2 === 0)];
    const instants = [...days, ...changes, ...changes.map((ms) => ms - 1)];
    expect(instants.map(tabled)).toEqual(instants.map((ms) => zone.offsetAt(ms)));
  });

  it.each(["PST", "europe/paris", "+5", "", "Nowhere/Land"])("knows no zone %j", (name) => {
    expect(() => findTimeZone(name)).toThrow(/unrecognized time zone/);
  });
});

describe("dates in free text", () => {
  it.each([
    ["2020-03-04 05:06:07.123456 +1", "2020-03-04T04:06:07.123Z"],
    ["4 Mar 2020 5pm", "2020-03-04T17:00Z"],
    ["Wed Mar 4 05:06:07 EST 2020", "2020-03-04T10:06:07Z"],
    ["03/04/2020", "2020-03-04T00:00Z"],
    ["04.03.2020", "2020-03-04T00:00Z"],
    ["2020-W10-3", "2020-03-04T00:00Z"],
    ["20200304T050607", "2020-03-04T05:06:07Z"],
  ])("reads %s", (text, date) => {
    expect(parseDate(text)).toBe(at(date));
  });

  it.each(["", "T23:59:58", " 23:59:58.5", "T23:59:58.04Z", "T23:59:58.123-05:30", "T23:59:58+01:00"])(
    "reads the usual ISO form with %j as it does any other text",
    (time) => {
      // A trailing comma means nothing, but takes the text out of the usual form.
      expect(parseDate(`2020-02-29${time}`)).toBe(parseDate(`2020-02-29${time},`));
    },
  );

  it.each(["", "2020", "2020-02-30", "2020-03-04T24:00:00", "2020-03-04 2020-03-05"])("refuses %j", (text) => {
    expect(() => parseDate(text)).toThrow(/Error parsing date string/);
  });
});
