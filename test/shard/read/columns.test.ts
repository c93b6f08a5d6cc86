// Scans on columns against the query language's own functions, with writes between the reads.

import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Scan } from "../../../bindings/engine/scan.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { decodeBatch, encodeBatch } from "../../../core/base/batch.ts";
import { systemClock } from "../../../core/base/clock.ts";
import { encode } from "../../../core/base/encode.ts";
import { DatabaseError } from "../../../core/base/errors.ts";
import {
  BSONSymbol,
  DateTime,
  Decimal128,
  type Doc,
  doc,
  double,
  isNumeric,
  Regex,
  toNumber,
  UNDEFINED,
  type Value,
} from "../../../core/base/values.ts";
import { localEnvironment } from "../../../core/query/pipeline/environment.ts";
import { parsePipeline } from "../../../core/query/pipeline/parse.ts";
import { drain, sourceOf } from "../../../core/query/pipeline/source.ts";
import { parseDeleteStatement, parseUpdateStatement } from "../../../core/query/query.ts";
import { LoggedMember } from "../../../core/replication/logged-member.ts";
import { SingleShard } from "../../../core/replication/single-shard.ts";
import { Stores } from "../../../core/shard/stores/stores.ts";
import { nested, scalars } from "../../bindings/engine/values.ts";
import { Random } from "../../fuzz/random.mjs";
import { checkedPipeline, runPipeline } from "../../query/memory-environment.ts";

const ns = "test.c";
const SEEDS = Number(process.env.SEEDS ?? 4);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 1);
const QUERIES = 70;
/** In a compound key, a whole group takes `undefined` for a missing field, and a merge of partial groups does not. */
const ODD_VALUES = fc.sample(nested(scalars, 1), { seed: 1, numRuns: 200 }).filter((value) => value !== UNDEFINED);
const WORDS = ["red", "green", "blue", "", "a", "grün", "a much longer word than sixteen bytes"];

/** Each field has its usual values. `id` is the document's own. */
const FIELDS: Record<string, (random: Random, id: number) => Value | undefined> = {
  word: (random) => random.pick(WORDS),
  name: (random) => `name ${random.integer(0, 599)}`,
  small: (random) => random.pick([0, 1, 2, 3, double(1), 2n, null, undefined]),
  price: (random) => random.integer(0, 3999) / 4 - 100,
  money: (random) => new Decimal128(`${random.integer(-4e11, 9e11)}E-${random.pick([2, 2, 3, 9])}`),
  rising: (_, id) => id * 3,
  long: (random) => BigInt(random.integer(0, 999)) * 1_000_000_007n,
  when: (random, id) => new DateTime((id - 300) * 7_777_777 + random.integer(0, 999)),
  flag: (random) => random.pick([true, false, undefined]),
  text: (random) => random.pick([" 12", "-7", "A,b,,Cd ", "x, y,z", "\t", "1234567890", "é,ü ", "", ","]),
  items: (random) =>
    random.list(0, 3, () =>
      doc({ n: random.pick([1, 2.5, 2 ** 31 - 1, null]), tags: random.list(0, 2, (k) => doc({ k })) }),
    ),
  tags: (random) => WORDS.slice(random.integer(0, 2), random.integer(0, 4)),
};
const PATHS = [...Object.keys(FIELDS), "inner.word", "inner.price", "absent"];
const NUMBERS = ["$small", "$price", "$rising", "$long", "$inner.price"];

class Cases {
  constructor(
    private readonly random: Random,
    /** The share of values that are of any type at all. */
    private readonly oddity: number,
  ) {}

  document(id: number): Doc {
    const { random } = this;
    const value = (name: string) => (random.chance(this.oddity) ? random.pick(ODD_VALUES) : FIELDS[name](random, id));
    const inner = doc({ word: value("word"), price: value("price") });
    const fields = Object.fromEntries(Object.keys(FIELDS).map((name) => [name, value(name)]));
    return doc({ _id: id, ...fields, inner: random.chance(this.oddity) ? [inner, 1] : inner });
  }

