// Random reads that invite a rewrite: a filter or a sort after a stage that it may pass, and choices that an index may bound.
import { fieldPath } from "./expressions.mjs";
import { pipelineStep } from "./pipelines.mjs";
import { filter, operators, totalSort } from "./queries.mjs";
import { NAMES, namedPath, operand, path, scalar, separatePaths } from "./values.mjs";

const COMPARISONS = ["$eq", "$gt", "$gte", "$lt", "$lte"];

/** A path of the input, or an object of such. */
function source(random) {
  return random.chance(0.8) ? `$${path(random)}` : random.fields(1, 2, NAMES, () => fieldPath(random));
}

function fieldsOf(random, make) {
  return Object.fromEntries(separatePaths(random, 3, namedPath).map((each) => [each, make()]));
}

/** A stage that keeps the usual names in use, so that any filter has something to find after it. */
function passableStage(random) {
  const unwinding = () => ({
    path: fieldPath(random),
    preserveNullAndEmptyArrays: random.chance(0.5),
    ...random.maybe(0.3, () => ({ includeArrayIndex: namedPath(random) })),
  });
  const isPruned = () => ({ $in: [{ $type: fieldPath(random) }, ["string", "null"]] });
  const ownId = { from: "c", localField: "_id", foreignField: "_id" };
  return random.oneOf(
    () => ({ $project: fieldsOf(random, () => (random.chance(0.6) ? 1 : `$${path(random)}`)) }),
    () => ({ $project: random.fields(1, 3, NAMES, () => source(random)) }),
    () => ({ $set: fieldsOf(random, () => source(random)) }),
    () => ({ $unset: separatePaths(random, 2) }),
    () => ({ $unwind: unwinding() }),
    () => ({ $lookup: { ...ownId, as: namedPath(random) } }),
    () => ({ $redact: { $cond: [isPruned(), "$$PRUNE", "$$DESCEND"] } }),
  );
}

/** Mostly comparisons with scalars, which are all that may be copied ahead of a stage. */
function lateFilter(random, paths) {
  const comparison = () => ({ [random.pick(COMPARISONS)]: scalar(random) });
  const clause = () => ({
    [random.pick(paths)]: random.oneOf(
      comparison,
      () => ({ $in: random.list(1, 4, () => scalar(random)) }),
      () => ({ ...comparison(), ...operators(random) }),
      () => random.pick([null, { $ne: null }, { $exists: false }]),
    ),
  });
  return random.oneOf(
    clause,
    clause,
    () => ({ [random.pick(["$or", "$and", "$nor"])]: [clause(), clause()] }),
    () => ({ $expr: expressionChoice(random, paths) }),
    () => filter(random, paths),
  );
}

function expressionChoice(random, paths, depth = 2) {
  if (depth > 0 && random.chance(0.4 * depth)) {
    return {
      [random.pick(["$or", "$or", "$and"])]: random.list(1, 3, () => expressionChoice(random, paths, depth - 1)),
    };
  }
  const sides = [`$${random.pick(paths)}`, { $literal: operand(random) }];
  return { [random.pick([...COMPARISONS, "$eq", "$ne"])]: random.some(2, 2, sides) };
}

function elementChoice(random, paths) {
  const [head, ...rest] = random.pick(paths).split(".");
  const shared = rest.join(".") || random.pick(NAMES);
  const tests = (names) => random.fields(0, 1, names, () => operators(random, 1));
  const branch = () => ({ ...tests(NAMES), [shared]: operators(random, 1) });
  return { [head]: { $elemMatch: { $or: random.list(2, 3, branch), ...tests(NAMES) } } };
}

function filteredGroups(random) {
  const $match = lateFilter(random, ["_id", "_id", "_id.a", "_id.b", "_id.a.b", "_id.0"]);
  return [{ $group: { _id: source(random), n: { $sum: 1 } } }, { $match }];
}

/** The key is an object, because a partition's key must not be an array. */
function filteredPartitions(random, paths) {
  const partitionBy = random.fields(1, 2, NAMES, () => fieldPath(random));
  const output = { [random.pick(["n", namedPath(random)])]: { $count: {} } };
  return [{ $setWindowFields: { partitionBy, output } }, { $match: lateFilter(random, paths) }];
}

export function rewritableRead({ random, paths: indexed }) {
  const paths = [...indexed, ...indexed, path(random), path(random)];
  const leading = (least) => random.list(least, 2, () => passableStage(random));
  // MongoDB keeps the place of a field that one stage has left missing, and a later stage may fill it.
  const filtered = () => ({
    ...pipelineStep({ stages: [...leading(1), { $match: lateFilter(random, paths) }] }),
    fieldOrder: "any",
  });
  const find = (chosen) => ({ run: { find: "c", filter: chosen }, order: "any" });
  return random.oneOf(
    filtered,
    filtered,
    () => pipelineStep({ stages: [...leading(0), ...filteredGroups(random)], anyNumberType: true }),
    () => pipelineStep({ stages: filteredPartitions(random, paths) }),
    () => pipelineStep({ stages: [{ $sort: { _id: -1 } }, { $sort: totalSort(random) }], ordered: true }),
    () => find(random.chance(0.5) ? elementChoice(random, paths) : { $expr: expressionChoice(random, paths) }),
  );
}
