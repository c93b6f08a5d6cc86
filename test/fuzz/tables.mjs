// Flat documents with compound indexes, and the everyday queries on them. These are what the engine answers by itself:
// index sorts, merged sorts, top-k, covered queries, groups and updates through an index.
import { pipelineStep, plainGroup } from "./pipelines.mjs";
import { date, NAMES, number, scalar, string } from "./values.mjs";

export const ROWS = 30;
const AMOUNTS = [0, 1, 2, -3, 2.5, 2147483647, null, { $numberDouble: "1.0" }, { $numberLong: "5" }];

function cell(random) {
  return random.oneOf(
    () => random.integer(0, 3),
    () => number(random),
    () => number(random),
    () =>
      random.oneOf(
        () => string(random),
        () => scalar(random),
      ),
  );
}

function item(random) {
  return { k: random.integer(0, 3), ...random.maybe(0.8, () => ({ v: random.pick(AMOUNTS) })) };
}

export function row(random, _id) {
  const typed = {
    ...random.maybe(0.9, () => ({ n: random.pick(AMOUNTS) })),
    ...random.maybe(0.9, () => ({ t: date(random) })),
  };
  const tags = random.list(0, 3, () => cell(random));
  return {
    _id,
    ...Object.fromEntries(NAMES.map((name) => [name, cell(random)])),
    ...random.maybe(0.8, () => ({ tags })),
    ...random.maybe(0.9, () => ({ o: { x: cell(random), items: random.list(0, 3, () => item(random)) } })),
    ...typed,
  };
}

/** Arithmetic that cannot fail, on the fields that hold only numbers, dates and arrays. */
function amount(random, depth = 2) {
  if (depth === 0) return random.pick(["$n", "$n", "$_id", 2, 0.5, { $numberLong: "3" }]);
  const inner = () => amount(random, random.integer(0, depth - 1));
  return random.oneOf(
    () => ({ [random.pick(["$add", "$subtract", "$multiply"])]: [inner(), inner()] }),
    () => ({ $divide: [inner(), random.pick([2, -4])] }),
    () => ({ $cond: [comparison(random, depth - 1), inner(), inner()] }),
    () => ({ $ifNull: [inner(), inner()] }),
    () => ({ [random.pick(["$floor", "$ceil", "$abs"])]: inner() }),
    () => ({ $mod: [random.pick(["$n", "$_id"]), random.pick([2, 3])] }),
    () => ({ $size: { $ifNull: ["$tags", []] } }),
    () => ({ [random.pick(["$year", "$month", "$dayOfMonth", "$dayOfWeek", "$hour"])]: "$t" }),
  );
}

function comparison(random, depth) {
  const compare = () => ({
    [random.pick(["$eq", "$ne", "$gt", "$lte"])]: [amount(random, depth), random.pick([1, "$a", "$n", null])],
  });
  return random.oneOf(compare, compare, () => ({ [random.pick(["$and", "$or"])]: [compare(), { $not: ["$n"] }] }));
}

/** Most end with `_id`, so that they can give a sort without ties. */
export function tableIndex(random, name) {
  const paths = [
    ...(random.chance(0.15) ? ["tags"] : []),
    ...random.some(1, 3, NAMES),
    ...(random.chance(0.7) ? ["_id"] : []),
  ];
  return { key: Object.fromEntries(paths.map((path) => [path, random.pick([1, 1, -1])])), name };
}

function test(random) {
  return random.oneOf(
    () => cell(random),
    () => ({ $in: random.list(2, 4, () => cell(random)) }),
    () => ({ [random.pick(["$gt", "$gte", "$lt", "$lte", "$ne"])]: cell(random) }),
    () => ({ $gte: random.integer(0, 2), $lt: random.integer(1, 4) }),
  );
}

/** A filter on the front of an index, and a sort by the rest of it or by something else. */
function query({ random, indexes }) {
  const { key, name } = indexes.length > 0 ? random.pick(indexes) : tableIndex(random);
  const paths = Object.keys(key).filter((path) => path !== "_id");
  const split = random.integer(0, paths.length);
  const arithmetic = () => ({ $expr: comparison(random, 2) });
  const branch = () => ({
    ...Object.fromEntries(paths.slice(0, split).map((path) => [path, test(random)])),
    ...random.maybe(0.3, () => ({ [random.pick(NAMES)]: test(random) })),
    ...random.maybe(0.15, arithmetic),
  });
  const sign = random.pick([1, -1]);
  const sorted = random.chance(0.7) ? paths.slice(split) : random.some(0, 2, NAMES);
  const sort = Object.fromEntries([...sorted, "_id"].map((path) => [path, sign * (key[path] ?? 1)]));
  return { filter: random.chance(0.2) ? { $or: [branch(), branch()] } : branch(), sort, paths: Object.keys(key), name };
}

