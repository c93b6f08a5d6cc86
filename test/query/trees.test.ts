// Parsed filters, projections, updates and expressions are plain data, and what is known of them comes from the tree.
import { describe, expect, it } from "vitest";
import { type Doc, doc, type Literal, Parameter, type Value } from "../../core/base/values.ts";
import { type Dependencies, dependenciesOf } from "../../core/query/expression/analysis.ts";
import { foldConstants } from "../../core/query/expression/compile.ts";
import { lowerExpression } from "../../core/query/expression/lower.ts";
import { formatExpression, parseExpression } from "../../core/query/expression/parse.ts";
import type { Expression } from "../../core/query/expression/tree.ts";
import { checkMetadataUse, conditionDependencies } from "../../core/query/filter/analysis.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { conjunctionOf } from "../../core/query/plan/predicates.ts";
import { parseProjection, projectionDependencies } from "../../core/query/projection/parse.ts";
import { parseUpdate } from "../../core/query/update/parse.ts";
import { compileUpdate } from "../../core/query/update/update.ts";
import { pack, unpack } from "../../core/replication/threads/parcel.ts";

const json = (text: string): Doc => doc(JSON.parse(text));
const expression = (text: Literal): Expression => parseExpression(doc({ text }).get("text") as Value);
const withVariable = (x: Value): { variables: Map<string, Value> } => ({ variables: new Map([["x", x]]) });
const listed = ({ paths, variables, metadata }: Dependencies): string[][] => [
  [...paths],
  [...variables],
  [...metadata],
];

describe("a tree", () => {
  it.each<[string, unknown]>([
    ["operators on values", parseFilter(doc({ a: { $mod: [4, 1], $bitsAllSet: 5 }, b: { $near: [1, 2] } }))],
    ["a region", parseFilter(doc({ p: { $geoWithin: { $centerSphere: [[0, 0], 0.1] } } }))],
    [
      "operators on the document",
      parseFilter(
        doc({
          $expr: "$$x",
          $where: "true",
          $sampleRate: 0.5,
          $text: { $search: "a" },
          $jsonSchema: { required: ["a"] },
        }),
      ),
    ],
    ["a projection", parseProjection(doc({ a: { $slice: -1 }, b: { $elemMatch: { c: 1 } }, d: { $abs: "$e" } }), true)],
    ["an update", parseUpdate(doc({ $inc: { "a.$[i]": 1 }, $rename: { b: "c" } }), [doc({ i: { $gt: 1 } })])],
  ])("of %s can be posted to a thread", (_name, tree) => {
    expect(unpack(structuredClone(pack(tree, [])))).toEqual(tree);
  });

  it.each([
    '{ "$let": { "vars": { "CURRENT": "$a", "in": 1 }, "in": ["$b", "$$ROOT.c", "$$in"] } }',
    '{ "$filter": { "input": "$a", "as": "x", "cond": "$$x.b", "limit": 1 } }',
    '{ "$switch": { "branches": [{ "case": "$a", "then": { "$literal": ["$b"] } }], "default": "$$REMOVE" } }',
    '{ "$toHashedIndexKey": ["$a"] }',
    '{ "a": { "$meta": "textScore" }, "b": { "$rand": {} }, "c": { "$getField": "x.y" } }',
  ])("is the same once written as text: %s", (text) => {
    const tree = parseExpression(json(text));
    expect(parseExpression(formatExpression(tree))).toEqual(tree);
  });

  it("is compiled again with other values of its variables", () => {
    const condition = parseFilter(doc({ $expr: { $lt: [{ $add: ["$$x", 1] }, "$a"] } }));
    const filters = [1, 5].map((x) => compileFilter(condition, withVariable(x)));
    expect(filters.map(({ matches }) => matches(doc({ a: 3 })))).toEqual([true, false]);
    expect(filters.map((filter) => conjunctionOf(filter.condition).predicates[0].comparison)).toEqual([
      { path: "a", operator: "$gt", value: 2 },
      { path: "a", operator: "$gt", value: 6 },
    ]);
  });

  it("keeps the errors of a clause that another makes needless", () => {
    const condition = parseFilter(doc({ a: { $in: [] }, $expr: "$$x" }));
    expect(() => compileFilter(condition, {})).toThrow(/undefined variable/);
    expect(compileFilter(condition, withVariable(1)).condition).toEqual({ kind: "or", children: [] });
  });
});