  pipeline(): object[] {
    const { random } = this;
    const match = random.chance(0.6) ? [{ $match: this.filter(2) }] : [];
    const limit = { $limit: random.pick([1, 5, 40, 700]) };
    const direction = () => random.pick([1, -1]);
    return random.pick([
      () => [{ $match: this.filter(2) }, { $count: "n" }],
      () => [{ $match: this.filter(2) }, { $skip: random.integer(0, 59) }, limit],
      () => [...match, { $sort: { [random.pick(PATHS)]: direction(), _id: direction() } }, limit],
      () => [...match, { $set: { x: this.expression(2) } }, { $sort: { x: direction(), _id: 1 } }, limit],
      () => [...match, this.group()],
      () => [...match, this.group()],
      () => [...match, { $group: { _id: this.text(2), x: { $sum: this.expression(2) }, y: { $last: this.list(2) } } }],
      () => [
        ...match,
        { $set: { word: this.list(1) } },
        { $unwind: { path: "$word", preserveNullAndEmptyArrays: random.chance(0.5) } },
        { $group: { _id: random.pick(["$word", "$word.n"]), n: { $sum: 1 }, x: { $last: "$name" } } },
      ],
      () => [
        ...match,
        { $unwind: "$tags" },
        {
          $set: {
            x: random.pick([this.list(1), { $regexFind: { input: "$tags", regex: "r(.)" } }, { $first: "$items" }]),
          },
        },
        { $group: { _id: random.pick(["$x.captures", "$x.n", "$x.k"]), y: { $sum: this.expression(1) } } },
      ],
      () => [...match, { $set: { small: this.expression(1) } }, this.group()],
      () => [...match, this.group(), { $sort: { x: direction(), low: 1 } }, limit],
      () => [
        ...match,
        { $group: { _id: this.key(), all: { $addToSet: this.value() }, low: { $min: "$_id" } } },
        { $project: { n: { $size: "$all" }, low: 1 } },
      ],
    ])();
  }

  private constant(path: string): Value {
    const { random } = this;
    const usual = FIELDS[path.replace("inner.", "").replace(/tags\..*/, "word")] ?? FIELDS.small;
    return (random.chance(0.1) ? FIELDS.small : usual)(random, random.integer(0, 4999)) ?? null;
  }

  private filter(depth: number): object {
    const { random } = this;
    const path = random.pick([...PATHS, "tags.0", "tags.1", "price.0"]);
    if (depth > 0 && random.chance(0.4)) {
      return { [random.pick(["$and", "$or", "$nor"])]: [this.filter(depth - 1), this.filter(depth - 1)] };
    }
    if (random.chance(0.1)) return { $expr: this.condition(1) };
    return {
      [path]: random.pick([
        () => ({ [random.pick(["$eq", "$ne", "$lt", "$lte", "$gt", "$gte"])]: this.constant(path) }),
        () => ({ $gt: this.constant(path), $lte: this.constant(path) }),
        () => ({ [random.pick(["$in", "$nin"])]: [this.constant(path), this.constant(path), this.constant(path)] }),
        () => random.pick([{ $exists: true }, { $type: "int" }, { $mod: [3, 1] }, { $size: 2 }, new Regex("re|5", "")]),
      ])(),
    };
  }

  private condition(depth: number): object {
    const { random } = this;
    const path = random.pick(PATHS);
    return random.pick([
      () => ({ [random.pick(["$eq", "$lt", "$gte"])]: [`$${path}`, { $literal: this.constant(path) }] }),
      () => ({ $gt: [this.expression(depth), this.expression(depth)] }),
      () => ({ $in: [`$${path}`, ["red", 1, null, true]] }),
      () => ({ [random.pick(["$and", "$or"])]: ["$flag", { $not: "$small" }, "$price"] }),
    ])();
  }

  private expression(depth: number): unknown {
    const { random } = this;
    if (depth === 0) return random.chance(0.3) ? random.pick([2, 0.5, 7n, -3]) : random.pick(NUMBERS);
    const inner = () => this.expression(depth - 1);
    const date = () => random.pick(["$when", { $toDate: "$long" }, { $add: ["$when", 3_600_000] }]);
    const unit = random.pick(["millisecond", "hour", "day"]);
    return random.pick([
      () => ({ [random.pick(["$add", "$subtract", "$multiply"])]: [inner(), inner()] }),
      () => ({ [random.pick(["$divide", "$mod"])]: [inner(), 8] }),
      () => ({ [random.pick(["$floor", "$ceil", "$abs", "$round", "$trunc"])]: inner() }),
      () => ({ $cond: [this.condition(depth - 1), inner(), inner()] }),
      () => ({
        [random.pick(["$sum", "$avg", "$min", "$max"])]: random.chance(0.7) ? this.list(depth) : [inner(), inner()],
      }),
      () => ({ [random.pick(["$strLenCP", "$strLenBytes"])]: { $ifNull: [this.text(depth - 1), ""] } }),
      () => ({ [random.pick(["$toInt", "$toLong", "$toDouble"])]: random.pick([inner(), { $toString: "$rising" }]) }),
      () => ({ $let: { vars: { a: inner(), b: "$inner" }, in: { $add: ["$$a", "$$b.price"] } } }),
      () => ({ $reduce: { initialValue: inner(), input: "$items", in: { $max: ["$$value", "$$this.n", "$$IDX"] } } }),
      () => ({ [random.pick(["$round", "$pow"])]: [inner(), 2] }),
      () => ({ $indexOfCP: [this.text(depth - 1), "e"] }),
      () => ({ $convert: { input: this.text(depth - 1), to: "double", onError: inner() } }),
      () => ({ $bsonSize: random.pick(["$$ROOT", "$inner", "$absent", { $first: "$items" }]) }),
      () => ({ $cond: [{ $isArray: [this.value()] }, inner(), 3] }),
      () => ({ $sqrt: { $abs: inner() } }),
      () => ({ $ifNull: ["$absent", inner(), 5] }),
      () => ({ [random.pick(["$year", "$dayOfWeek", "$hour", "$second"])]: date() }),
      () => ({ $hour: { date: date(), timezone: random.pick(["America/New_York", "+05:30"]) } }),
      () => ({ $dateDiff: { startDate: date(), endDate: date(), unit } }),
      () => ({ $subtract: [date(), "$when"] }),
    ])();
  }

