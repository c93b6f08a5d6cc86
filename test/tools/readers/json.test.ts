import { gzipSync } from "node:zlib";
import { BSON } from "bson";
import fc from "fast-check";
import { expect, test } from "vitest";
import { toJson } from "../../../core/base/json/lossless.ts";
import { parseExtendedJson } from "../../../core/tools/readers/json.ts";
import { COMMON_TYPES, read } from "../support.ts";

const TWO = ['{"a":1}', '{"a":"é"}'];
const LINES = `${TWO.join("\n")}\n`;
const CHUNK_BYTES = 1024 * 1024;

test.each<[string, string | Buffer]>([
  ["lines", LINES],
  ["CRLF and a BOM", `\ufeff${TWO.join("\r\n\r\n")}`],
  ["an array", `[${TWO}]`],
  ["a pretty array", JSON.stringify([{ a: 1 }, { a: "é" }], null, 2)],
  ["one line", TWO.join("")],
  ["comments and last commas", "// note\n[{\"a\":1,}, /* b */ {a:'é'},]"],
  ["Markdown's fences", `\`\`\`json\n[${TWO}]\n\`\`\`\n`],
  ["UTF-16", Buffer.from(`\ufeff${LINES}`, "utf16le")],
  ["UTF-16 BE without a BOM", Buffer.from(LINES, "utf16le").swap16()],
  ["Windows-1252", Buffer.from(LINES, "latin1")],
  ["gzip", gzipSync(LINES)],
  ["BSON", Buffer.concat([BSON.serialize({ a: 1 }), BSON.serialize({ a: "é" })])],
])("reads %s", async (_, content) => {
  expect(await read(content)).toMatchObject({ documents: TWO, bad: [] });
});

test.each([
  ["data", `{"count":2,"other":[{"a":0}],"data":[${TWO}],"next":null}`],
  ["result.items", JSON.stringify({ items: 1, result: { items: [{ a: 1 }, { a: "é" }] } }, null, 2)],
  ["data", `{"data":[${TWO[0]}]}\n{"data":[${TWO[1]}]}`],
  ["data", `{"pad":"${"x".repeat(CHUNK_BYTES - 16)}","n":123456,"data":[${TWO}]}`],
])("reads the records at %s of a wrapper", async (records, content) => {
  expect(await read(content, { records })).toMatchObject({ documents: TWO, bad: [] });
});

test("a wrapper gets a note, and a wrong path an error", async () => {
  const wrapped = `{"result":{"items":[${TWO}]}}`;
  expect((await read(wrapped)).notes).toContain("--records result.items");
  await expect(read(wrapped, { records: "items" })).rejects.toThrow('no array at "items"');
  expect((await read(wrapped.slice(0, -2), { records: "result.items" })).bad.join()).toContain("cut short");
});

test.each([
  COMMON_TYPES,
  '{"u":{"$undefined":true},"p":{"$dbPointer":{"$ref":"a.b","$id":{"$oid":"0123456789abcdef01234567"}}}}',
  '{"far":{"$date":{"$numberLong":"9223372036854775807"}}}',
])("keeps types and order, in relaxed and canonical form: %#", async (text) => {
  expect((await read(text)).documents).toEqual([text]);
  expect((await read(toJson(parseExtendedJson(text), true))).documents).toEqual([text]);
});

test.each([
  ["2147483648", '{"$numberLong":"2147483648"}'],
  ["9007199254740993", '{"$numberLong":"9007199254740993"}'],
  ["9223372036854775808", "9223372036854776000.0"],
  ["1E2", "100.0"],
  ["-Infinity", '{"$numberDouble":"-Infinity"}'],
  ['{"$date":0}', '{"$date":"1970-01-01T00:00:00.000Z"}'],
  ['ISODate("2024-01-01T01:00:00+0100")', '{"$date":"2024-01-01T00:00:00.000Z"}'],
  ["NumberLong(7)", '{"$numberLong":"7"}'],
  ['{"$type":"0","$binary":"AQ=="}', '{"$binary":{"base64":"AQ==","subType":"00"}}'],
  ['{"$regex":"a","$options":"xi"}', '{"$regularExpression":{"pattern":"a","options":"ix"}}'],
  ['{"$gt":1}', '{"$gt":1}'],
])("%s is %s", (text, expected) => {
  expect(toJson(parseExtendedJson(text), false)).toBe(expected);
});

