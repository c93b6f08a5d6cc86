// BSON that no driver writes must come through every rewrite and copy of its document byte for byte.
import { serialize } from "bson";
import { afterAll, beforeAll, expect, test } from "vitest";
import { decodeText, encodeText } from "../../bindings/engine/text.ts";
import { compareStrings } from "../../core/base/compare.ts";
import { decode } from "../../core/base/decode.ts";
import { encode } from "../../core/base/encode.ts";
import { regularized } from "../../core/base/irregular.ts";
import { Binary, type Client, type Collection, type Document, open } from "../../core/doors/index.ts";
import { body, bodyOf, int32, message, RawClient, sequence } from "../doors/wire/raw-client.ts";

const sized = (content: string, extra: number): string => int32(content.length + extra).toString("latin1") + content;
const text = (content: string): string => sized(`${content}\0`, 0);
const object = (...fields: string[]): string => sized(`${fields.join("")}\0`, 4);
const int = (name: string, value: number): string => `\x10${name}\0${int32(value).toString("latin1")}`;
const bytesOf = (latin1: string): Buffer => Buffer.from(latin1, "latin1");

const FIELDS = [
  `\x02latin\0${text("caf\xe9")}`,
  `\x02long\0${text(`${"x".repeat(50)}\xed\xb2\x80\xef\xbf\xbd\xf0\x9f\x92\x80\xf0\x9f`)}`,
  int("na\xefve", 1) + int("na\xeeve", 2),
  int("twice", 1) + int("twice", 2) + int("twice", 3),
  `\x04keyed\0${object(int("1", 1), int("x", 2), int("02", 3))}`,
  "\x01nan\0\x01\0\0\0\0\0\xf0\x7f\x01negativeNan\0\0\0\0\0\0\0\xf8\xff",
  "\x0bregex\0\xff+\0xmi\0",
  `\x05old\0${int32(5).toString("latin1")}\x02${sized("a", 0)}`,
  `\x13decimal\0${"\xff".repeat(15)}\x6f`,
  `\x0esymbol\0${text("\xfe")}\x0dcode\0${text("\xfd")}\x0cpointer\0${text("\xfc")}${"i".repeat(12)}\x06undefined\0`,
].join("");
const ODD = `${FIELDS}\x03inner\0${object(FIELDS, `\x11zero\0${"\0".repeat(8)}`)}`;

let client: Client;
let port: number;
let collections = 0;
beforeAll(async () => {
  client = await open({ shards: 2, members: 3 });
  ({ port } = await client.listen());
});
afterAll(() => client.close());

async function stored(fields = int("_id", 1) + int("key", 1) + ODD): Promise<Collection> {
  const name = `c${collections++}`;
  const insert = message(0, body({ insert: name, $db: "odd" }), sequence("documents", bytesOf(object(fields))));
  expect(bodyOf(await (await RawClient.connect(port)).ask(insert)).n).toBe(1);
  return client.db("odd").collection(name);
}

async function rawOf(collection: Collection, options?: Document): Promise<string> {
  const found = await collection.findOne({}, { raw: true, ...options });
  return Buffer.from(found as unknown as Uint8Array).toString("latin1");
}

async function onSecondary(collection: Collection): Promise<string> {
  const { primary } = (await client
    .db("config")
    .collection<{ _id: string; primary: string }>("databases")
    .findOne({ _id: "odd" })) as Document;
  return rawOf(client.member(primary, 2).db("odd").collection(collection.collectionName));
}

test("decoding and encoding changes no byte", () => {
  expect(encode(decode(bytesOf(object(ODD)))).toString("latin1")).toBe(object(ODD));
});

test("any bytes are a text, which sorts as they do", () => {
  const alphabet = [0x41, 0x80, 0x8f, 0x90, 0xa0, 0xbf, 0xc2, 0xe0, 0xed, 0xf0, 0xf4];
  const extend = (starts: number[][]): number[][] =>
    starts.flatMap((start) => alphabet.map((byte) => [...start, byte]));
  const all = extend(extend(extend(extend([[]])))).map((bytes) => Buffer.from(bytes));
  const texts = all.map(decodeText);
  expect(texts.filter((each, i) => !encodeText(each).equals(all[i]))).toEqual([]);
  expect(texts.filter((each, i) => i > 0 && compareStrings(texts[i - 1], each) >= 0)).toEqual([]);
});

const writeConcern = { w: 3 };
const $set = { added: 1 };
test.each<[string, (items: Collection) => Promise<unknown>]>([
  ["an operator", (items) => items.updateOne({}, { $set }, { writeConcern })],
  ["a pipeline", (items) => items.updateMany({}, [{ $set }], { writeConcern })],
  ["findAndModify", (items) => items.findOneAndUpdate({}, { $set }, { writeConcern, projection: { _id: 1 } })],
  [
    "a transaction",
    (items) =>
      client.withSession((session) =>
        session.withTransaction(() => items.updateOne({}, { $set }, { session }), { writeConcern }),
      ),
  ],
])("%s leaves the other fields alone, on a secondary too", async (_, update) => {
  const items = await stored();
  await update(items);
  const expected = object(int("_id", 1), int("key", 1), ODD, int("added", 1));
  expect([await rawOf(items), await onSecondary(items)]).toEqual([expected, expected]);
});

test("a secondary follows an update that no diff can describe", async () => {
  const items = await stored();
  await items.updateOne({}, [{ $unset: "inner.twice" }, { $set: { twice: 5, copy: "$keyed" } }], { writeConcern });
  expect(await onSecondary(items)).toBe(await rawOf(items));
});

