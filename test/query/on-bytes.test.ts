// Whatever runs on bytes must give what it gives on decoded documents: the same bytes, or the same error.
import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decode } from "../../core/base/decode.ts";
import { BsonWriter, encode } from "../../core/base/encode.ts";
import { DatabaseError } from "../../core/base/errors.ts";
import { repeatedName } from "../../core/base/irregular.ts";
import { type Doc, doc, type Literal, type Value } from "../../core/base/values.ts";
import { makeCollator } from "../../core/query/collation/collator.ts";
import type { QueryContext } from "../../core/query/context.ts";
import { generateProgram } from "../../core/query/expression/generated/program.ts";
import { parseExpression } from "../../core/query/expression/parse.ts";
import { RowEvaluator } from "../../core/query/expression/row-evaluator.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { compilePipeline } from "../../core/query/pipeline/compile.ts";
import { parsePipeline } from "../../core/query/pipeline/parse.ts";
import { rowsOf } from "../../core/query/pipeline/source.ts";
import { parseProjection } from "../../core/query/projection/parse.ts";
import { compileProjection } from "../../core/query/projection/projection.ts";
import { ListSource } from "../../core/query/rows/operators.ts";
import { DecodedRows, EncodedRows, type Rows } from "../../core/query/rows/rows.ts";
import { attempt } from "../../core/query/slicing.ts";
import { nested, scalars } from "../bindings/engine/values.ts";
import { expression, nestedExpression } from "../fuzz/expressions.mjs";
import { filter, projection } from "../fuzz/queries.mjs";
import { Random } from "../fuzz/random.mjs";
import { document, NAMES, namedPath, separatePaths } from "../fuzz/values.mjs";
import { parse } from "../shard/read/support.ts";
import { MemoryEnvironment } from "./memory-environment.ts";

type Fields = Record<string, Literal>;

/** Set `SCALE=20` in the environment for a longer search, with other seeds. */
const SCALE = Number(process.env.SCALE ?? 1);
/** Every stage works on bytes, and generates code, within this many rows. */
const COPIES = 65;
const environment = new MemoryEnvironment();
const contexts = fc.constantFrom<QueryContext>({}, {}, { collator: makeCollator(doc({ locale: "en", strength: 1 })) });
const seeds = fc.noBias(fc.nat());
const oddDocuments = fc.tuple(nested(scalars, 2), nested(scalars, 3)).map(([a, b]): Doc => doc({ _id: 0, a, b }));

function documentsOf(random: Random, odd: Doc): Doc[] {
  return [odd, ...random.list(5, 5, (id: number) => parse(document(random, id, 0.4)))];
}

/** Repeats a name at the top and in each object below, with another value. */
function withRepeats(value: Value): Value {
  if (Array.isArray(value)) return value.map(withRepeats);
  if (!(value instanceof Map)) return value;
  const copy: Doc = new Map(Array.from(value, ([name, field]) => [name, withRepeats(field)]));
  return copy.has("a") ? copy.set(repeatedName("a", copy.size), doc({ b: 2 })) : copy;
}

function copiesOf(input: Doc, count = COPIES): EncodedRows {
  return new EncodedRows(Buffer.concat(new Array(count).fill(encode(input))), count);
}

function faultOf(error: unknown): string {
  if (!(error instanceof DatabaseError)) throw error;
  return `${error.code} ${error.message}`;
}

function orFault<T>(work: () => T): T | string {
  try {
    return work();
  } catch (error) {
    return faultOf(error);
  }
}

/** Runs stages on one batch. `onBytes` says whether all of their output came as bytes. */
async function run(specs: Doc[], rows: Rows, context: QueryContext = {}): Promise<{ text: string; onBytes: boolean }> {
  let text = "";
  let onBytes = true;
  try {
    const source = compilePipeline(parsePipeline(specs), context)(new ListSource(rows), environment);
    for await (const output of rowsOf(source)) {
      onBytes &&= output instanceof EncodedRows;
      text += output.encoded().bytes.toString("latin1");
    }
  } catch (error) {
    return { text: faultOf(error), onBytes: false };
  }
  return { text, onBytes: onBytes && text !== "" };
}

