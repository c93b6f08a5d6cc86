// Random cases, in the format of test/conformance. A step's reply never depends on a choice that a server is free to
// make.
import { expression, safeExpression } from "./expressions.mjs";
import { pipeline, pipelineStep } from "./pipelines.mjs";
import { filter, index, indexedPaths, projection, totalSort } from "./queries.mjs";
import { Random } from "./random.mjs";
import { rewritableRead } from "./rewrites.mjs";
import { ROWS, row, tableIndex, tableSteps } from "./tables.mjs";
import { modification, replacement } from "./updates.mjs";
import { COLLATIONS, document, NAMES, namedPath, operand } from "./values.mjs";

const DOCUMENTS = 14;
/** The engine keeps columns from 128 documents on, and a case deletes some. */
const COLUMN_DOCUMENTS = 170;
const FIRST_COPY_ID = -1000;
const COMMANDS = 100;
const WRITE_REPLY = ["n", "nModified", "upserted", "writeErrors"];
const READ_ALL = { run: { find: "c", sort: { _id: 1 } } };

export function makeCase(seed, { sharded = false, pipelines = false, columns = false } = {}) {
  const random = new Random(seed);
  const isTabular = random.chance(0.3);
  const drawn = random.list(0, columns ? 0 : 3, (i) =>
    isTabular ? tableIndex(random, `i${i}`) : index(random, `i${i}`, { unique: !sharded }),
  );
  // With a compound wildcard index on its foreign field, MongoDB's own $lookup depends on the order of its input.
  const indexes = drawn.filter(({ key }) => !pipelines || !isWildcard(key) || Object.keys(key).length === 1);
  const scene = { random, indexes, paths: indexedPaths(indexes), pipelines };
  const arrays = random.pick([0, 0.1, 0.25, 0.4]);
  const documents = Array.from({ length: isTabular ? ROWS : DOCUMENTS }, (_, i) =>
    isTabular ? row(random, i) : document(random, i, arrays),
  );
  const steps = [
    { run: { create: "c" }, keep: [] },
    ...indexes.map((spec) => ({ run: { createIndexes: "c", indexes: [spec] }, keep: [] })),
  ].slice(sharded ? 1 : 0);
  // An index is either built over the documents or kept up as they arrive.
  const insert = {
    run: { insert: "c", documents: columns ? repeated(documents) : documents, ordered: false },
    keep: WRITE_REPLY,
  };
  steps.splice(random.chance(0.7) ? steps.length : random.integer(1, steps.length), 0, insert);
  const reads = pipelines
    ? [aggregate, aggregate, aggregate, aggregate, rewritableRead, find]
    : [find, find, find, count, distinct, groupEnds];
  while (steps.length < COMMANDS) {
    if (isTabular && random.chance(0.9)) steps.push(...tableSteps(scene, READ_ALL));
    else if (isTabular) steps.push({ ...random.pick(reads)(scene), fieldOrder: "any" });
    else if (random.chance(pipelines ? 0.9 : 0.75)) steps.push(random.pick(reads)(scene));
    else steps.push(random.pick([update, update, update, findAndModify, findAndModify, remove])(scene), READ_ALL);
  }
  // Through JSON, which drops what is undefined.
  return JSON.parse(JSON.stringify({ id: `fuzz/${seed}`, steps }));
}

/** Copies keep the share of commands that fail as it is, where more documents would each bring new ways to fail. */
function repeated(documents) {
  const copies = Array.from({ length: COLUMN_DOCUMENTS - documents.length }, (_, i) => ({
    ...documents[i % documents.length],
    _id: FIRST_COPY_ID + i,
  }));
  return [...documents, ...copies];
}

function isWildcard(key) {
  return Object.keys(key).some((path) => path.endsWith("$**"));
}

function collation({ random }) {
  return random.maybe(0.1, () => ({ collation: random.pick(COLLATIONS) }));
}

/** Only an index that holds every document: what a hint does with any other depends on the planner. */
function hint({ random, indexes }) {
  const whole = indexes.filter((spec) => !spec.sparse && !spec.partialFilterExpression && !isWildcard(spec.key));
  return random.maybe(0.2, () => ({ hint: random.pick([...whole.map(({ name }) => name), "_id_", { $natural: -1 }]) }));
}