test("$out, $merge and a computed projection copy the bytes", async () => {
  const items = await stored();
  const expected = await rawOf(items);
  for (const stage of ["$out", "$merge"]) {
    await items.aggregate([{ [stage]: `by${stage.slice(1)}` }]).toArray();
    expect(await rawOf(client.db("odd").collection(`by${stage.slice(1)}`))).toBe(expected);
  }
  expect(await rawOf(items, { projection: { _id: 0, inner: "$inner" } })).toContain(FIELDS);
});

test("a document that moves to another shard keeps its bytes", async () => {
  const items = await stored();
  await items.createIndex({ key: 1 });
  await client.sh.shardCollection(items.namespace, { key: 1 });
  await client.sh.splitAt(items.namespace, { key: 5 });
  await client.sh.moveChunk(items.namespace, { key: 1 }, "shard0");
  await client.sh.moveChunk(items.namespace, { key: 5 }, "shard1");
  await items.updateOne({ key: 1 }, { $set: { key: 9 } });
  expect(await rawOf(items)).toBe(object(int("_id", 1), int("key", 9), ODD));
});

test("an _id that is not UTF-8 is found again by a secondary", async () => {
  const id = `\x02_id\0${text("\xe9")}`;
  const items = await stored(id);
  await items.updateOne({}, { $set }, { writeConcern: { w: 3, wtimeout: 10_000 } });
  expect(await onSecondary(items)).toBe(object(id, int("added", 1)));
});

test("the first field of a name counts, and a projection hides them all", async () => {
  const items = await stored(int("_id", 1) + int("twice", 1) + int("twice", 2));
  expect(await items.countDocuments({ twice: { $bitsAllSet: 1 } })).toBe(1);
  expect(await items.aggregate([{ $set: { n: { $rand: {} } } }, { $unset: ["twice", "n"] }]).toArray()).toEqual([
    { _id: 1 },
  ]);
});

test("a wildcard index neither hides nor outlives a string that is not UTF-8", async () => {
  const items = await stored(`${int("_id", 1)}\x02name\0${text("caf\xe9")}`);
  await items.createIndex({ "$**": 1 });
  const count = Buffer.from(serialize({ count: items.collectionName, query: { name: "cafX" }, $db: "odd" }));
  count[count.indexOf("X")] = 0xe9;
  expect(bodyOf(await (await RawClient.connect(port)).ask(message(0, Buffer.of(0), count))).n).toBe(1);
  expect(await items.countDocuments({ name: { $gt: "" } })).toBe(1);
  await items.deleteOne({});
  expect(await items.find({ name: { $gt: "" } }).toArray()).toEqual([]);
});

test("a lone surrogate from the application is stored as U+FFFD, not as a raw byte", async () => {
  const items = client.db("odd").collection<{ _id: number }>("surrogates");
  await items.insertOne({ _id: 1, a: "" } as { _id: number });
  await items.updateOne({ _id: 1 }, { $set: { a: "\udce9" } });
  await items.updateOne({ _id: 1 }, { $set: { "\udce9": ["\udce9"] } });
  expect(await items.findOne({}, { enableUtf8Validation: true })).toEqual({
    _id: 1,
    a: "\ufffd",
    "\ufffd": ["\ufffd"],
  });
});

test("the arrays that a group collects in the scan have the usual keys", async ({ onTestFinished }) => {
  const client = await open();
  onTestFinished(() => client.close());
  const rows = client.db("app").collection("rows");
  await rows.insertMany([{ n: 1 }, { n: 2 }]);
  const [raw] = await rows.aggregate([{ $group: { _id: null, all: { $push: "$n" } } }], { raw: true }).toArray();
  expect(Buffer.from(raw as Uint8Array)).toEqual(Buffer.from(serialize({ _id: null, all: [1, 2] })));
});

test.each([
  [
    "$deserializeEJSON",
    { $deserializeEJSON: { input: { $literal: { $binary: { base64: "YWJjZA==", subType: "02" } } } } },
  ],
  ["a round trip through Extended JSON", { $deserializeEJSON: { input: { $serializeEJSON: { input: "$old" } } } }],
  ["$convert of text", { $convert: { input: "abcd", to: { type: "binData", subtype: 2 }, format: "utf8" } }],
  ["$convert of a number", { $convert: { input: 0x64636261, to: { type: "binData", subtype: 2 } } }],
  ["a script", { $function: { body: "function () { return BinData(2, 'YWJjZA=='); }", args: [], lang: "js" } }],
])("a binary of the old subtype from %s is stored as well-formed BSON", async (_, made) => {
  const rows = client.db("odd").collection(`c${collections++}`);
  const old = new Binary(Buffer.from("abcd"), 2);
  await rows.insertOne({ _id: 1, old });
  await rows.updateOne({}, [{ $set: { made } }]);
  expect(Buffer.from((await rows.findOne({}, { raw: true })) as unknown as Uint8Array)).toEqual(
    Buffer.from(serialize({ _id: 1, old, made: old })),
  );
});

test("stored keys of the host's indexes have U+FFFD for stray bytes in every kind of text", () => {
  const scoped = (bytes: string): string => `\x0fscoped\0${sized(text(bytes) + object(`\x02a\0${text(bytes)}`), 4)}`;
  const withText = (bytes: string): Buffer =>
    bytesOf(
      object(
        `\x0bregex\0${bytes}\0${bytes}\0\x0dcode\0${text(bytes)}\x0esymbol\0${text(bytes)}`,
        `\x0cpointer\0${text(bytes)}${"i".repeat(12)}`,
        scoped(bytes),
      ),
    );
  expect(regularized(decode(withText("\xff")))).toEqual(decode(withText("\xef\xbf\xbd")));
});
