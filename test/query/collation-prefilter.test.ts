// What the engine rules out under a collation must be what the collator would.
import { expect, test, vi } from "vitest";
import { doc } from "../../core/base/values.ts";
import { BSONSymbol, open } from "../../core/doors/index.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";

const ASCII = Array.from({ length: 128 }, (_, code) => String.fromCharCode(code));
const WORDS = [
  "ab",
  "AB",
  "a b",
  "a-b",
  "a.b",
  "axb",
  "áb",
  "a\u0001b",
  "ab\n",
  "ａｂ",
  "abc",
  "01",
  "1",
  "ss",
  "ß",
  "y",
  "K",
];
const STORED = [...ASCII, ...WORDS, new BSONSymbol("Ab"), ["x", "aB"], [["ab"]], /ab/, null, 1];

test.each([
  { locale: "en", strength: 1 },
  { locale: "en", strength: 3 },
  { locale: "de", strength: 1, caseLevel: true },
  { locale: "en", strength: 2, alternate: "shifted" },
  { locale: "en", numericOrdering: true },
  { locale: "lt", strength: 1 },
])("equalities in a scan agree with the same in an expression, under %j", async (collation) => {
  const client = await open();
  const things = await client.db("a").createCollection("things", { collation });
  await things.insertMany(STORED.map((a, _id) => ({ _id, a })));
  const idsOf = (filter) => things.distinct("_id", filter);
  // Texts that the weakest comparison tells apart are different in all.
  const isWeakest = collation.strength === 1 && collation.locale === "en";
  for (const text of [...(isWeakest ? ASCII.slice(32, 127) : []), ...WORDS]) {
    const equal = { $expr: { $in: [{ $literal: text }, { $cond: [{ $isArray: "$a" }, "$a", ["$a"]] }] } };
    expect(await idsOf({ a: text }), text).toEqual(await idsOf(equal));
    if (text.length > 1)
      expect(await idsOf({ a: { $nin: [text, "none"] } }), text).toEqual(await idsOf({ $nor: [equal] }));
  }
  await client.close();
});

test("the host sees only the texts that may be equal", async () => {
  const client = await open();
  const things = client.db("a").collection("things");
  await things.insertMany(["Oslo", "Lima", "Òslo", "Perth"].map((city) => ({ city })));
  const collation = { locale: "en", strength: 1 };
  const keys = vi.spyOn(makeCollator(doc(collation)), "sortKey");
  expect(await things.countDocuments({ city: "OSLO" }, { collation })).toBe(2);
  expect(new Set(keys.mock.calls.flat())).toEqual(new Set(["OSLO", "Oslo", "Òslo"]));
  keys.mockRestore();
  await client.close();
});