/** Returns true if the stages did keep the document as bytes. */
async function expectSameOutput(specs: Doc[], input: Doc, context: QueryContext = {}): Promise<boolean> {
  const plain = await run(specs, new DecodedRows([decode(encode(input))]), context);
  const { text, onBytes } = await run(specs, copiesOf(input), context);
  const isFault = plain.text !== "" && !plain.text.endsWith("\0");
  if (text !== (isFault ? plain.text : plain.text.repeat(COPIES))) expect(text.slice(0, 2000)).toBe(plain.text);
  return onBytes;
}

function anyExpression(random: Random): unknown {
  return random.chance(0.4) ? expression(random, random.integer(1, 3)) : nestedExpression(random);
}

function stage(random: Random): object {
  const paths = (): string[] => separatePaths(random, 3, namedPath);
  const fields = (make: () => unknown): object => Object.fromEntries(paths().map((path) => [path, make()]));
  const computed = (): unknown => (random.chance(0.5) ? `$${namedPath(random)}` : nestedExpression(random, 2));
  const verdict = (): string => random.pick(["$$KEEP", "$$PRUNE", "$$DESCEND", "$$DESCEND"]);
  const index = random.maybe(0.4, () => ({ includeArrayIndex: random.pick(["i", "b", "a.c"]) }));
  return random.oneOf(
    () => ({ $set: fields(computed) }),
    () => ({ $project: fields(() => (random.chance(0.5) ? 1 : computed())) }),
    () => ({ $unset: paths() }),
    () => ({ $match: filter(random) }),
    () => ({ $match: { $expr: anyExpression(random) } }),
    () => ({ $replaceWith: random.fields(1, 3, NAMES, computed) }),
    () => ({ $replaceWith: { $mergeObjects: ["$$ROOT", random.fields(0, 2, NAMES, computed)] } }),
    () => ({ $unwind: { path: `$${namedPath(random)}`, preserveNullAndEmptyArrays: random.chance(0.5), ...index } }),
    () => ({ $redact: { $cond: [{ $lt: [computed(), computed()] }, verdict(), verdict()] } }),
  );
}

/** Checks a property that counts the cases which ran on bytes, so that falling back cannot pass for being right. */
async function check(
  numRuns: number,
  leastOnBytes: number,
  property: (random: Random, odd: Doc, context: QueryContext) => Promise<number> | number,
): Promise<void> {
  let onBytes = 0;
  await fc.assert(
    fc.asyncProperty(seeds, oddDocuments, contexts, async (seed, odd, context) => {
      onBytes += await property(new Random(seed), odd, context);
    }),
    { numRuns: numRuns * SCALE, seed: SCALE, endOnFailure: true },
  );
  expect(onBytes).toBeGreaterThan(leastOnBytes);
}

