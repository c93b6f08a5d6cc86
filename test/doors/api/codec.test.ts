import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { inspect } from "node:util";
import { runInNewContext } from "node:vm";
import * as bson from "bson";
import { buildSync } from "esbuild";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { encode } from "../../../core/base/encode.ts";
import {
  type BSONSerializeOptions,
  DEFAULT_BSON_OPTIONS as DEFAULTS,
} from "../../../core/doors/api/codec/bson-options.ts";
import { decodeObject } from "../../../core/doors/api/codec/decoder.ts";
import { encodeObjects } from "../../../core/doors/api/codec/encoder.ts";
import { toDoc } from "../../../core/doors/api/codec/to-value.ts";

const otherCopy: typeof bson = createRequire(import.meta.url)("bson");
const RUNS = { seed: 1, numRuns: 400 };
/** More than a shape needs to get a decoder of its own. */
const REPEATS = 110;

const text = fc.oneof(
  fc.string({ maxLength: 30 }),
  fc.string({ unit: "binary", maxLength: 60 }),
  fc.constant("\ud800x"),
);
const name = fc.oneof(
  fc.constantFrom("a", "b", "_id", "", "0", "7", "__proto__", "constructor", "$ref", "$id", '"};throw 1;//', "\\"),
  fc.string({ unit: "binary", maxLength: 5 }).filter((unit) => !unit.includes("\0")),
);
const bytes = (length: number): fc.Arbitrary<Buffer> =>
  fc.uint8Array({ minLength: length, maxLength: length }).map(Buffer.from);
const int64 = fc.oneof(
  fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  fc.constantFrom(0n, 2n ** 53n, 2n ** 53n + 1n, -(2n ** 53n), -(2n ** 53n) - 1n),
);

function classesOf(library: typeof bson): fc.Arbitrary<unknown> {
  return fc.oneof(
    bytes(12).map((id) => new library.ObjectId(id)),
    int64.map((value) => library.Long.fromBigInt(value)),
    fc.integer().map((value) => new library.Int32(value)),
    fc.integer().map((value) => new library.Double(value)),
    bytes(16).map((value) => new library.Decimal128(value)),
    fc
      .tuple(fc.constantFrom(16, 16, 0, 5, 40).chain(bytes), fc.constantFrom(0, 2, 4, 128))
      .map(([value, type]) => new library.Binary(value, type)),
    fc.nat(2 ** 32 - 1).map((t) => new library.Timestamp({ t, i: t >>> 1 })),
    fc.constantFrom(
      new library.MinKey(),
      new library.MaxKey(),
      new library.BSONRegExp("^a", "xi"),
      new library.BSONSymbol("s"),
      new library.Code("f()"),
      new library.Code("f()", { x: 1 }),
      new library.DBRef("c", new library.ObjectId(Buffer.alloc(12)), "d", { x: 1 }),
    ),
  );
}

const { fields: documents } = fc.letrec<{ value: unknown; fields: bson.Document }>((tie) => ({
  fields: fc.array(fc.tuple(name, tie("value")), { maxLength: 6 }).map(Object.fromEntries),
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(text, fc.integer(), fc.double({ noNaN: true }), fc.boolean(), fc.date(), int64, bytes(3)),
    fc.constantFrom(null, undefined, -0, Number.NaN, 2 ** 31, /a.b/gim, Symbol.iterator, () => 1, {
      toBSON: () => [1],
    }),
    classesOf(bson),
    classesOf(otherCopy),
    fc
      .array(tie("value"), { maxLength: 12 })
      .map((items) => items.filter((item) => !["function", "symbol"].includes(typeof item))),
    tie("fields"),
    tie("fields").map((fields) => new Map(Object.entries(fields))),
  ),
}));

const encoded = (document: unknown, options = DEFAULTS): Buffer => encodeObjects([document], options).bytes;
const reference = (document: bson.Document, options = DEFAULTS): Buffer =>
  Buffer.from(bson.serialize(document, options));
/** Shows types, prototypes and the order of fields, which `toEqual` does not all compare. */
const shown = (value: unknown): string => inspect(value, { depth: null });

describe("encoding", () => {
  test.each<BSONSerializeOptions>([DEFAULTS, { ignoreUndefined: true, serializeFunctions: true }])(
    "equals bson's: %#",
    (options) => {
      const property = fc.property(documents, (document) => {
        const expected = reference(document, options).toString("hex");
        expect(encoded(document, options).toString("hex")).toBe(expected);
        expect(encode(toDoc(document, options)).toString("hex")).toBe(expected);
      });
      fc.assert(property, RUNS);
    },
  );

  test("batches stay whole while later ones are written, across every growth of the buffer", () => {
    const groups = Array.from({ length: 60 }, (_, i) => [
      { i, text: "é".repeat(i ** 3) },
      { list: Array(i * 40).fill([[]]) },
    ]);
    const batches = groups.map((group) => encodeObjects(group, DEFAULTS));
    for (const [i, batch] of batches.entries()) {
      expect(batch.bytes.equals(Buffer.concat(groups[i].map((document) => reference(document))))).toBe(true);
    }
  });

  test("takes instances, objects of another realm, and getters that encode", () => {
    const foreign = runInNewContext(
      "({ at: new Date(5), list: [/a/i, new Uint8Array(2)], map: new Map([['a', {}]]) })",
    );
    const instance = Object.assign(Object.create({ inherited: 1 }), { own: 2 });
    const reentrant = {
      a: "before",
      get b(): number {
        return encoded({ other: "x".repeat(50) }).length;
      },
    };
    for (const document of [
      foreign,
      instance,
      reentrant,
      new Map([
        ["1", 1],
        ["0", 0],
      ]),
      { toBSON: () => ({ a: 1 }) },
    ]) {
      expect(encoded(document)).toEqual(reference(document));
    }
  });

  const circular: bson.Document = {};
  circular.list = [circular];
  test.each([
    [circular, /circular/],
    [{ "a\0b": 1 }, /null bytes/],
    [{ a: { _bsontype: "ObjectId", id: "x" } }, /invalid _bsontype/],
    [[1], /Expected a document/],
    [new Date(), /Expected a document/],
    [JSON.parse(`${'{"a":'.repeat(5000)}1${"}".repeat(5000)}`), /nests deeper/],
  ])("refuses bad input %#", (document, message) => {
    expect(() => encoded(document)).toThrow(message);
    expect(() => toDoc(document, DEFAULTS)).toThrow(message);
  });

  test("checks names when asked", () => {
    expect(() => encoded({ a: [{ $b: 1 }] }, { checkKeys: true })).toThrow("must not start with '$'");
  });
});