function find(scene) {
  const { random } = scene;
  const { filter, sort, paths, name } = query(scene);
  const projection = { _id: 0, ...random.fields(1, 3, paths, () => 1) };
  const page = {
    sort,
    ...random.maybe(0.3, () => ({ skip: random.integer(1, 4) })),
    ...random.maybe(0.6, () => ({ limit: random.integer(1, 8) })),
  };
  const run = {
    find: "c",
    filter,
    ...random.maybe(0.6, () => ({ projection })),
    ...random.maybe(0.1, () => ({ batchSize: 3 })),
  };
  // A covered query gives the fields in the index's order, so that order is known only with a hint.
  const plan = name && random.chance(0.3) ? { run: { ...run, hint: name } } : { run, fieldOrder: "any" };
  return random.chance(0.7) ? { ...plan, run: { ...plan.run, ...page } } : { ...plan, order: "any" };
}

/** Top-k and ordered groups behind an `$unwind` or computed fields. */
function reshaped(random, sort) {
  const limit = { $limit: random.integer(1, 8) };
  const sign = () => random.pick([1, -1]);
  const value = () => random.pick(["$a", "$o.x", "$tags", "$o.items.v", { $arrayElemAt: ["$tags", sign()] }]);
  const collected = () => ({
    [random.pick(["$push", "$first", "$last"])]: random.pick([value(), { p: value(), q: "$n" }]),
  });
  const period = random.pick([
    { $dateToString: { format: random.pick(["%Y-%m", "%d %H", "%M:%S"]), date: "$t" } },
    { $dateTrunc: { unit: random.pick(["hour", "week", "quarter"]), date: "$t" } },
    { $mod: ["$_id", 3] },
  ]);
  const element = { $project: { k: "$o.items.k" } };
  const stages = random.pick([
    [
      { $set: { z: random.pick([amount(random), value()]) } },
      { $sort: { z: sign(), _id: 1 } },
      limit,
      { $project: { z: 1 } },
    ],
    [{ $sort: { [random.pick(["tags", "tags.1", "o.items.v"])]: sign(), _id: 1 } }, limit],
    [{ $unwind: "$o.items" }, { $sort: { "o.items.k": sign(), _id: 1 } }, limit, element],
    [
      { $sort: random.pick([sort, { _id: sign() }]) },
      { $group: { _id: period, x: collected(), y: collected() } },
      { $sort: { _id: 1 } },
    ],
    [{ $unwind: "$o.items" }, { $group: { _id: "$o.items.k", n: { $sum: 1 } } }, { $sort: { _id: 1 } }],
  ]);
  return { stages, ordered: true };
}

function aggregate(scene) {
  const { random } = scene;
  const { filter, sort, paths } = query(scene);
  const field = () => `$${random.pick([...NAMES, "tags"])}`;
  const { stages, ...promises } = random.oneOf(
    () => plainGroup(random, () => (random.chance(0.6) ? amount(random) : "$n"), field),
    () => plainGroup(random, field),
    () => ({
      stages: [{ $sort: sort }, { $limit: random.integer(1, 8) }, { $project: random.fields(1, 2, paths, () => 1) }],
      ordered: true,
    }),
    () => ({
      stages: [{ $sort: sort }, { $group: { _id: field(), x: { [random.pick(["$first", "$last"])]: "$_id" } } }],
      anyNumberType: true,
    }),
    () => ({ stages: [{ $count: "n" }] }),
    () => reshaped(random, sort),
    () => reshaped(random, sort),
  );
  const step = pipelineStep({ stages: [{ $match: filter }, ...stages], ...promises });
  return stages.at(-1).$project ? { ...step, fieldOrder: "any" } : step;
}

function count(scene) {
  return { run: { count: "c", query: query(scene).filter }, keep: ["n"] };
}

/** It moves documents along the very index that finds them. */
function write(scene) {
  const { random } = scene;
  const { filter, sort } = query(scene);
  const name = random.pick(NAMES);
  const u = random.pick([
    { $set: { [name]: cell(random) } },
    { $max: { [name]: cell(random) } },
    { $push: { tags: cell(random) } },
  ]);
  const counting = { q: { $and: [filter, { [name]: { $gte: 0, $lt: 9 } }] }, u: { $inc: { [name]: 1 } } };
  const updating = (statement) => ({
    run: { update: "c", updates: [{ ...statement, multi: true }] },
    keep: ["n", "nModified", "writeErrors"],
  });
  return random.pick([
    updating({ q: filter, u }),
    updating(counting),
    { run: { findAndModify: "c", query: filter, sort, update: u }, keep: ["value"] },
  ]);
}

/** A read, or a write and then `readAll`. */
export function tableSteps(scene, readAll) {
  if (scene.random.chance(0.06)) return [write(scene), readAll];
  return [scene.random.pick(scene.pipelines ? [aggregate] : [find, find, find, find, count, aggregate])(scene)];
}
