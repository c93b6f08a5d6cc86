import { describe, expect, test } from "vitest";
import { encode } from "../../../core/base/encode.ts";
import {
  Binary,
  DateTime,
  Decimal128,
  doc,
  double,
  JavaScript,
  MAX_KEY,
  MIN_KEY,
  ObjectId,
  Regex,
  Timestamp,
  type Value,
} from "../../../core/base/values.ts";
import { DEFAULT_SCRIPT_SETTINGS, ScriptSession, type ScriptSettings } from "../../../core/query/javascript/session.ts";

async function run(source: string, values: Value[] = [], settings: Partial<ScriptSettings> = {}): Promise<Value> {
  const session = new ScriptSession({ ...DEFAULT_SCRIPT_SETTINGS, ...settings }, () => {});
  await session.load();
  try {
    return session.run("call", source, values);
  } finally {
    session.close();
  }
}

function expectSame(actual: Value, expected: Value): void {
  expect(encode(doc({ value: actual })).toString("hex")).toBe(encode(doc({ value: expected })).toString("hex"));
}

describe("values", () => {
  test.each<[string, Value]>([
    ["string", 'a"\0\u2028😀'],
    ["double", 1.5],
    ["special numbers", [Number.NaN, -0, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY]],
    ["long", 2n ** 63n - 1n],
    ["decimal", Decimal128.fromString("1.50")],
    ["date", new DateTime(-5)],
    ["object id", new ObjectId()],
    ["binary", new Binary(Buffer.from("ab"), 5)],
    ["timestamp", new Timestamp({ t: 1, i: 2 })],
    ["regex", new Regex("^a", "i")],
    ["code", new JavaScript("function() { return 1; }")],
    ["extremes", [MIN_KEY, MAX_KEY]],
    ["a document's integers", doc({ a: 1, b: { c: [1, 2] } })],
    ["__proto__", new Map([["__proto__", new DateTime(1)]])],
  ])("%s comes back as it went", async (_, value) => {
    expectSame(await run("function(value) { return value; }", [value]), value);
  });

  test("numbers that a script makes or changes are doubles", async () => {
    const changed = await run("function(d) { d.b++; return [d, { a: d.a }]; }", [doc({ a: 1, b: 1 })]);
    expectSame(changed, [doc({ a: 1, b: double(2) }), doc({ a: double(1) })]);
  });
});

test.each<[string, Value]>([
  ["1 + 1 == 2;", true],
  ["var a = 1; a == 1", true],
  ["if (true) return 'x'", "x"],
  ["/* first */ function named() { return 'x' };", "x"],
  ["undefined", null],
  ["[NumberInt(3), NumberLong('4'), NumberLong(4) + 0.5]", [3, 4n, 4.5]],
  ["Array.avg([1, 2])", 1.5],
  ["hex_md5('')", "d41d8cd98f00b204e9800998ecf8427e"],
  ["tojson({ a: [1, 'b'] })", '{ "a" : [ 1, "b" ] }'],
  ["ISODate('2020-01-02T03:04:05')", new DateTime(Date.UTC(2020, 0, 2, 3, 4, 5))],
  ["[typeof process, typeof require, typeof fetch, typeof std, typeof host].join('')", "undefined".repeat(5)],
])("the script %s", async (source, expected) => {
  expectSame(await run(source), expected);
});

describe("a script that fails leaves the next one unharmed", () => {
  test.each<[string, number, RegExp]>([
    ["throw new Error('mine')", 139, /mine/],
    ["1 +", 139, /SyntaxError/],
    ["1n", 139, /bigint/],
    ["var a = {}; a.a = a; return a", 139, /circular/],
    ["({ 'a\\0': 1 })", 139, /NUL/],
    ["function f() { return f() + 1; }", 139, /stack/],
    ["var a = []; for (;;) a.push(new ArrayBuffer(1e6))", 139, /Out of memory/],
    ["var a = []; for (;;) a.push({ a: [1, 2, 3] })", 139, /Out of memory/],
  ])("%s", async (source, code, message) => {
    await expect(run(source, [], { heapLimitMB: 24 })).rejects.toMatchObject({
      code,
      message: expect.stringMatching(message),
    });
    expect(await run("'fine'", [], { heapLimitMB: 24 })).toBe("fine");
  });

  test.each(["for (;;) try { for (;;); } catch {}", "sleep(1e6)", "/(a+)+$/.test('a'.repeat(60) + 'b')"])(
    "%s runs out of time",
    async (source) => {
      await expect(run(source, [], { timeLimitMs: 50 })).rejects.toMatchObject({ code: 11601 });
    },
  );
});

test("commands share no global state", async () => {
  await run("globalThis.left = Array.prototype.left = 1");
  expect(await run("typeof left + typeof [].left")).toBe("undefinedundefined");
});
