import { createHash } from "node:crypto";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { type Collator, compareStrings } from "../../core/base/compare.ts";
import { doc, type Literal } from "../../core/base/values.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import tables from "../../core/query/collation/tables.json";

type Spec = Record<string, Literal>;

describe("collated order", () => {
  it.each<[Spec, string]>([
    [{ locale: "en" }, "_ < - < $ < 10 < 9 < a < A < á < ab < b < α < я < 中"],
    [{ locale: "en" }, "é = e\u0301 < e\u0301\u0323 < f"],
    [{ locale: "en", normalization: true }, "e\u0301\u0323 = e\u0323\u0301"],
    [{ locale: "en", strength: 1 }, "a = Á < ss = ß"],
    [{ locale: "en", strength: 2 }, "a = A < á"],
    [{ locale: "en", strength: 1, caseLevel: true }, "a = á < A"],
    [{ locale: "en", caseFirst: "upper" }, "A < a < B"],
    [{ locale: "en", numericOrdering: true }, "a2 = a02 < a9 < a10 < a10b < ab"],
    [{ locale: "en", alternate: "shifted" }, "ab = a-b = a b < a-c"],
    [{ locale: "en", alternate: "shifted", strength: 4 }, "a b < a-b < ab"],
    [{ locale: "en", alternate: "shifted", maxVariable: "space" }, "a-b < a b = ab"],
    [{ locale: "en", strength: 5 }, "a < a\u0001"],
    [{ locale: "fr" }, "cote < coté < côte < côté"],
    [{ locale: "fr_CA" }, "cote < côte < coté < côté"],
    [{ locale: "de@collation=phonebook", strength: 1 }, "Mueller = Müller < Muller"],
    [{ locale: "sv" }, "z < å < ä < ö"],
    [{ locale: "da" }, "A < a < z < å < aa"],
    [{ locale: "es" }, "nz < ña < o"],
    [{ locale: "cs" }, "cz < hz < ch < Ch < CH < i"],
    [{ locale: "tr", strength: 2 }, "ı = I < i = İ"],
    [{ locale: "ru" }, "9 < я < a"],
    [{ locale: "zh" }, "啊 < 文 < 中 < a"],
  ])("%j: %s", (spec, order) => {
    const collator = makeCollator(doc(spec));
    const [first, ...rest] = order.split(/ [<=] /);
    let [found, previous] = [first, first];
    for (const text of rest) {
      found += ` ${"<=>"[Math.sign(compareStrings(previous, text, collator)) + 1]} ${text}`;
      previous = text;
    }
    expect(found).toBe(order);
  });

  it("makes keys that survive UTF-8", () => {
    const key = makeCollator(doc({ locale: "zh" }))?.sortKey("a😀中\u{2a6d6}\u{10ffff}가") as string;
    expect(Buffer.from(key).toString()).toBe(key);
  });
});

describe("collation documents", () => {
  it("has no collator for the simple collation", () => {
    expect([undefined, doc(), doc({ locale: "simple" })].map(makeCollator)).toEqual([undefined, undefined, undefined]);
  });

  it("fills in the locale's defaults, and reads its own spec back", () => {
    const collator = makeCollator(doc({ locale: "da" }));
    expect(Object.fromEntries(collator?.spec ?? [])).toMatchObject({ caseFirst: "upper", strength: 3 });
    expect(makeCollator(collator?.spec)).toBe(collator);
  });

  it.each<[Spec, number]>([
    [{ strength: 1 }, 40414],
    [{ locale: "en", accent: 1 }, 40415],
    [{ locale: "en_GB" }, 2],
    [{ locale: "constructor" }, 2],
    [{ locale: "en", strength: 6 }, 2],
    [{ locale: "en", caseLevel: 1 }, 14],
    [{ locale: "en", caseFirst: "upper", strength: 1 }, 2],
    [{ locale: "fr_CA", strength: 1 }, 2],
    [{ locale: "en", version: "1" }, 161],
    [{ locale: "zh@collation=zhuyin" }, 238],
  ])("refuses %j with code %i", (spec, code) => {
    expect(() => makeCollator(doc(spec))).toThrow(expect.objectContaining({ code }));
  });
});

// Indexes store sort keys and record no version of them. If one of these changes, stored indexes miss documents.
describe("the stored form of sort keys", () => {
  const TEXT = "a-B c 042 e\u0301\u0323 ß å ch я α 中 한 😀";
  const digestOf = (text = ""): string => createHash("md5").update(text).digest("hex");

  it("comes from the table of file format 1", () => {
    expect(digestOf(JSON.stringify(tables))).toBe("6d7efc7a34694fe7629f2e8f855db366");
  });

  it.each<[Spec, string]>([
    [{ locale: "en" }, "33eb1b5f993098121f54ba1208ad188b"],
    [
      { locale: "en", strength: 5, alternate: "shifted", caseLevel: true, numericOrdering: true },
      "e16c3babf37e8a7b23649a1491e7de0b",
    ],
    [{ locale: "fr_CA", caseFirst: "upper" }, "b10be3c5082a1885932ebd47c6be4b1c"],
    [{ locale: "zh", strength: 2 }, "a0da7d2d7ab18b17c8c3c346187cf052"],
  ])("is that of file format 1 for %j", (spec, digest) => {
    expect(digestOf(makeCollator(doc(spec))?.sortKey(TEXT))).toBe(digest);
  });
});

it.each<Spec>([
  { locale: "en" },
  { locale: "en", strength: 1, caseLevel: true },
  { locale: "da", strength: 4 },
  { locale: "cs", strength: 2, numericOrdering: true },
  { locale: "ru", normalization: true },
])("under %j, a key from the table of characters is the one that the whole algorithm gives", (spec) => {
  const { sortKey } = makeCollator(doc(spec)) as Collator;
  const texts = fc.string({ unit: fc.constantFrom(..."aAåcChl·ßé1 -\0\u0301\u0306иЯ") });
  // A zero-width space weighs nothing, and is not in the table.
  const property = fc.property(texts, (text) => void expect(sortKey(text)).toBe(sortKey(`${text}\u200b`)));
  fc.assert(property, { seed: 1, numRuns: 300 });
});
