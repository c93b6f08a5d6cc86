// Random updates.
import { operators } from "./queries.mjs";
import { NAMES, namedPath, number, operand, separatePaths, value } from "./values.mjs";

function push(random) {
  if (random.chance(0.5)) return value(random, 1);
  return {
    $each: random.list(0, 3, () => value(random, 1)),
    ...random.maybe(0.3, () => ({ $position: random.integer(-2, 2) })),
    ...random.maybe(0.3, () => ({ $slice: random.integer(-3, 3) })),
    ...random.maybe(0.3, () => ({ $sort: random.pick([1, -1, { a: 1 }, { b: -1 }]) })),
  };
}

const OPERANDS = {
  $set: value,
  $setOnInsert: value,
  $unset: () => "",
  $inc: number,
  $mul: number,
  $min: operand,
  $max: operand,
  $rename: (random) => random.pick(["d", "d.a", namedPath(random)]),
  $push: push,
  $addToSet: (random) => (random.chance(0.5) ? operand(random) : { $each: random.list(0, 3, () => operand(random)) }),
  $pop: (random) => random.pick([1, -1]),
  $pull: (random) => (random.chance(0.5) ? operand(random) : operators(random, 0)),
  $pullAll: (random) => random.list(0, 3, () => operand(random)),
  $bit: (random) => ({ [random.pick(["and", "or", "xor"])]: random.pick([1, 6, { $numberLong: "3" }]) }),
};
const OPERATORS = ["$set", "$set", "$set", "$unset", ...Object.keys(OPERANDS)];

function modify(random, paths) {
  const update = {};
  for (const path of paths) {
    const operator = random.pick(OPERATORS);
    update[operator] = { ...update[operator], [path]: OPERANDS[operator](random) };
  }
  return update;
}

export function replacement(random) {
  return random.fields(0, 3, NAMES, () => value(random));
}

/**
 * `{ update, arrayFilters?, filter? }`. With a `filter`, the update has a `$` that needs it and no other array test.
 */
export function modification(random) {
  if (random.chance(0.75)) return { update: modify(random, separatePaths(random, 3)) };
  const array = random.pick(NAMES);
  const through = (position) => modify(random, [`${array}.${position}${random.pick(["", "", ".a", ".b"])}`]);
  return random.oneOf(
    () => ({ update: through("$[]") }),
    () => ({ update: through("$[x]"), arrayFilters: [{ [random.pick(["x", "x.a"])]: operators(random, 0) }] }),
    () => ({ update: through("$"), filter: { [array]: { $elemMatch: operators(random, 0) } } }),
  );
}
