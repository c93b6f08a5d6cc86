import { expect, test } from "vitest";
import type { Doc } from "../../../core/base/values.ts";
import { compileFilter } from "../../../core/query/filter/filter.ts";
import { parseFilter } from "../../../core/query/filter/parse.ts";
import { describePlan } from "../../../core/query/plan/explain.ts";
import type { Plan } from "../../../core/query/plan/plan.ts";
import { planQuery } from "../../../core/query/plan/planner.ts";
import { queryShape } from "../../../core/query/plan/shape.ts";
import { parseProjection } from "../../../core/query/projection/parse.ts";
import { compileProjection } from "../../../core/query/projection/projection.ts";
import { compileSort, parseSort } from "../../../core/query/sort.ts";
import type { Query } from "../../../core/shard/read/query.ts";
import { codeOf, define, parse } from "./support.ts";

const INDEXES = [
  define({ a: 1, b: -1 }),
  define({ u: 1 }, { unique: true }),
  define({ tags: 1, a: 1 }),
  define({ "o.p": 1, "o.q": 1 }),
  define({ s: 1 }, { sparse: true }),
  define({ p: 1 }, { partialFilterExpression: { live: true } }),
  define({ h: "hashed" }),
  define({ "w.$**": 1 }),
  define({ c: 1 }, { collation: { locale: "en" } }),
  define({ x: 1 }, { hidden: true }),
].map((definition) => ({ definition, arrayPaths: new Set(["tags", "o"]) }));

function queryOf(filterJson: object, options: object = {}): Query {
  const { sort, projection, ...rest } = Object.fromEntries(parse(options)) as Record<string, Doc>;
  const filter = compileFilter(parseFilter(parse(filterJson)), {});
  return {
    ...rest,
    filter,
    sort: sort && compileSort(parseSort(sort), {}),
    projection: projection && compileProjection(parseProjection(projection, true), {}, filter),
  };
}

function summarize(plan: Plan, query: Query): string {
  const scans = plan.scans.map(
    (scan) => `${scan.index.definition.name} ${[...scan.describeBounds().values()].join(" ")}`,
  );
  const traits = [plan.exact && "exact", query.sort && plan.sorted && "sorted", plan.covered && "covered"];
  return [scans.join(" | ") || "collection", ...traits]
    .filter(Boolean)
    .join(" ")
    .replaceAll(/\[M..Key, M..Key\]/g, "*");
}

test.each<[object, object, string | number]>([
  [{}, {}, "collection exact"],
  [{ a: 1, b: { $gt: 2, $lte: 5 } }, {}, "a_b [1, 1] [5, 2) exact"],
  [{ a: { $gt: 1 }, b: 2 }, {}, "a_b (1, inf] [2, 2] exact"],
  [{ a: { $ne: 1 } }, {}, "a_b [MinKey, 1),(1, MaxKey] * exact"],
  [{ a: { $regex: "^ab" } }, {}, 'a_b ["ab", "ac"),[/^ab/, /^ab/] * exact'],
  [{ a: 1, b: 1, u: 1 }, {}, "u [1, 1]"],
  [{ a: 1 }, { sort: { b: 1 }, projection: { _id: 0, b: 1 } }, "a_b [1, 1] * exact sorted covered"],
  [{}, { sort: { a: 1, b: 1 } }, "collection exact"],
  [{ tags: 1 }, { sort: { a: -1 } }, "tags_a [1, 1] * exact sorted"],
  [{ tags: { $gt: 1, $lt: 5 } }, {}, "tags_a (1, inf] *"],
  [{ tags: { $elemMatch: { $gt: 1, $lt: 5 } } }, {}, "tags_a (1, 5) *"],
  [{ "o.p": 1, "o.q": 2 }, {}, "o.p_o.q [1, 1] *"],
  [{ o: { $elemMatch: { p: 1, q: 2 } } }, {}, "o.p_o.q [1, 1] [2, 2]"],
  [{ $or: [{ u: 1 }, { s: 2 }] }, {}, "u [1, 1] | s [2, 2] exact"],
  [{ $or: [{ u: 1 }, { z: 2 }] }, {}, "collection"],
  [{ $expr: { $and: [{ $eq: ["$a", 1] }, { $lt: [2, "$b"] }] } }, {}, "a_b [1, 1] [MaxKey, 2)"],
  [{ $expr: { $eq: ["$tags", 1] } }, {}, "collection"],
  [{ s: null }, {}, "collection"],
  [{ s: { $exists: true } }, {}, "s * exact"],
  [{ p: 1 }, {}, "collection"],
  [{ p: 1, live: true }, {}, "p [1, 1] exact"],
  [{ h: { $gt: 1 } }, {}, "collection"],
  [{ "w.k": 1 }, {}, 'w.$** ["w.k", "w.k"] [1, 1] exact'],
  [{ c: "text" }, {}, "collection"],
  [{ c: 1 }, {}, "c [1, 1] exact"],
  [{ x: 1 }, {}, "collection"],
  [{ u: 1 }, { hint: { $natural: -1 } }, "collection"],
  [{ u: 1 }, { hint: { s: 1 } }, "s *"],
  [{}, { hint: "x" }, 2],
  [{}, { hint: { $natural: 2 } }, 2],
  [{}, { hint: "w.$**" }, 291],
  [{}, { min: { u: 1 } }, 291],
  [{}, { hint: "u", min: { a: 1 } }, 51174],
  [{}, { hint: "u", min: { u: 2 }, max: { u: 2 } }, 51175],
])("%j with %j: %s", (filter, options, expected) => {
  const query = queryOf(filter, options);
  const best = (): string => summarize(planQuery(query, INDEXES)[0], query);
  expect(codeOf(best) ?? best()).toBe(expected);
});

test("explain nests its stages as MongoDB does", () => {
  const [filter, options] = [
    { a: 1, z: 1 },
    { sort: { z: 1 }, projection: { z: 1 } },
  ];
  const [plan] = planQuery(queryOf(filter, options), INDEXES);
  const stages: unknown[] = [];
  const { condition } = queryOf(filter).filter;
  const page = { purpose: "find", skip: 1, limit: 2 } as const;
  const query = { filter: parse(filter), condition, ...Object.fromEntries(parse(options)), ...page };
  for (let node: Doc | undefined = describePlan(plan, query); node; node = node.get("inputStage") as Doc) {
    stages.push(node.get("stage"));
  }
  expect(stages).toEqual(["PROJECTION_SIMPLE", "SKIP", "SORT", "FETCH", "IXSCAN"]);
});

test("a shape ignores values, but not paths, operators or sorts", () => {
  const queries = [
    queryOf({ a: 1 }),
    queryOf({ b: 1 }),
    queryOf({ a: { $gt: 1 } }),
    queryOf({ a: 1 }, { sort: { a: 1 } }),
  ];
  expect(new Set(queries.map(queryShape)).size).toBe(queries.length);
  expect(queryShape(queryOf({ a: "other" }))).toBe(queryShape(queries[0]));
});
