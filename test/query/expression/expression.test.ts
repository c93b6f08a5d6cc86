import { describe, expect, it } from "vitest";
import { systemClock } from "../../../core/base/clock.ts";
import { Binary, DateTime, type Doc, doc, type Literal, type Value } from "../../../core/base/values.ts";
import { setMetadata } from "../../../core/query/annotations.ts";
import { makeCollator } from "../../../core/query/collation/collator.ts";
import type { QueryContext } from "../../../core/query/context.ts";
import { dependenciesOf, topLevelFields } from "../../../core/query/expression/analysis.ts";
import { compileExpression, evaluateVariables } from "../../../core/query/expression/compile.ts";
import type { Evaluator } from "../../../core/query/expression/operator.ts";
import { parseExpression } from "../../../core/query/expression/parse.ts";
import { pathOf } from "../../../core/query/expression/tree.ts";

const INPUT = doc({ a: 1, list: [{ b: 1 }, [{ b: 2 }], { c: 3 }, 4], nested: { b: { c: 5 } }, "x.y": 6 });

function toValue(literal: Literal): Value {
  return doc({ literal }).get("literal") as Value;
}

function compile(spec: Literal, context: QueryContext = {}): Evaluator {
  return compileExpression(parseExpression(toValue(spec)), context);
}

function evaluate(spec: Literal, context?: QueryContext): Value | undefined {
  return compile(spec, context)(INPUT);
}

function repeat(times: number, initialValue: Literal, step: Literal): Literal {
  return { $reduce: { input: { $range: [0, times] }, initialValue, in: step } };
}

describe("paths and variables", () => {
  it.each<[Literal, Literal]>([
    ["$nested.b.c", 5],
    ["$list.b", [1]],
    ["$list.0", []],
    ["$a.b", undefined],
    ["$$REMOVE", undefined],
    ["$$ROOT.a", 1],
    [
      ["$absent", { kept: "$a", dropped: "$absent" }],
      [null, { kept: 1 }],
    ],
    [{ $literal: "$a" }, "$a"],
    [{ $getField: "x.y" }, 6],
    [{ $let: { vars: { CURRENT: "$nested" }, in: ["$b.c", "$$ROOT.a"] } }, [5, 1]],
    [{ $let: { vars: { x: 1 }, in: { $let: { vars: { x: 2, y: "$$x" }, in: ["$$x", "$$y"] } } } }, [2, 1]],
    [
      { $map: { input: [1, 2], in: [{ $map: { input: [7], in: "$$this" } }, "$$this"] } },
      [
        [[7], 1],
        [[7], 2],
      ],
    ],
    [{ $reduce: { input: [5, 6], initialValue: 0, as: "x", valueAs: "v", in: { $add: ["$$x", "$$v", "$$IDX"] } } }, 12],
    [{ $switch: { branches: [doc({ case: "$absent" }).set("then", 1)], default: 2 } }, 2],
    [{ $cond: ["$a", "yes", { $size: "$a" }] }, "yes"],
  ])("%j", (spec, expected) => {
    expect(evaluate(spec)).toEqual(expected === undefined ? undefined : toValue(expected));
  });

  it("treats __proto__ as a plain name", () => {
    expect(evaluate({ $arrayToObject: [[["__proto__", 1]]] })).toEqual(new Map([["__proto__", 1]]));
  });

  it("evaluates a command's variables in order, and keeps a missing one defined", () => {
    const variables = evaluateVariables(doc({ x: 2, y: { $add: ["$$x", 1] }, z: "$$REMOVE" }), {});
    expect(evaluate(["$$y", { $type: "$$z" }], { variables })).toEqual([3, "missing"]);
    expect(() => evaluateVariables(doc({ x: "$a" }), {})).toThrow(/cannot refer to a field/);
  });
});

describe("compiling", () => {
  it.each<[Literal, string[] | undefined]>([
    [{ $add: ["$a.b", "$$CURRENT.c", { $getField: "x" }] }, ["a", "c", "x"]],
    [{ $getField: "x.y" }, undefined],
    [{ $map: { input: "$list", in: "$$this.b" } }, ["list"]],
    [{ $bsonSize: "$$ROOT" }, undefined],
    [{ $getField: "$a" }, undefined],
  ])("knows the fields that %j reads", (spec, fields) => {
    expect(topLevelFields(dependenciesOf(parseExpression(toValue(spec))).paths)).toEqual(fields && new Set(fields));
  });

  it("folds constants, and nothing that varies", () => {
    expect(compile({ $add: [1, { $size: [[1, 2]] }] }).constant).toEqual({ value: 3 });
    for (const spec of ["$a", [{ $rand: {} }], { $createUUID: {} }, { $createObjectId: {} }, { $meta: "textScore" }]) {
      expect(compile(spec).constant).toBeUndefined();
    }
  });

  it("tells a bare path from an expression", () => {
    const trees = ["$a.b", "$$ROOT.a", { $abs: "$a" }].map((spec) => parseExpression(toValue(spec)));
    expect(trees).toMatchObject([pathOf("a.b"), pathOf("a"), { kind: "call" }]);
  });

  it("fails on a variable's value only if the branch is taken", () => {
    const variables = new Map([["x", null]]);
    expect(evaluate({ $cond: [{ $isArray: "$$x" }, { $size: "$$x" }, 0] }, { variables })).toBe(0);
  });
});

