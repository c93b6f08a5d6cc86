// Every value must come back from every format, byte for byte.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { type Batch, encodeBatch } from "../../../core/base/batch.ts";
import { decode } from "../../../core/base/decode.ts";
import { encode } from "../../../core/base/encode.ts";
import { toJson } from "../../../core/base/json/lossless.ts";
import { BsonType, DateTime, Decimal128, type Doc, doc, ObjectId, type Value } from "../../../core/base/values.ts";
import { findColumns } from "../../../core/tools/export/columns.ts";
import { tableText } from "../../../core/tools/export/csv.ts";
import { exportFile } from "../../../core/tools/export/export.ts";
import { importFile } from "../../../core/tools/import/import.ts";
import { migrate } from "../../../core/tools/migrate/migrate.ts";
import { parseExtendedJson } from "../../../core/tools/readers/json.ts";
import { scratchDirectory } from "../../bindings/host/scratch.ts";
import { fileOf, read, recorder, served } from "../support.ts";

const RUNS = Number(process.env.RUNS ?? 60);
const hex = (text: string): Buffer => Buffer.from(text.replaceAll(" ", ""), "hex");

function sized(...parts: Buffer[]): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(4), ...parts, Buffer.alloc(1)]);
  bytes.writeInt32LE(bytes.length);
  return bytes;
}

function element(type: number, name: string, value: Buffer): Buffer {
  return Buffer.concat([Buffer.from([type]), Buffer.from(`${name}\0`, "latin1"), value]);
}

const one = (name: string): Buffer => element(BsonType.int, name, hex("01000000"));
const NOT_UTF8 = hex("04000000 61ffc3 00");
const ODD_VALUES: [type: number, bytes: Buffer][] = [
  [BsonType.binData, hex("06000000 02 02000000 6869")],
  [BsonType.binData, hex("01000000 09 ff")],
  [BsonType.timestamp, Buffer.alloc(8)],
  [BsonType.string, NOT_UTF8],
  [BsonType.symbol, NOT_UTF8],
  [BsonType.javascript, NOT_UTF8],
  [BsonType.double, hex("0100 0000 0000 f87f")],
  [BsonType.double, hex("0000 0000 0000 f8ff")],
  [BsonType.double, hex("0000 0000 0000 0080")],
  [BsonType.decimal, hex("01000000 00000000 00000000 0000007c")],
  [BsonType.decimal, hex("ffffffff ffffffff ffffffff ffff4130")],
  [BsonType.regex, Buffer.from("a\0xi\0")],
  [BsonType.regex, hex("ff00 00")],
  [BsonType.undefined, Buffer.alloc(0)],
  [BsonType.dbPointer, Buffer.concat([NOT_UTF8, Buffer.alloc(12, 7)])],
  [BsonType.date, hex("ffffffff ffffff7f")],
  [BsonType.object, sized(one("a"), one("a"))],
  [BsonType.object, sized(one("\xff"))],
  [BsonType.object, sized(one(""), one("a.b"))],
  [BsonType.array, sized(one("7"))],
  [BsonType.javascriptWithScope, sized(hex("02000000 6600"), sized(one("$minKey")).subarray(0, -1))],
  ...[{ $numberLong: "1" }, { $oid: "no" }, { $regex: "a", $options: "" }, { $$date: 1 }, { $bson: 1 }].map(
    (fields): [number, Buffer] => [BsonType.object, encode(doc(fields))],
  ),
];

function withId(id: number, ...elements: Buffer[]): Buffer {
  return sized(element(BsonType.int, "_id", Buffer.from([id, 0, 0, 0])), ...elements);
}

const ODD_FIELDS = Buffer.concat(ODD_VALUES.map(([type, bytes], id) => withId(id, element(type, "v", bytes))));
const ODD_DOCUMENTS = Buffer.concat([ODD_FIELDS, withId(100, one("a"), one("a")), withId(101, one("\xfe"))]);

async function bytesOf(location: string, namespace: string): Promise<string> {
  const path = join(scratchDirectory(), "out.bson");
  await exportFile(location, namespace, path, {}, recorder());
  return readFileSync(path, "hex");
}

test("odd values pass through each format and an address", async () => {
  const [{ uri }, reporter] = [await served(), recorder()];
  await importFile(uri, "d.all", fileOf(ODD_DOCUMENTS), {}, reporter);
  await importFile(uri, "d.fields", fileOf(ODD_FIELDS), { mode: "upsert" }, reporter);
  for (const [at, name] of ["a.json", "canonical.json", "dump/", "a.csv", "a.tsv"].entries()) {
    const [source, expected] = name.endsWith("sv") ? ["d.fields", ODD_FIELDS] : ["d.all", ODD_DOCUMENTS];
    const path = join(scratchDirectory(), name);
    await exportFile(uri, source, path, { canonical: name.startsWith("canonical") }, reporter);
    await importFile(uri, `back.c${at}`, path, {}, reporter);
    expect(await bytesOf(uri, `back.c${at}`), name).toBe(expected.toString("hex"));
  }
  expect(reporter.problems).toEqual([]);
  await exportFile(uri, "d.all", join(scratchDirectory(), "a.csv"), {}, reporter);
  expect(reporter.problems).toEqual(Array(2).fill(expect.stringContaining("A field was left out")));
});