test("agrees with JSON.parse", () => {
  const decimals = fc.tuple(fc.integer(), fc.nat()).map(([whole, part]) => `${whole}.${part}`);
  const texts = fc.oneof(fc.json({ stringUnit: "grapheme" }), decimals);
  const revive = (_: string, value: { $numberLong?: string }): unknown =>
    value?.$numberLong ? Number(value.$numberLong) : value;
  fc.assert(
    fc.property(texts, (text) => {
      expect(JSON.parse(toJson(parseExtendedJson(text), false), revive)).toEqual(JSON.parse(text));
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test.each([
  ['{"a":', "expected a comma"],
  ['{"a":"x', "no closing quote"],
  ['{"a":01}', "leading zeros"],
  ['{"a":{"$oid":"x"}}', "not a valid $oid"],
  ['{"a":{"$date":"2023-02-29"}}', "not a valid $date"],
  ['{"a":1,"\\u0061":2}', "appears twice"],
  ['{"a\\u0000":1}', "NUL"],
  ["42", "not a document"],
  [`{"a":${"[".repeat(300)}`, "nests deeper"],
])("reports the line of %s and goes on", async (line, message) => {
  const { documents, bad } = await read([TWO[0], line, TWO[1], TWO[0]].join("\n"));
  expect(documents).toEqual([...TWO, TWO[0]]);
  expect(bad).toEqual([expect.stringMatching(/^2: /)]);
  expect(bad[0]).toContain(message);
});

test("a chunk may end anywhere in a document", async () => {
  const text = '{"é":[true,-1.5e3,"\\"😀",null]}';
  for (let cut = 1; cut < Buffer.byteLength(text); cut++) {
    const { documents, bad } = await read(`${"{}".padEnd(CHUNK_BYTES - cut - 1)}\n${text}`, { format: "json" });
    expect([documents[1], bad]).toEqual(['{"é":[true,-1500.0,"\\"😀",null]}', []]);
  }
});

test("tells of what is too large, cut short or damaged", async () => {
  const large = await read(`{"a":"${"x".repeat(17 * CHUNK_BYTES)}"}\n${LINES}`);
  expect(large).toMatchObject({ documents: TWO, bad: [expect.stringContaining("16 MB")] });
  expect((await read(`[\n${TWO.join(",\n")}`)).bad).toEqual([expect.stringContaining("cut short")]);
  const mixed = Buffer.concat([Buffer.from(LINES), Buffer.from(TWO[1], "latin1")]);
  expect(await read(mixed)).toMatchObject({ documents: TWO, bad: [expect.stringMatching(/^3: .*--encoding/)] });
  const bson = Buffer.concat([BSON.serialize({ a: 1 }), BSON.serialize({ a: 2 })]).subarray(0, -1);
  expect((await read(bson)).bad).toEqual([expect.stringMatching(/^2: .*ends/)]);
  await expect(read('[{"a":1},{"a" 2},{"a":3}]')).rejects.toThrow("rest of the array");
  await expect(read("PK\x03\x04rest")).rejects.toThrow("save the sheet as CSV");
});

test("in NeDB's file the last version wins", async () => {
  const log = [
    '{"_id":"a","n":1}',
    '{"_id":"b","n":1}',
    '{"$$indexCreated":{"fieldName":"n","unique":true}}',
    '{"_id":"a","at":{"$$date":0}}',
    '{"$$deleted":true,"_id":"b"}',
  ];
  expect(await read(log.join("\n"))).toMatchObject({
    format: "nedb",
    documents: ['{"_id":"a","at":{"$date":"1970-01-01T00:00:00.000Z"}}'],
  });
});