describe("dependencies", () => {
  it("leave out the variables that an expression defines", () => {
    const tree = expression({ $map: { input: ["$a.b", "$$this"], in: ["$$this", "$$y.z", { $meta: "score" }] } });
    expect(listed(dependenciesOf(tree))).toEqual([["a.b"], ["this", "y"], ["textScore"]]);
    expect(dependenciesOf(expression({ $map: { input: [1], in: "$$this" } })).variables.size).toBe(0);
  });

  it.each<[string, boolean, boolean]>([
    ['{ "$expr": { "$abs": "$a" } }', false, false],
    ['{ "$nor": [{ "$expr": { "$rand": {} } }] }', true, false],
    ['{ "$sampleRate": 0.5 }', true, false],
    ['{ "$where": "true" }', true, true],
    ['{ "$expr": { "$function": { "body": "f", "args": [], "lang": "js" } } }', true, true],
  ])("tell whether %s is volatile or scripted", (text, isVolatile, runsJavaScript) => {
    expect(conditionDependencies(parseFilter(json(text)))).toMatchObject({ isVolatile, runsJavaScript });
  });

  it("cut a filter's path before a position, and name the way to a nested field", () => {
    const found = conditionDependencies(parseFilter(doc({ "a.b.0.c": 1 })));
    projectionDependencies(parseProjection(doc({ _id: 0, d: { e: "$f" } })), found);
    expect([...found.paths]).toEqual(["a.b", "d.", "f"]);
  });

  it.each([
    ["textScore", { $text: { $search: "a" } }],
    ["geoNearPoint", { p: { $near: [0, 0] } }],
  ])("refuse %s unless the filter provides it", (name, filter) => {
    const found = dependenciesOf(expression({ $meta: name }));
    expect(() => checkMetadataUse(found)).toThrow(/query requires/);
    expect(() => checkMetadataUse(conditionDependencies(parseFilter(doc(filter)), found))).not.toThrow();
  });
});

it("lowers an expression once its variables are folded", () => {
  const tree = expression({ $gte: [{ $year: { date: "$a" } }, "$$x"] });
  expect(lowerExpression(tree)).toBeUndefined();
  expect(lowerExpression(foldConstants(tree, withVariable(2000)))).toMatchObject({
    operator: "compare",
    operands: [{ operator: "datePart" }, { operator: "constant" }],
  });
  expect(lowerExpression(expression({ $year: { date: "$a", timezone: "$zone" } }))).toMatchObject({ operator: "host" });
  expect(lowerExpression(expression({ $reverseArray: "$a" }))).toBeUndefined();
});

it("leaves a large folded constant to the host", () => {
  const tree = expression({ $eq: ["$a", "$$x"] });
  const lowered = [10, 2 ** 21].map((length) => lowerExpression(foldConstants(tree, withVariable("x".repeat(length)))));
  expect(lowered.map((operand) => operand?.operator)).toEqual(["compare", undefined]);
});

describe("an update's operands", () => {
  it("are checked when it is compiled", () => {
    const operand = new Parameter(0);
    const tree = parseUpdate(doc({ $inc: { a: operand } }));
    expect(tree).toMatchObject({ changes: [{ operator: "$inc", path: "a", operand }], paths: ["a"] });
    const mistyped = parseUpdate(doc({ $inc: { a: "x" } }));
    expect(() => compileUpdate(mistyped, {})).toThrow(/non-numeric/);
  });

  it("are reported before a later fault of the text", () => {
    expect(() => parseUpdate(doc({ $inc: { a: "x" }, $set: { a: 1 } }))).toThrow(/non-numeric/);
    expect(() => parseUpdate(doc({ $inc: { a: 1 }, $set: { a: 1 } }))).toThrow(/conflict/);
  });
});
