// Random pipelines whose results MongoDB promises. Whatever depends on order comes after a sort without ties.
import { expression, fieldPath, nestedExpression, safeExpression } from "./expressions.mjs";
import { filter, totalSort } from "./queries.mjs";
import { NAMES, namedPath, separatePaths } from "./values.mjs";

const BY_ID = { $sort: { _id: 1 } };

function flags(random, flag) {
  return Object.fromEntries(separatePaths(random, 3, namedPath).map((path) => [path, flag]));
}

/** Stages that keep each `_id` distinct. */
function middleStages(random, paths) {
  return random.oneOf(
    () => [{ $match: filter(random, paths) }],
    () => [{ $match: filter(random, paths) }],
    () => [{ $project: flags(random, random.integer(0, 1)) }],
    () => [{ $set: { [namedPath(random)]: safeExpression(random) } }],
    () => [{ $unset: separatePaths(random, 2, namedPath) }],
    () => [{ $replaceWith: { _id: "$_id", ...random.fields(1, 3, NAMES, () => safeExpression(random)) } }],
    () => [{ $sort: totalSort(random) }, { [random.pick(["$limit", "$skip"])]: random.integer(1, 6) }],
  );
}

function accumulator(random) {
  const input = fieldPath(random);
  return random.oneOf(
    () => ({ $count: {} }),
    // Small integers, whose sum does not depend on their order.
    () => ({ [random.pick(["$sum", "$avg"])]: { $cond: [{ $in: [input, [0, 1, 2, 3]] }, input, "$_id"] } }),
    () => ({ [random.pick(["$first", "$last", "$push", "$min", "$max"])]: input }),
    () => ({
      [random.pick(["$topN", "$bottomN"])]: {
        output: input,
        sortBy: { [random.pick(NAMES)]: random.pick([1, -1]), _id: 1 },
        n: 2,
      },
    }),
    () => ({ [random.pick(["$minN", "$maxN"])]: { input, n: 2 } }),
    () => ({ $mergeObjects: { $cond: [{ $eq: [{ $type: input }, "object"] }, input, null] } }),
    () => ({ [random.pick(["$firstN", "$lastN"])]: { input, n: 2 } }),
    () => ({ [random.pick(["$top", "$bottom"])]: { output: input, sortBy: { _id: -1 } } }),
  );
}

function windowFields(random) {
  const window = { documents: [random.pick(["unbounded", -1, 0]), random.pick(["unbounded", 1, 0])] };
  const x = random.oneOf(
    () => ({ [random.pick(["$push", "$first", "$last"])]: fieldPath(random), window }),
    () => ({ $sum: "$_id", window }),
    () => ({ $shift: { output: fieldPath(random), by: random.integer(-2, 2) } }),
    () => ({ $documentNumber: {} }),
  );
  return { $setWindowFields: { partitionBy: { $type: fieldPath(random) }, sortBy: { _id: 1 }, output: { x } } };
}

function join(random) {
  const on = { localField: random.pick(NAMES), foreignField: namedPath(random) };
  return { $lookup: { from: "c", ...on, pipeline: [BY_ID, { $project: { _id: 1 } }], as: "x" } };
}

/** A sub-pipeline that picks by its variables, and whose results are in an order that MongoDB promises. */
function correlatedJoin(random, paths) {
  const equality = (name) => ({ $eq: [fieldPath(random), name] });
  const $expr = random.oneOf(
    () => equality("$$v"),
    () => ({ $and: [equality("$$v"), equality("$$w")] }),
    () => ({ $and: [equality("$$v"), { $ne: [fieldPath(random), random.pick([1, "$$w"])] }] }),
    () => ({ $in: [fieldPath(random), ["$$v", "$$w"]] }),
  );
  const ending = random.pick([
    [BY_ID],
    [{ $sort: totalSort(random) }, { $limit: 2 }],
    [{ $count: "n" }],
    [BY_ID, { $project: { v: "$$v" } }],
  ]);
  const pipeline = [{ $match: { $expr } }, { $match: random.maybe(0.3, () => filter(random, paths)) }, ...ending];
  const later = random.pick([
    [],
    [{ $project: { n: { $size: "$x" }, y: `$x.${namedPath(random)}` } }],
    [{ $unwind: { path: "$x", preserveNullAndEmptyArrays: true, includeArrayIndex: "y" } }],
    [{ $match: { x: random.pick([[], { $size: 1 }]) } }, { $count: "n" }],
  ]);
  const variables = { v: fieldPath(random), w: fieldPath(random) };
  return [{ $lookup: { from: "c", let: variables, pipeline, as: "x" } }, ...later];
}

/** When it sorts by `_id` alone, MongoDB garbles a MinKey or a MaxKey. */
function sortedGroups(random) {
  const path = fieldPath(random);
  const _id = { $cond: [{ $in: [{ $type: path }, ["minKey", "maxKey"]] }, 0, path] };
  const stages = [{ $group: { _id, n: { $sum: 1 } } }, { $sort: { _id: random.pick([1, -1]) } }];
  return { stages, ordered: true, anyNumberType: true };
}

