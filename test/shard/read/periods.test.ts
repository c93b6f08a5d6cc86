// Groups by dates in a zone, in the engine and in the host.
import { beforeAll, expect, test, vi } from "vitest";
import { type Collection, type Document, open } from "../../../core/doors/index.ts";
import { GroupSource } from "../../../core/shard/read/pushdown-sources.ts";

const MINUTE_MS = 60_000;
/** Around these the clocks of some of the zones change, or their tables begin or end. */
const INSTANTS = [
  "2021-03-14T07:00Z",
  "2021-11-07T06:00Z",
  "2018-11-04T03:00Z",
  "2011-12-30T10:00Z",
  "1970-01-01",
  "2040-01-04",
];
const ZONES = ["America/New_York", "America/Sao_Paulo", "Pacific/Apia", "+05:45", "UTC"];

let events: Collection;

beforeAll(async () => {
  const client = await open();
  events = client.db("app").collection("events");
  const dates = INSTANTS.flatMap((instant) =>
    Array.from({ length: 61 }, (_, i) => new Date(Date.parse(instant) + (i - 30) * 50 * MINUTE_MS)),
  );
  await events.insertMany([...dates, null].map((at) => ({ at })));
  await events.insertOne({});
  return () => client.close();
});

test.each<[string, Document]>([
  ["$hour", {}],
  ["$dayOfWeek", {}],
  ["$isoWeek", {}],
  ["$dateToString", { format: "%Y-%m-%d" }],
  ["$dateToString", { format: "%d %H:%M", onNull: "none" }],
  ["$dateTrunc", { unit: "minute", binSize: 20 }],
  ["$dateTrunc", { unit: "day" }],
  ["$dateTrunc", { unit: "week", startOfWeek: "mon" }],
  ["$dateTrunc", { unit: "month" }],
  ["$dateTrunc", { unit: "quarter" }],
  ["$dateDiff", { date: undefined, startDate: "$at", endDate: new Date("2021-06-01T02:00Z"), unit: "day" }],
])("the engine groups by %s with %j as the host does", async (operator, operands) => {
  const engine = vi.spyOn(GroupSource.prototype, "next");
  for (const timezone of ZONES) {
    engine.mockClear();
    const key = keyOf(operator, { ...operands, timezone });
    const expected = await countBy(inHost(key));
    expect(engine).not.toHaveBeenCalled();
    expect(await countBy(key)).toEqual(expected);
    expect(engine).toHaveBeenCalled();
  }
  engine.mockRestore();
});

test.each<[string, Document]>([
  ["$dateToString", { format: "%Y-%m-%d %z" }],
  ["$dateTrunc", { unit: "hour" }],
  ["$dateDiff", { date: undefined, startDate: "$at", endDate: new Date(0), unit: "hour" }],
])("%s with %j, which the engine can do in some zones only, is right in all", async (operator, operands) => {
  for (const timezone of ZONES) {
    const key = keyOf(operator, { ...operands, timezone });
    expect(await countBy(key)).toEqual(await countBy(inHost(key)));
  }
});

function keyOf(operator: string, operands: Document): Document {
  const given = Object.entries({ date: "$at", ...operands }).filter(([, value]) => value !== undefined);
  return { [operator]: Object.fromEntries(given) };
}

function inHost(key: Document): Document {
  return { $first: { $reverseArray: [[key]] } };
}

function countBy(key: Document): Promise<Document[]> {
  return events.aggregate([{ $group: { _id: key, count: { $sum: 1 } } }, { $sort: { _id: 1 } }]).toArray();
}
