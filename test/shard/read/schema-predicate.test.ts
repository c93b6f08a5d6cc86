// The engine's form of a `$jsonSchema` must choose the documents that the matcher does.
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { decode } from "../../../core/base/decode.ts";
import { BSON, BSONSymbol, Decimal128, Long, open } from "../../../core/doors/index.ts";
import { compileJsonSchema } from "../../../core/query/filter/json-schema.ts";
import { Query } from "../../../core/shard/read/query.ts";

const NUMBERS = [0, -0, 1, 2.5, Number.NaN, Infinity, Long.fromInt(1), Decimal128.fromString("2.5")];
const scalar = fc.constantFrom(...NUMBERS, "a", "A", "ab", "", true, null, new Date(1), new BSONSymbol("a"), /a/);
const name = fc.constantFrom("a", "a", "b", "0");
const { document } = fc.letrec((tie) => ({
  value: fc.oneof({ maxDepth: 3 }, scalar, tie("document"), fc.array(tie("value"), { maxLength: 2 })),
  document: fc.dictionary(name, tie("value"), { maxKeys: 3, noNullPrototype: true }),
}));
const property = fc.oneof({ weight: 6, arbitrary: name }, fc.constantFrom("a.b", "a.0", ""));
const types = fc.uniqueArray(fc.constantFrom("object", "array", "number", "int", "string", "null"), { minLength: 1 });
const { schema } = fc.letrec((tie) => ({
  keyword: fc.oneof(
    { maxDepth: 4 },
    fc.record({ bsonType: types }),
    fc.record({ required: fc.uniqueArray(property, { minLength: 1, maxLength: 2 }) }),
    fc.record({ minimum: fc.constantFrom(...NUMBERS), exclusiveMinimum: fc.boolean() }),
    fc.record({ maximum: fc.constantFrom(...NUMBERS), exclusiveMaximum: fc.boolean() }),
    fc.record({ enum: fc.constantFrom([1, "a"], [2.5, true], [null], [[]], [Number.NaN]) }),
    fc.constantFrom({ pattern: "^a" }, { pattern: "b|^$" }, { minItems: 1 }, { title: "" }),
    fc.record({ not: tie("schema") }),
    fc.record({ anyOf: fc.array(tie("schema"), { minLength: 1, maxLength: 2 }) }),
    fc.record({ allOf: fc.array(tie("schema"), { minLength: 1, maxLength: 2 }) }),
    { weight: 6, arbitrary: fc.record({ properties: fc.dictionary(property, tie("schema"), { maxKeys: 2 }) }) },
  ),
  schema: fc.array(tie("keyword"), { minLength: 1, maxLength: 2 }).map((parts) => Object.assign({}, ...parts)),
}));

const toDoc = (object) => decode(Buffer.from(BSON.serialize(object)));

test("a scan with a schema finds what the matcher accepts, whatever the collation", async () => {
  const client = await open();
  const things = await client.db("a").createCollection("things", { collation: { locale: "en", strength: 1 } });
  const stored = fc.sample(document, { numRuns: 150, seed: 1 }).map((fields, _id) => ({ _id, ...fields }));
  await things.insertMany(stored);
  const documents = stored.map(toDoc);
  for (const inner of fc.sample(schema, { numRuns: Number(process.env.SEEDS ?? 200), seed: 1 })) {
    for (const $jsonSchema of [inner, { properties: { a: inner } }]) {
      const expected = documents.filter(compileJsonSchema(toDoc($jsonSchema))).map((each) => each.get("_id"));
      const found = await things
        .find({ $jsonSchema })
        .map(({ _id }) => _id)
        .toArray();
      expect(found, BSON.EJSON.stringify($jsonSchema)).toEqual(expected);
    }
  }
  await client.close();
});

test("the engine decides a schema of common keywords by itself", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany([{ a: 5, b: { c: "x" } }, { a: 5, b: { c: "y" } }, { a: 1 }, {}]);
  const properties = { a: { bsonType: "int", minimum: 2 }, b: { properties: { c: { enum: ["x"] } } } };
  const slices = vi.spyOn(Query.prototype, "runScan");
  expect(await things.countDocuments({ $nor: [{ $jsonSchema: { required: ["a"], properties } }] })).toBe(3);
  expect(slices.mock.results.map(({ value }) => value.doubts)).toEqual([[]]);
  slices.mockRestore();
  await client.close();
});