describe("the context", () => {
  it.each<[Literal, Literal]>([
    [{ $eq: ["a", "A"] }, true],
    [{ $in: ["a", ["A"]] }, true],
    [{ $setUnion: [["a"], ["A"]] }, ["a"]],
    [{ $max: ["a", "B"] }, "B"],
    [{ $sortArray: { input: ["B", "a"], sortBy: 1 } }, ["a", "B"]],
  ])("collates %j", (spec, expected) => {
    expect(evaluate(spec, { collator: makeCollator(doc({ locale: "en", strength: 2 })) })).toEqual(expected);
  });

  it("gives the clock's time, fresh UUIDs and a document's metadata", () => {
    expect(evaluate({ $currentDate: {} }, { clock: { ...systemClock, now: () => 7 } })).toEqual(new DateTime(7));
    const [first, second] = evaluate({ $map: { input: [1, 2], in: { $createUUID: {} } } }) as Binary[];
    expect(first.sub_type).toBe(Binary.SUBTYPE_UUID);
    expect(first).not.toEqual(second);
    const scored: Doc = new Map();
    setMetadata(scored, "textScore", 1.5);
    expect(compile({ $meta: "textScore" })(scored)).toBe(1.5);
  });
});

describe("refusals", () => {
  const twice = ["$$value", "$$value"];

  it.each<[Literal, number, RegExp]>([
    [{ $nope: 1 }, 168, /\$nope/],
    [{ $encStrContains: {} }, 238, /\$encStrContains/],
    [{ $abs: [1, 2] }, 16020, /\$abs/],
    [{ $trim: { input: "a", colour: 1 } }, 50694, /\$trim.*colour/],
    [{ $size: "$a" }, 17124, /\$size/],
    [{ $divide: [1, 0] }, 2, /\$divide/],
    ["$$nope", 17276, /nope/],
    ["$a..b", 15998, /empty/],
    [{ $let: { vars: { Upper: 1 }, in: 1 } }, 9, /Upper/],
    [{ $hour: { date: "$absent", timezone: "Mars/Olympus" } }, 40485, /Mars/],
    [{ $range: [0, 2_000_000_000] }, 146, /\$range/],
    [repeat(99, "x", { $concat: twice }), 146, /\$concat/],
    [repeat(99, [1], { $concatArrays: twice }), 146, /\$concatArrays/],
    [repeat(99, 1, twice), 146, /array expression/],
    [repeat(99, 1, { left: "$$value", right: "$$value" }), 146, /object expression/],
    [repeat(999, 1, ["$$value"]), 15, /200 levels/],
    [{ $toArray: "[".repeat(100_000) }, 241, /200 levels/],
  ])("case %#", (spec, code, message) => {
    expect(() => evaluate(spec)).toThrow(expect.objectContaining({ code, message: expect.stringMatching(message) }));
  });

  it("bounds the nesting of an expression", () => {
    let spec: Value = "$a";
    for (let i = 0; i < 100_000; i++) spec = new Map([["$abs", spec]]);
    expect(() => parseExpression(spec)).toThrow(/200 levels/);
  });
});

describe("Extended JSON", () => {
  it.each<[Value, boolean, Literal]>([
    [2n, true, 2n],
    [2n, false, { $numberLong: "2" }],
    [Number.NaN, true, { $numberDouble: "NaN" }],
    [new DateTime(5), true, { $date: "1970-01-01T00:00:00.005Z" }],
    [new DateTime(-5), true, { $date: { $numberLong: "-5" } }],
    [[Binary.createFromHexString("61", 128)], false, [{ $binary: { base64: "YQ==", subType: "80" } }]],
  ])("wraps and unwraps case %#", (input, relaxed, wrapped) => {
    expect(evaluate({ $serializeEJSON: { input, relaxed } })).toEqual(toValue(wrapped));
    expect(evaluate({ $deserializeEJSON: { input: { $literal: wrapped } } })).toEqual(input);
  });

  it("gives onError for a malformed wrapper", () => {
    expect(evaluate({ $deserializeEJSON: { input: { $literal: { $numberLong: "x" } }, onError: 5 } })).toBe(5);
  });
});