describe("decoding", () => {
  test("equals bson's, before and after a shape gets its decoder", () => {
    const property = fc.property(documents, (document) => {
      const stored = reference(document);
      const expected = shown(bson.deserialize(stored));
      expect(shown(decodeObject(stored, 0, DEFAULTS))).toBe(expected);
      for (let i = 0; i < REPEATS; i++) decodeObject(stored, 0, DEFAULTS);
      expect(shown(decodeObject(stored, 0, DEFAULTS))).toBe(expected);
    });
    fc.assert(property, RUNS);
  });

  test("a generated decoder copes with other types, and with near misses of its shape", () => {
    const site = { slot: 0 };
    const usual = reference({ ab: 1, c: "x", d: { e: 1.5 } });
    const misses = [{}, { ab: 1 }, { a: 1, c: "x", d: 1 }, { abc: 1, c: "x", d: 1 }, { ab: 1, c: "x", d: 1, f: 2 }];
    const others = fc
      .sample(documents, RUNS)
      .map((fields) => Object.values(fields))
      .map(([ab, c, e]) => ({ ab, c, d: { e } }));
    for (let i = 0; i < REPEATS; i++) decodeObject(usual, 0, DEFAULTS, site);
    for (const document of [...misses, ...others]) {
      decodeObject(usual, 0, DEFAULTS, site);
      const stored = reference(document);
      expect(shown(decodeObject(stored, 0, DEFAULTS, site))).toBe(shown(bson.deserialize(stored)));
    }
  });

  test.each([
    { useBigInt64: true },
    { promoteValues: false },
    { promoteLongs: false },
    { promoteBuffers: true },
    { bsonRegExp: true },
  ])("honours %o", (options) => {
    const stored = reference({ long: 5n, int: 1, data: Buffer.from("ab"), pattern: /a/ });
    expect(shown(decodeObject(stored, 0, options))).toBe(shown(bson.deserialize(stored, options)));
  });

  test("a generated decoder tells a name from one that differs in any letter, or ends sooner", () => {
    const site = { slot: 0 };
    const name = "abcdefghij";
    const usual = reference({ [name]: null });
    for (let i = 0; i < REPEATS; i++) decodeObject(usual, 0, DEFAULTS, site);
    for (const other of [...name].flatMap((letter, at) => [name.replace(letter, "_"), name.slice(0, at)])) {
      decodeObject(usual, 0, DEFAULTS, site);
      expect(decodeObject(reference({ [other]: null }), 0, DEFAULTS, site)).toEqual({ [other]: null });
    }
  });

  test.each([DEFAULTS, { promoteBuffers: true }])("shares no memory with the bytes: %#", (options) => {
    const stored = reference({ _id: new bson.ObjectId(), data: Buffer.from("ab") });
    const document = decodeObject(stored, 0, options);
    const before = shown(document);
    stored.fill(0);
    expect(shown(document)).toBe(before);
  });

  test("works where code generation is forbidden", () => {
    const contents = `
      import { serialize } from "bson";
      import { decodeObject } from "./decoder.ts";
      const stored = serialize({ a: 1, b: { c: ["x"] } });
      console.log(JSON.stringify(Array.from({ length: 500 }, () => decodeObject(stored, 0, {})).at(-1)));`;
    const resolveDir = fileURLToPath(new URL("../../../core/doors/api/codec", import.meta.url));
    const { outputFiles } = buildSync({
      stdin: { contents, resolveDir },
      bundle: true,
      write: false,
      platform: "node",
    });
    const output = execFileSync(process.execPath, ["--disallow-code-generation-from-strings"], {
      input: outputFiles[0].text,
    });
    expect(JSON.parse(String(output))).toEqual({ a: 1, b: { c: ["x"] } });
  });
});

test("a string that is not UTF-8 is refused, also by a generated decoder, unless validation is off", () => {
  const valid = Buffer.from(bson.serialize({ odd: "caf\ufffd" }));
  const invalid = Buffer.from(valid).fill(0xe9, valid.length - 5, valid.length - 2);
  for (let i = 0; i < REPEATS; i++) {
    expect(decodeObject(valid, 0, DEFAULTS)).toEqual({ odd: "caf\ufffd" });
    expect(() => decodeObject(invalid, 0, DEFAULTS)).toThrow("Invalid UTF-8");
  }
  expect(decodeObject(invalid, 0, { ...DEFAULTS, enableUtf8Validation: false }).odd).toMatch(/^caf\ufffd/);
});