describe("equal to the plain form", () => {
  test("an expression, with lazy results and without", () =>
    check(700, 3500, (random, odd, context) => {
      const tree = parseExpression(parse({ text: anyExpression(random) }).get("text") as Value);
      const evaluator = orFault(() => new RowEvaluator([tree], context));
      if (typeof evaluator === "string") return 0;
      const programs = [true, false].map((isLazy) => generateProgram([tree], context, [isLazy]));
      const spell = ([x]: readonly (Value | undefined)[]): string =>
        x === undefined ? "missing" : encode(new Map([["x", x]])).toString("latin1");
      let answered = 0;
      for (const input of documentsOf(random, odd)) {
        const bytes = encode(input);
        let plain = "";
        const fault = orFault(() => [...evaluator.forEach(new DecodedRows([input]), (got) => (plain = spell(got)))]);
        for (const program of programs) {
          const values: Value[] = [];
          if (!program || !attempt(program, bytes, 0, values)) continue;
          expect(spell(values)).toBe(typeof fault === "string" ? fault : plain);
          answered++;
        }
      }
      return answered;
    }));

  test("a stage, also on repeated names", () =>
    check(200, 400, async (random, odd, context) => {
      const specs = [parse(stage(random))];
      const inputs = documentsOf(random, odd);
      let onBytes = 0;
      for (const input of [...inputs, withRepeats(inputs[1]) as Doc]) {
        onBytes += Number(await expectSameOutput(specs, input, context));
      }
      return onBytes;
    }));

  test("stages in a row, which fill the places that earlier ones left", () =>
    check(140, 70, async (random, odd, context) => {
      const specs = random.list(2, 4, () => parse(stage(random)));
      let onBytes = 0;
      const inputs = documentsOf(random, odd);
      for (const input of [...inputs, withRepeats(inputs[1]) as Doc]) {
        onBytes += Number(await expectSameOutput(specs, input, context));
      }
      return onBytes;
    }));

  test("a find's projection", () =>
    check(500, 2000, (random, odd, context) => {
      const path = namedPath(random);
      const matching = compileFilter(parseFilter(parse({ [path]: { $gte: 1 } })), context);
      const extra = random.pick([{}, {}, { [`${path}.$`]: 1 }, { z: { $slice: 1 }, c: { $slice: -1 } }]);
      const spec = parse({ ...random.maybe(0.8, () => projection(random)), ...extra });
      const compiled = orFault(() => compileProjection(parseProjection(spec, true), context, matching));
      const change = typeof compiled === "string" ? undefined : compiled.onBytes();
      if (typeof compiled === "string" || !change) return 0;
      const inputs = documentsOf(random, odd);
      return [...inputs, withRepeats(inputs[1]) as Doc].filter((input) => {
        const writer = new BsonWriter(64);
        if (!attempt(change, writer, encode(input), 0)) return false;
        expect(writer.view()).toEqual(orFault(() => encode(compiled.apply(input))));
        return true;
      }).length;
    }));
});

describe("a repeated name", () => {
  const twice = (first: Literal, second: Literal): Doc => doc({ a: first, b: 5, [repeatedName("a", 2)]: second });
  const input = doc({ o: twice(1, 2), u: twice([], 7), r: twice({ hidden: true }, {}) });
  const show = (path: string): Fields => ({ $project: { x: path, first: `${path}.a` } });
  const unwind = { $unwind: { path: "$u.a", preserveNullAndEmptyArrays: true } };

  test.each<[string, Fields[], Fields]>([
    ["goes with the first in $unwind", [unwind, show("$u")], { b: 5 }],
    [
      "goes with the first in $unsetField",
      [{ $project: { x: { $unsetField: { field: "a", input: "$o" } } } }],
      { b: 5 },
    ],
    [
      "goes with the first in $redact",
      [{ $redact: { $cond: ["$hidden", "$$PRUNE", "$$DESCEND"] } }, show("$r")],
      { b: 5 },
    ],
    ["is left out by $mergeObjects", [{ $project: { x: { $mergeObjects: [{ a: 0 }, "$o"] } } }], { a: 1, b: 5 }],
    [
      "is left out by $mergeObjects in a group",
      [{ $group: { _id: 0, x: { $mergeObjects: "$o" } } }, { $project: { _id: 0 } }],
      { a: 1, b: 5 },
    ],
  ])("%s", async (_name, specs, x) => {
    const expected = encode(doc({ x })).toString("latin1");
    for (const rows of [new DecodedRows([decode(encode(input))]), copiesOf(input)]) {
      const { text } = await run(
        [...specs, { $limit: 1 }].map((spec) => doc(spec)),
        rows,
      );
      expect(text).toBe(expected);
    }
  });
});

test("a loop reads an array from outside it only once", () => {
  const elements = { $map: { input: [0, 1], in: { $arrayElemAt: ["$items.o", "$$this"] } } };
  const both = { $map: { input: [0, 1], in: "$items.o" } };
  const program = generateProgram(
    [elements, both].map((spec) => parseExpression(doc(spec))),
    {},
    [true, true],
  );
  const values: Value[] = [];
  expect(program && attempt(program, encode(doc({ items: [{ o: {} }, { o: {} }] })), 0, values)).toBe(true);
  const [picked, [first, second]] = values as [Value[], Value[][]];
  expect(first).toBe(second);
  expect(picked[1]).toBe(first[1]);
});

