// Random filters, sorts, projections and indexes.
import { COLLATIONS, NAMES, namedPath, number, operand, path, regex, scalar, separatePaths } from "./values.mjs";

const INEQUALITIES = ["$gt", "$gte", "$lt", "$lte"];
const TYPES = ["number", "int", "long", "double", "string", "object", "array", "null", "bool", "date"];

function choices(random) {
  return random.list(0, 3, () => (random.chance(0.1) ? regex(random) : operand(random)));
}

/** Operators on one value, such as `{ $gt: 1, $ne: 3 }`. */
export function operators(random, depth = 2) {
  const inequality = () => ({ [random.pick(INEQUALITIES)]: operand(random) });
  const common = [
    () => ({ $eq: operand(random) }),
    inequality,
    inequality,
    () => ({ $ne: operand(random) }),
    () => ({ $in: choices(random) }),
    () => ({ $nin: choices(random) }),
    () => ({ $exists: random.chance(0.6) }),
    () => random.oneOf(...rare),
  ];
  const rare = [
    () => ({ $type: random.chance(0.7) ? random.pick(TYPES) : random.some(1, 2, TYPES) }),
    () => ({ $size: random.integer(0, 2) }),
    () => ({ $all: random.list(1, 2, () => operand(random)) }),
    () => ({ $mod: [random.integer(2, 3), random.integer(0, 1)] }),
    () => ({ [random.pick(["$bitsAllSet", "$bitsAnySet", "$bitsAllClear", "$bitsAnyClear"])]: random.integer(1, 3) }),
  ];
  const nested = [
    () => ({ $not: random.chance(0.2) ? regex(random) : operators(random, depth - 1) }),
    () => ({ $elemMatch: operators(random, depth - 1) }),
    () => ({ $elemMatch: random.fields(1, 2, NAMES, () => test(random, depth - 1)) }),
  ];
  const one = () => random.oneOf(...common, ...(depth > 0 ? nested : []));
  return { ...one(), ...random.maybe(0.25, one) };
}

function test(random, depth) {
  if (random.chance(0.3)) return operand(random);
  return random.chance(0.08) ? regex(random) : operators(random, depth);
}

function schema(random, depth) {
  const inner = () => schema(random, depth - 1);
  const flat = [
    () => ({ bsonType: random.pick(TYPES) }),
    () => ({ required: random.some(1, 2, NAMES) }),
    () => ({ [random.pick(["minimum", "maximum"])]: number(random) }),
    () => ({
      [random.pick(["minItems", "maxItems", "minLength", "maxLength", "maxProperties"])]: random.integer(0, 3),
    }),
    () => ({ enum: [operand(random)] }),
    () => ({ uniqueItems: true }),
  ];
  const nested = [
    () => ({ properties: random.fields(1, 2, NAMES, inner) }),
    () => ({ items: inner() }),
    () => ({ [random.pick(["anyOf", "oneOf", "allOf"])]: [inner(), inner()] }),
  ];
  if (depth === 2) return nested[0]();
  return random.oneOf(...flat, ...(depth > 0 ? nested : []));
}

/** `paths` are likelier than others, so that a filter meets the indexes. */
export function filter(random, paths = [], depth = 2) {
  const clause = () => {
    if (depth > 0 && random.chance(0.2)) {
      return {
        [random.pick(["$or", "$or", "$and", "$nor"])]: random.list(1, 3, () => filter(random, paths, depth - 1)),
      };
    }
    if (random.chance(0.02)) return { $jsonSchema: schema(random, 2) };
    if (random.chance(0.06)) {
      return {
        $expr: { [random.pick(["$eq", ...INEQUALITIES])]: [`$${namedPath(random)}`, { $literal: operand(random) }] },
      };
    }
    const target = paths.length > 0 && random.chance(0.8) ? random.pick(paths) : path(random);
    const [head, ...rest] = target.split(".");
    if (rest.length === 0 || random.chance(0.8)) return { [target]: test(random, 2) };
    return {
      [head]: {
        $elemMatch: { ...random.fields(0, 1, NAMES, () => test(random, 1)), [rest.join(".")]: test(random, 1) },
      },
    };
  };
  return { ...clause(), ...random.maybe(0.4, clause), ...random.maybe(0.1, clause) };
}

function direction(random) {
  return random.pick([1, 1, -1]);
}

/** It ends with `_id`, so that no two documents tie. */
export function totalSort(random) {
  const fields = random.list(0, 2, () => [namedPath(random), direction(random)]);
  return { ...Object.fromEntries(fields), _id: direction(random) };
}

export function projection(random) {
  const paths = separatePaths(random, 3, namedPath);
  const all = (flag) => Object.fromEntries(paths.map((each) => [each, flag]));
  const slice = () => (random.chance(0.5) ? random.integer(-2, 2) : [random.integer(-2, 2), random.integer(1, 2)]);
  return random.oneOf(
    () => all(1),
    // No index has `z`. MongoDB would show a missing field as null if an index covered the query.
    () => ({ ...all(1), _id: 0, z: 1 }),
    () => all(0),
    () => ({ [paths[0]]: { $slice: slice() } }),
    () => ({ [random.pick(NAMES)]: { $elemMatch: operators(random, 0) } }),
  );
}

function partialFilter(random, paths) {
  const clause = () => ({
    [random.pick([...paths, ...NAMES])]: random.oneOf(
      () => ({ $exists: true }),
      () => ({ [random.pick(["$eq", ...INEQUALITIES])]: scalar(random) }),
      () => ({ $in: random.list(1, 3, () => scalar(random)) }),
      () => ({ $type: random.pick(TYPES) }),
    ),
  });
  return random.chance(0.2) ? { $or: [clause(), clause()] } : clause();
}

function wildcardIndex(random) {
  const [first, second] = random.some(2, 2, NAMES);
  return random.oneOf(
    () => ({ key: { "$**": direction(random) } }),
    () => ({ key: { [`${first}.$**`]: 1 } }),
    () => ({ key: { "$**": 1 }, wildcardProjection: { [namedPath(random)]: random.integer(0, 1) } }),
    () => ({ key: { [first]: direction(random), [`${second}.$**`]: 1 } }),
    () => ({ key: { [`${first}.$**`]: 1, [second]: direction(random) } }),
  );
}

export function index(random, name, { unique = true } = {}) {
  const collation = random.maybe(0.12, () => ({ collation: random.pick(COLLATIONS) }));
  if (random.chance(0.15)) return { ...wildcardIndex(random), name, ...collation };
  const paths = random.list(1, random.pick([1, 2, 3]), () => path(random));
  const key = Object.fromEntries(paths.map((each) => [each, direction(random)]));
  const isHashed = random.chance(0.08);
  if (isHashed) key[random.pick(paths)] = "hashed";
  const subset = () =>
    random.chance(0.5) ? { sparse: true } : { partialFilterExpression: partialFilter(random, paths) };
  const uniqueness = random.maybe(unique && !isHashed ? 0.08 : 0, () => ({ unique: true }));
  return { key, name, ...collation, ...random.maybe(0.3, subset), ...uniqueness };
}

/** The paths that queries on these indexes should use. */
export function indexedPaths(indexes) {
  return indexes.flatMap(({ key }) => Object.keys(key)).filter((each) => !each.includes("$"));
}