test("odd values migrate from a directory to an address", async () => {
  const [directory, { uri }] = [scratchDirectory(), await served()];
  await importFile(directory, "d.c", fileOf(ODD_DOCUMENTS), {}, recorder());
  await migrate(directory, uri, {}, recorder());
  expect(await bytesOf(uri, "d.c")).toBe(ODD_DOCUMENTS.toString("hex"));
});

test("JSON stays standard wherever it can", () => {
  const binary = decode(sized(element(ODD_VALUES[0][0], "v", ODD_VALUES[0][1])));
  expect(toJson(binary, false)).toBe('{"v":{"$binary":{"base64":"aGk=","subType":"02"}}}');
  expect(JSON.parse(toJson(doc({ v: { $oid: "no" } }), false))).toEqual({ v: { $oid: "no" } });
  expect(() => parseExtendedJson('{"$bson":"BgAAAAEA"}')).toThrow("not a valid $bson");
});

test("any bytes of a double or a decimal come back from JSON", () => {
  const tops = fc.constantFrom(0x00, 0x30, 0x31, 0x5f, 0x60, 0x78, 0x7c, 0x7e, 0x7f, 0xb0, 0xf8, 0xfc, 0xff);
  const bodies = fc.oneof(fc.uint8Array({ minLength: 15, maxLength: 15 }), fc.constant(new Uint8Array(15)));
  const property = fc.property(tops, bodies, (top, body) => {
    const number = Buffer.from([...body, top]);
    const bytes = sized(element(BsonType.decimal, "a", number), element(BsonType.double, "b", number.subarray(8)));
    expect(encode(parseExtendedJson(toJson(decode(bytes), false)) as Doc)).toEqual(bytes);
  });
  fc.assert(property, { numRuns: RUNS * 5, seed: 1 });
});

async function tableOf(documents: Doc[], delimiter = ",", fields?: string[]): Promise<string> {
  async function* batches(): AsyncGenerator<Batch> {
    yield encodeBatch(documents);
  }
  let text = "";
  const columns = await findColumns(batches(), fields, recorder());
  for await (const piece of tableText(batches(), columns, delimiter)) text += piece;
  return text;
}

test("a header names a type only where it must", async () => {
  const documents = [
    doc({ name: "Ann", zip: "10001", price: 1, mixed: "12", note: "", count: 5n }),
    doc({ name: "7", zip: "94105", price: 2.5, mixed: 12, count: 6n }),
    doc({ name: "Bo", mixed: "twelve", note: "x" }),
  ];
  expect(await tableOf(documents)).toBe(
    'name,zip.string(),price,mixed.any(),note.string(),count.int64()\nAnn,10001,1,"""12""","",5\n7,94105,2.5,12,,6\nBo,,,twelve,x,\n',
  );
});

const TEXTS = [
  ...["7", "1.10", "1,5", "1.234", "007", "1e3", "-1", "+1", "NaN", "NA", "null", "TRUE", "1.2.2024", "01/02/2024"],
  ...["2024-01-31T00:00:00.000Z", "65a000000000000000000001", "ObjectId(65a000000000000000000001)", "[1]", '{"a":1}'],
  ...["", " ", " 7 ", "-", "---", "```", "Total", "kg", "Source: a b", "a", "b", '"', '"q"', "'", "'=1", '="1"', "=1"],
  ...["a|b", "a;b\nc;d\ne;f\ng;h", "a\tb", "\r", "\0\x01\x02\x03", "\x7f\x80\x81\x82", "\ufeff", "\ufffd", "$5", "é"],
];
const NAMES = ["_id", "a", "b", "a.b", "No.", "1", "2024", "", " a", "x.string()", "# c", "[d]", "a|b", "a\nb", "=e"];
const cells = fc.oneof(
  { arbitrary: fc.constantFrom<Value>(...TEXTS), weight: 4 },
  fc.constantFrom<Value>(1, true, [1], new DateTime(0), new ObjectId("0".repeat(24)), new Decimal128("1.50")),
  fc.constantFrom<Value>(doc({ b: "7" }), doc({ " ": 1 }), doc({ 1: 1 }), doc({})),
);
const columnsOfValues = fc.oneof(
  fc.array(fc.option(cells, { nil: undefined }), { maxLength: 5 }),
  fc.array(fc.constantFrom<Value>(1.234, 3e9, Number.NaN, -0.5), { maxLength: 5 }),
);

test("any table gives back its values", async () => {
  const tables = fc.uniqueArray(fc.tuple(fc.constantFrom(...NAMES), columnsOfValues), {
    selector: ([name]) => name,
    minLength: 1,
    maxLength: 3,
  });
  const sorted = (document: Doc): string => toJson(new Map([...document].sort(([a], [b]) => (a < b ? -1 : 1))), false);
  const property = fc.asyncProperty(tables, fc.constantFrom(",", "\t"), async (columns, delimiter) => {
    const documents = [0, 1, 2, 3, 4].map(
      (row): Doc =>
        new Map(columns.flatMap(([name, values]) => (values[row] === undefined ? [] : [[name, values[row]]]))),
    );
    const expected = documents.filter(({ size }) => size > 0).map(sorted);
    fc.pre(expected.length > 0);
    const text = await tableOf(documents, delimiter);
    const back = await read(text);
    expect([back.bad, back.documents.map((json) => sorted(parseExtendedJson(json) as Doc))], text).toEqual([
      [],
      expected,
    ]);
  });
  await fc.assert(property, { numRuns: RUNS, seed: 1 });
});