function find(scene) {
  const { random, paths } = scene;
  const order = random.maybe(0.4, () => ({
    sort: totalSort(random),
    ...random.maybe(0.3, () => ({ skip: random.integer(0, 3) })),
    ...random.maybe(0.4, () => ({ limit: random.integer(1, 5) })),
  }));
  const run = {
    find: "c",
    filter: random.maybe(0.93, () => filter(random, paths)),
    ...random.maybe(0.3, () => ({ projection: projection(random) })),
    ...order,
    ...random.maybe(0.1, () => ({ batchSize: random.integer(1, 4) })),
    ...hint(scene),
    ...collation(scene),
  };
  return order.sort ? { run } : { run, order: "any" };
}

function count(scene) {
  return {
    run: { count: "c", query: filter(scene.random, scene.paths), ...hint(scene), ...collation(scene) },
    keep: ["n"],
  };
}

function distinct({ random, paths }) {
  // No document has `z`. It keeps MongoDB from reading the values off an index, where missing ones are null.
  const query = { ...random.maybe(0.6, () => filter(random, paths)), z: { $exists: false } };
  const key = paths.length > 0 && random.chance(0.6) ? random.pick(paths) : namedPath(random);
  return { run: { distinct: "c", key, query }, keep: ["values"], order: "any", anyNumberType: true };
}

/** Groups by one indexed path and takes the ends of the next, which a distinct scan may serve. */
function groupEnds({ random, paths }) {
  const at = random.integer(0, paths.length);
  const [key = "a", by = "b"] = paths.slice(at);
  const ends = random.pick([{}, { low: { $min: `$${by}` } }, { low: { $min: `$${by}` }, high: { $max: `$${by}` } }]);
  const match = { $match: random.chance(0.5) ? filter(random, paths) : {} };
  return pipelineStep({
    stages: [match, { $group: { _id: `$${key}`, ...ends } }],
    ordered: false,
    anyNumberType: true,
  });
}

function aggregate({ random, paths }) {
  return pipelineStep(pipeline(random, paths));
}

/**
 * MongoDB drops the `_id` of an upsert whose filter it can prove false, and makes up another. So this one is simple.
 */
function upsertFilter(random) {
  return { ...random.maybe(0.6, () => ({ [namedPath(random)]: operand(random) })), _id: anyId(random) };
}

function anyId(random) {
  return random.integer(0, DOCUMENTS + 2);
}

/** The `update` and `arrayFilters` of a write, and its filter. */
function change({ random, paths, pipelines }, isSingle) {
  const chosen = random.maybe(isSingle ? 0.3 : 0.9, () => filter(random, paths));
  if (isSingle && random.chance(0.12)) return { filter: chosen, update: replacement(random) };
  if (!random.chance(pipelines ? 0.6 : 0.05)) return { filter: chosen, ...modification(random) };
  const computed = pipelines ? expression(random) : safeExpression(random);
  return { filter: chosen, update: [{ $set: { [random.pick(NAMES)]: computed } }] };
}

function update(scene) {
  const { random } = scene;
  const multi = random.chance(0.4);
  const { filter: chosen, update: u, arrayFilters } = change(scene, !multi);
  const single = () =>
    random.chance(0.3) ? { q: upsertFilter(random), upsert: true } : { q: { ...chosen, _id: anyId(random) } };
  const target = multi ? { q: chosen, multi } : single();
  return { run: { update: "c", updates: [{ ...target, u, arrayFilters, ...collation(scene) }] }, keep: WRITE_REPLY };
}

function remove({ random, paths }) {
  const one = { q: { _id: anyId(random) }, limit: 1 };
  const many = { q: { $and: [filter(random, paths), filter(random, paths)], _id: { $gt: anyId(random) } }, limit: 0 };
  return { run: { delete: "c", deletes: [random.pick([one, many])] }, keep: WRITE_REPLY };
}

function findAndModify(scene) {
  const { random } = scene;
  const { filter: query, ...modifying } = change(scene, true);
  const upsert = random.chance(0.25);
  const target = upsert ? { query: upsertFilter(random), upsert } : { query, sort: totalSort(random) };
  const action = !upsert && random.chance(0.1) ? { remove: true } : { ...modifying, new: random.chance(0.5) };
  const fields = random.maybe(0.3, () => ({ fields: projection(random) }));
  return { run: { findAndModify: "c", ...target, ...action, ...fields }, keep: ["value", "lastErrorObject.n"] };
}