function rareEnding(random) {
  const recursion = { startWith: fieldPath(random), connectFromField: namedPath(random), connectToField: "_id" };
  const reached = { $sortArray: { input: "$x._id", sortBy: 1 } };
  const correlated = [{ $match: { $expr: { [random.pick(["$eq", "$lt"])]: [fieldPath(random), "$$v"] } } }, BY_ID];
  const pruned = {
    $cond: [{ $eq: [{ $type: fieldPath(random) }, "int"] }, "$$PRUNE", random.pick(["$$DESCEND", "$$KEEP"])],
  };
  const filling = random.pick([{ method: "locf" }, { value: 7 }]);
  const rank = { [random.pick(["$rank", "$denseRank"])]: {} };
  const typeName = { $type: fieldPath(random) };
  const stages = random.pick([
    [
      { $graphLookup: { from: "c", ...recursion, as: "x", maxDepth: random.integer(0, 2) } },
      { $project: { x: reached } },
    ],
    [
      { $lookup: { from: "c", let: { v: fieldPath(random) }, pipeline: correlated, as: "x" } },
      { $project: { "x._id": 1 } },
    ],
    [
      { $lookup: { from: "c", localField: namedPath(random), foreignField: namedPath(random), as: "x" } },
      { $project: { x: reached } },
    ],
    [
      { $lookup: { from: "c", localField: namedPath(random), foreignField: namedPath(random), as: "x" } },
      { $unwind: "$x" },
      { $match: random.maybe(0.5, () => ({ [`x.${namedPath(random)}`]: random.pick([1, null, { $gte: 1 }]) })) },
    ],
    [{ $redact: pruned }],
    [{ $fill: { sortBy: { _id: 1 }, output: { [random.pick(NAMES)]: filling } } }],
    [{ $set: { t: typeName } }, { $setWindowFields: { sortBy: { t: 1 }, output: { x: rank } } }],
    [{ $sortByCount: typeName }],
    [{ $bucketAuto: { groupBy: "$_id", buckets: random.integer(1, 5) } }],
    [{ $project: { [namedPath(random)]: safeExpression(random), d: 1 } }],
  ]);
  return { stages };
}

/** `{ stages, ordered?, anyNumberType? }`; the last where any of several equal numbers may be the one that is shown. */
function ending(random, paths) {
  const computed = () => ({ stages: [{ $project: { x: expression(random, random.integer(1, 3)) } }] });
  const outputs = () => random.fields(1, 2, ["x", "y"], () => accumulator(random));
  const unwinding = () => ({
    path: fieldPath(random),
    preserveNullAndEmptyArrays: random.chance(0.5),
    ...random.maybe(0.5, () => ({ includeArrayIndex: "x" })),
  });
  return random.oneOf(
    computed,
    computed,
    computed,
    computed,
    () => ({ stages: [{ $project: { x: nestedExpression(random) } }] }),
    () => plainGroup(random),
    () => ({ stages: middleStages(random, paths) }),
    () => rareEnding(random),
    () => sortedGroups(random),
    () => ({ stages: [{ $sort: totalSort(random) }], ordered: true }),
    () => ({ stages: [{ $unwind: unwinding() }, { $match: random.maybe(0.5, () => filter(random, paths)) }] }),
    () => ({ stages: [BY_ID, { $group: { _id: safeExpression(random), ...outputs() } }], anyNumberType: true }),
    () =>
      random.oneOf(
        () => ({ stages: [{ $count: "n" }] }),
        () => ({ stages: [join(random)] }),
        () => ({ stages: correlatedJoin(random, paths) }),
        () => {
          const { stages, ...promises } = plainGroup(random);
          return {
            stages: [{ $unionWith: { coll: "c", pipeline: middleStages(random, paths) } }, ...stages],
            ...promises,
          };
        },
        () => ({ stages: [windowFields(random)] }),
        () => ({ stages: [{ $unionWith: { coll: "c", pipeline: middleStages(random, paths) } }] }),
        () => ({ stages: [{ $facet: { x: [...middleStages(random, paths), BY_ID], y: [{ $count: "n" }] } }] }),
        () => ({ stages: [{ $bucket: { groupBy: fieldPath(random), boundaries: [0, 2, 4], default: "other" } }] }),
      ),
  );
}

export function pipelineStep({ stages, ordered, anyNumberType }) {
  return { run: { aggregate: "c", pipeline: stages, cursor: {} }, order: ordered ? undefined : "any", anyNumberType };
}

/** A `$group` on plain fields, which the engine runs inside its scan. No accumulator depends on the order. */
export function plainGroup(random, path = fieldPath, unwound = path) {
  const _id = random.oneOf(
    () => null,
    () => path(random),
    () => path(random),
    () => random.fields(1, 2, ["p", "q"], () => path(random)),
  );
  const makers = {
    n: () => random.pick([{ $sum: 1 }, { $count: {} }, { $sum: -2 }]),
    sum: () => ({ $sum: path(random) }),
    mean: () => ({ $avg: path(random) }),
    end: () => ({ [random.pick(["$min", "$max"])]: path(random) }),
  };
  const unwind = random.chance(0.3) ? [{ $unwind: unwound(random) }] : [];
  const outputs = random.fields(0, 3, Object.keys(makers), (name) => makers[name]());
  return { stages: [...unwind, { $group: { _id, ...outputs } }], anyNumberType: true };
}

export function pipeline(random, paths) {
  const leading = random.list(0, random.pick([1, 2, 3]), () => middleStages(random, paths)).flat();
  const { stages, ...promises } = ending(random, paths);
  return { stages: [...leading, ...stages], ...promises };
}