  private text(depth: number): unknown {
    const { random } = this;
    if (depth === 0) return random.pick(["$text", "$word", "$inner.word", "$absent"]);
    const inner = () => this.text(depth - 1);
    return random.pick([
      () => ({ [random.pick(["$toUpper", "$toLower", "$toString"])]: inner() }),
      () => ({ $type: this.value() }),
      () => ({ $replaceAll: { input: inner(), find: "e", replacement: inner() } }),
      () => ({ $dateToString: { date: "$when", format: "%j %H:%M:%S.%L" } }),
      () => ({ $concat: [inner(), "-", { $toString: random.pick(["$rising", "$long", "$small"]) }] }),
      () => ({ $substrCP: [inner(), random.integer(0, 3), random.integer(0, 4)] }),
      () => ({ [random.pick(["$trim", "$ltrim", "$rtrim"])]: { input: inner() } }),
      () => ({ $arrayElemAt: [{ $split: [inner(), random.pick([",", ", ", "e"])] }, random.integer(-2, 2)] }),
    ])();
  }

  private list(depth: number): unknown {
    const { random } = this;
    if (depth <= 0) return random.pick(["$items", "$items.n", "$items.tags.k", "$tags", "$absent"]);
    const input = this.list(depth - 1);
    const nested = { $size: { $filter: { input: "$items", as: "other", cond: { $gt: ["$$other.n", "$$this.n"] } } } };
    return random.pick([
      () => this.list(0),
      () => ({ $objectToArray: random.pick(["$inner", "$absent", { $first: "$items" }]) }),
      () => ({ $regexFindAll: { input: this.text(0), regex: "(e)|[,ü]" } }),
      () => ({ $split: [this.text(0), ","] }),
      () => ({ $map: { input, in: random.pick(["$$this.n", "$$this.tags.k", nested, ["$$IDX", "$small"]]) } }),
      () => ({ $filter: { input, cond: random.pick(["$$this.n", { $ne: ["$$this", "$word"] }]) } }),
    ])();
  }

  private value(): unknown {
    const { random } = this;
    return random.chance(0.7) ? `$${random.pick(PATHS)}` : this.expression(1);
  }

  private key(): unknown {
    return this.random.pick([
      () => null,
      () => this.value(),
      () => this.value(),
      () => ({ a: this.value() }),
      () => ({ a: this.value(), b: this.value() }),
      () => ({ $cond: [this.condition(0), "yes", "$word"] }),
    ])();
  }

  private group(): object {
    const { random } = this;
    const sortBy = { [random.pick(["word", "price", "when"])]: random.pick([1, -1]) };
    const accumulator = () =>
      random.pick([
        () => ({ [random.pick(["$sum", "$avg"])]: this.expression(random.integer(0, 1)) }),
        () => ({ [random.pick(["$min", "$max", "$addToSet"])]: this.value() }),
        () => ({
          [random.pick(["$first", "$last", "$push"])]: random.chance(0.8) ? this.value() : { v: this.value() },
        }),
        () => ({ [random.pick(["$minN", "$maxN", "$firstN", "$lastN"])]: { input: this.value(), n: 3 } }),
        () => ({ [random.pick(["$topN", "$bottomN"])]: { output: "$_id", sortBy, n: 2 } }),
        () => ({ [random.pick(["$top", "$bottom"])]: { output: this.value(), sortBy } }),
        () => ({ [random.pick(["$sum", "$avg"])]: { $cond: ["$flag", "$money", random.pick(["$money", "$price"])] } }),
        () => ({ $stdDevPop: this.expression(0) }),
      ])();
    return { $group: { _id: this.key(), n: { $sum: 1 }, low: { $min: "$_id" }, x: accumulator(), y: accumulator() } };
  }
}

