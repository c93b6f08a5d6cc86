import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { type Client, type Collection, open } from "../../core/doors/index.ts";
import { findLanguage, INSENSITIVE } from "../../core/query/text/language.ts";
import { type Item, idsOf } from "../doors/api/doors.ts";

test.each([
  ["da", "og hestene", "hest"],
  ["de", "die Häuser", "haus"],
  ["en", "The runner's shoes, don't", "runner shoe"],
  ["es", "los gatos", "gat"],
  ["fi", "ja talossa", "talo"],
  ["fr", "l'école faire", "ecol"],
  ["hu", "az házak", "haz"],
  ["it", "il gatto", "gatt"],
  ["nb", "og hestene", "hest"],
  ["nl", "de katten", "kat"],
  ["pt", "os gatos", "gat"],
  ["ro", "acest copilul", "copil"],
  ["ru", "и КНИГИ", "книг"],
  ["sv", "och hästarna", "hast"],
  ["tr", "İÇİN kitaplar", "kitap"],
  ["none", "The Cafés—x_y ΣΟΦΌΣ", "the cafes x_y σοφοσ"],
])("in %s, the terms of '%s' are '%s'", (code, text, terms) => {
  expect(findLanguage(code)?.terms(text, INSENSITIVE).join(" ")).toBe(terms);
});

describe.each(["plain", "sharded"])("a text index, %s", (mode) => {
  const score = { $meta: "textScore" } as const;
  const search = ($search: string): { $text: { $search: string } } => ({ $text: { $search } });
  let client: Client;
  let made = 0;

  beforeAll(async () => {
    client = await open(mode === "sharded" ? { shards: 2 } : {});
  });
  afterAll(() => client.close());

  async function collectionOf(texts: string[], key: Record<string, 1 | -1 | "text">): Promise<Collection<Item>> {
    const name = `c${made++}`;
    if (mode === "sharded") await client.sh.shardCollection(`text.${name}`, { _id: "hashed" });
    const items = client.db("text").collection<Item>(name);
    await items.insertMany(texts.map((text, _id) => ({ _id, text, side: _id % 2 })));
    await items.createIndex(key);
    return items;
  }

  test("gives the best scores first, for one term or for several", async () => {
    const texts = Array.from({ length: 900 }, (_, i) => `tea ${i % 3 ? "" : "bread"} ${"leaf ".repeat(i % 17)}`);
    const items = await collectionOf(texts, { text: "text" });
    for (const terms of ["tea", "tea bread"]) {
      const found = await items.find(search(terms)).project({ score }).sort({ score }).toArray();
      const scores = found.map((item) => item.score as number);
      expect(new Set(idsOf(found)).size).toBe(900);
      expect(scores).toEqual(scores.toSorted((left, right) => right - left));
      const ranked = found.toSorted((left, right) => right.score - left.score || right._id - left._id);
      const page = items.find(search(terms)).project({ score }).sort({ score, _id: -1 }).skip(70).limit(5);
      expect(await page.toArray()).toEqual(ranked.slice(70, 75));
    }
  });

  test("updates a document once, though its score falls", async () => {
    const items = await collectionOf(Array(5000).fill("tea"), { text: "text" });
    await items.updateMany(search("tea"), { $set: { text: "tea leaf" }, $inc: { times: 1 } });
    expect(await items.countDocuments({ times: 1, ...search("leaf") })).toBe(5000);
  });

  test("scores the matches of a $text inside an $or", async () => {
    const items = await collectionOf(["green tea", "bread", "tea pot", "jam"], { text: "text" });
    const found = items.find({ $or: [search("tea -pot"), { _id: 3 }] }).project({ _id: 1, score });
    expect(await found.sort({ _id: 1 }).toArray()).toEqual([{ _id: 0, score: 0.75 }, { _id: 3 }]);
    await expect(items.findOne({ $or: [search("tea"), { side: 1 }] })).rejects.toMatchObject({ code: 291 });
  });

  test("finds a phrase in any case and with any accents, beside another condition", async () => {
    const texts = ["GREEN Tea (x)", "tea green (x)", "grëen tea (x)", "tea", "gre^en tea (x)", "green tea (x)"];
    const items = await collectionOf(texts, { text: "text" });
    const found = items.find({ ...search('"green tea (x"'), side: 0 }).sort({ _id: 1 });
    expect(idsOf(await found.toArray())).toEqual([0, 2, 4]);
  });

  test("has ordinary fields before and after its text", async () => {
    const items = await collectionOf(Array(6).fill("tea"), { side: -1, text: "text", _id: 1 });
    const found = items.find({ side: 1, _id: { $gt: 1 }, ...search("tea") }).sort({ _id: 1 });
    expect(idsOf(await found.toArray())).toEqual([3, 5]);
    await expect(items.insertOne({ _id: 9, side: [1] })).rejects.toMatchObject({ code: 201 });
  });

  test("negates the stem of a stop word", async () => {
    const items = await collectionOf(["tea being", "tea"], { text: "text" });
    expect(idsOf(await items.find(search("tea -beings")).toArray())).toEqual([1]);
  });

  test("tells very long words apart", async () => {
    const long = "q".repeat(20_000);
    const items = await collectionOf([`${long}1`, `${long}2`], { text: "text" });
    expect(idsOf(await items.find(search(`${long}2`)).toArray())).toEqual([1]);
  });

  test("refuses what it cannot do, and changes nothing", async () => {
    const items = await collectionOf(["tea"], { text: "text" });
    const refusals: [() => Promise<unknown>, number][] = [
      [() => items.updateOne({ _id: 0 }, { $set: { text: "jam", language: "martian" } }), 17262],
      [() => items.createIndex({ side: 1, other: "text" }), 67],
      [() => items.createIndex({ other: "text" }, { weights: { other: 0 } }), 67],
      [() => items.createIndex({ other: "text" }, { default_language: "martian" }), 67],
      [() => items.findOne({ $nor: [search("tea")] }), 2],
      [() => items.findOne(search("tea"), { hint: "_id_" }), 2],
      [() => items.aggregate([{ $project: { score } }]).toArray(), 40218],
      [() => client.db("text").collection("missing").findOne(search("tea")), 27],
    ];
    for (const [attempt, code] of refusals) await expect(attempt()).rejects.toMatchObject({ code });
    expect(await items.find(search("tea")).toArray()).toEqual([{ _id: 0, text: "tea", side: 0 }]);
  });
});