describe("a row that bytes cannot do", () => {
  const stages = (...specs: Fields[]): Doc[] => specs.map((spec) => doc(spec));
  const twice = { $reduce: { input: { $range: [0, "$n"] }, initialValue: 1, in: ["$$value", "$$value"] } };
  const deeper = (wrapper: Literal): Fields => ({
    $reduce: { input: { $range: [0, "$n"] }, initialValue: "$$ROOT", in: wrapper },
  });
  const square = { $map: { input: "$list", in: { $size: { $filter: { input: "$list", cond: "$$this" } } } } };

  test.each<[string, Literal, Fields]>([
    ["a value of any size", { $size: twice }, { n: 30 }],
    ["arrays nested too deeply", { $type: deeper(["$$value"]) }, { n: 200 }],
    ["objects nested too deeply", deeper({ a: "$$value" }), { n: 200 }],
    ["a value that grows a row by much", { $range: [0, "$n"] }, { n: 3000 }],
  ])("is left to the closures: %s", async (_name, x, input) => {
    expect(await expectSameOutput(stages({ $project: { x } }), doc(input))).toBe(false);
  });

  test("does not lose or repeat the rows before it", async () => {
    const inputs = Array.from({ length: 200 }, (_, n) => doc({ n, a: n === 150 ? undefined : [n, -n] }));
    const specs = stages({ $set: { b: "$a", c: 1 } }, { $set: { b: "$n" } }, { $unwind: { path: "$a" } });
    const { text } = await run(specs, new DecodedRows(inputs).encoded());
    expect(text).toBe((await run(specs, new DecodedRows(inputs))).text);
  });

  test("pauses if it takes long", () => {
    const list = Array.from({ length: 1200 }, (_, i) => i);
    const evaluator = new RowEvaluator([parseExpression(doc({ $sum: square }))], {});
    const sums: unknown[] = [];
    Array.from(evaluator.forEach(copiesOf(doc({ list: [] })), () => {}));
    const pauses = Array.from(evaluator.forEach(copiesOf(doc({ list }), 1), ([sum]) => sums.push(sum)));
    expect(sums).toEqual([1200 * 1199]);
    expect(pauses.length).toBeGreaterThan(1);
  });
});

test("no name or constant enters the source, so a shape has one", () => {
  const sourceOf = (text: string): string => {
    const spec = { $let: { vars: { [text]: "$name" }, in: { [text]: { $concat: [`$$${text}`, `";${text}`] } } } };
    return String(generateProgram([parseExpression(doc(spec))], {}, [true]));
  };
  expect(sourceOf("first")).toContain("function");
  expect(sourceOf("first")).not.toContain("name");
  expect(sourceOf("first")).toBe(sourceOf("second"));
});

test("the answers are the same where code generation is forbidden", () => {
  const contents = `
    import { doc } from "../base/values.ts";
    import { compilePipeline } from "./pipeline/compile.ts";
    import { parsePipeline } from "./pipeline/parse.ts";
    import { drain } from "./pipeline/source.ts";
    import { ListSource } from "./rows/operators.ts";
    import { DecodedRows } from "./rows/rows.ts";
    const rows = new DecodedRows(Array.from({ length: 200 }, (_, n) => doc({ n, a: [n, 1] }))).encoded();
    const specs = [{ $match: { $expr: { $gt: [{ $sum: "$a" }, 198] } } }, { $set: { n: { $add: ["$n", 1] } } }];
    const source = compilePipeline(parsePipeline(specs.map(doc)), {})(new ListSource(rows), { checkInterrupt() {} });
    drain(source).then((found) => console.log(found.map((each) => each.get("n")).join()));`;
  const resolveDir = fileURLToPath(new URL("../../core/query", import.meta.url));
  const { outputFiles } = buildSync({ stdin: { contents, resolveDir }, bundle: true, write: false, platform: "node" });
  const input = outputFiles[0].text;
  expect(String(execFileSync(process.execPath, ["--disallow-code-generation-from-strings"], { input }))).toBe(
    "199,200\n",
  );
});