/** Where the host merges groups, sums may differ in their last digits, and any of several equal values may be shown. */
function loosely(value: Value, name?: string): unknown {
  if (isNumeric(value)) return (toNumber(value) + 0).toPrecision(9);
  if (value instanceof BSONSymbol) return value.value;
  if (value instanceof Map) return [...value].map(([field, inner]) => [field, loosely(inner, field)]);
  if (!Array.isArray(value)) return typeof value === "string" ? value : encode(doc({ value })).toString("hex");
  const items = value.map((item) => JSON.stringify(loosely(item)));
  return name === "x" || name === "y" ? items.sort() : items;
}

async function outcome(work: () => Promise<Doc[]>): Promise<Doc[] | "error"> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof DatabaseError) return "error";
    throw error;
  }
}

/** A collection in a shard, and the same documents in a Map. */
class Twins {
  readonly model = new Map<number, Doc>();
  private nextId = 0;

  constructor(
    private readonly shard: SingleShard,
    private readonly cases: Cases,
  ) {}

  async insert(count: number): Promise<void> {
    const documents = Array.from({ length: count }, () => this.cases.document(this.nextId++));
    for (const document of documents) this.model.set(document.get("_id") as number, document);
    await this.shard.send({ kind: "insert", ns, documents: encodeBatch(documents), ordered: true });
  }

  async write(random: Random): Promise<void> {
    const _id = random.integer(0, this.nextId);
    if (random.chance(0.15)) return this.insert(random.pick([1, 30, 600]));
    if (random.chance(0.2)) {
      const end = _id + random.pick([1, 1, 20, 530]);
      for (let id = _id; id < end; id++) this.model.delete(id);
      const filter = doc({ _id: { $gte: _id, $lt: end } });
      await this.shard.send({ kind: "delete", ns, ...parseDeleteStatement({ filter, multi: true }) });
    } else if (this.model.has(_id)) {
      const update = this.cases.document(_id);
      this.model.set(_id, update);
      await this.shard.send({ kind: "update", ns, ...parseUpdateStatement({ filter: doc({ _id }), update }) });
    }
  }

  async found(pipeline: Doc[]): Promise<Doc[]> {
    const request = { kind: "aggregate" as const, ns, pipeline: checkedPipeline(pipeline), batchSize: 100_000 };
    return decodeBatch((await this.shard.send(request)).batch);
  }

  expected(pipeline: Doc[]): Promise<Doc[]> {
    const environment = localEnvironment({ db: "test", disk: fileDisk, allowDiskUse: false, checkInterrupt() {} });
    return drain(runPipeline(parsePipeline(pipeline), sourceOf([...this.model.values()]), environment));
  }
}

const seeds = Array.from({ length: SEEDS }, (_, i) => FIRST_SEED + i);

test.each(seeds)("with seed %i, pipelines on columns give the plain answers", async (seed) => {
  const random = new Random(seed);
  const cases = new Cases(random, [0.05, 0, 0.001, 0][seed % 4]);
  // The smaller cache has room for only some of the columns.
  const stores = new Stores({ cacheBytes: 2 ** (seed % 3 === 0 ? 20 : 25), clock: systemClock, parameters: undefined });
  const twins = new Twins(new SingleShard("shard0", new LoggedMember(await stores.open(undefined))), cases);
  const runs = vi.spyOn(Scan.prototype, "run");
  onTestFinished(() => runs.mockRestore());
  await twins.insert(4500);
  let exactAnswers = 0;
  for (let step = 0; step < QUERIES; step++) {
    for (let writes = random.integer(0, 4); writes > 0; writes--) await twins.write(random);
    const stages = cases.pipeline();
    const pipeline = stages.map((stage) => doc(stage as Record<string, Value>));
    runs.mockClear();
    const found = await outcome(() => twins.found(pipeline));
    const isExact = runs.mock.results.every(({ value }) => !value?.doubts?.length);
    const expected = await outcome(() => twins.expected(pipeline));
    const shown = (documents: Doc[] | "error"): unknown => {
      if (documents === "error") return documents;
      const texts = documents.map((each) => (isExact ? encode(each).toString("hex") : JSON.stringify(loosely(each))));
      return pipeline.at(-1)?.has("$limit") ? texts : texts.sort();
    };
    // A limit, or another clause of the filter, may spare the documents on which its expression would fail.
    if (expected === "error" && fc.stringify(stages[0]).includes("$expr")) continue;
    expect(shown(found), `step ${step}: ${fc.stringify(stages)}`).toEqual(shown(expected));
    if (isExact && found !== "error" && found.length > 0) exactAnswers++;
  }
  expect(exactAnswers).toBeGreaterThan(seed % 4 === 0 ? 0 : QUERIES / 10);
});
