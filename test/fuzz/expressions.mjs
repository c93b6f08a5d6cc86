// Random aggregation expressions. Operands mostly have the type that the operator wants, or nearly all would fail.
import { date, NAMES, namedPath, number, regex, string, value } from "./values.mjs";

const UNITS = ["year", "quarter", "month", "week", "day", "hour", "minute", "second", "millisecond"];
const ZONES = ["UTC", "Europe/London", "America/New_York", "+05:30"];
const TARGETS = ["int", "long", "double", "decimal", "string", "bool", "date"];

/** MongoDB wraps around when it rounds this one down. */
function aboveLeastInt(operand) {
  return { $cond: [{ $eq: [operand, -(2 ** 31)] }, 0, operand] };
}

/** By the type of the result: operators, and a maker of their operands from the makers of each type. */
const OPERATORS = {
  number: [
    ["$add $multiply $subtract $divide $mod $pow", (make) => [make.number(), make.number()]],
    [
      "$abs $ceil $floor $sqrt $exp $ln $log10 $sin $atan $tanh $asinh $degreesToRadians $bitNot",
      (make) => make.number(),
    ],
    ["$round $trunc", (make) => [aboveLeastInt(make.number()), make.small()]],
    ["$bitAnd $bitOr $bitXor", (make) => [make.small(), make.number()]],
    ["$sum $avg $stdDevPop $stdDevSamp $size", (make) => [make.array()]],
    ["$add $multiply $sum $avg", (make) => [make.number(), make.number(), make.number()]],
    ["$log $atan2", (make) => [make.number(), make.number()]],
    ["$bsonSize", (make) => [make.object()]],
    ["$median", (make) => ({ input: make.array(), method: "approximate" })],
    ["$indexOfCP $indexOfBytes", (make) => [make.string(), make.string(), make.small(), make.small()]],
    ["$cmp", (make) => [make.any(), make.any()]],
    ["$strLenCP $strLenBytes", (make) => make.string()],
    ["$strcasecmp $indexOfCP $indexOfBytes", (make) => [make.string(), make.string()]],
    ["$indexOfArray", (make) => [make.array(), make.any()]],
    ["$toInt $toLong $toDouble $toDecimal", (make) => make.number()],
    [
      "$year $month $dayOfMonth $dayOfWeek $dayOfYear $hour $week $isoWeek $isoWeekYear",
      (make) => ({ date: make.date(), timezone: make.from(ZONES) }),
    ],
    ["$dateDiff", (make) => ({ startDate: make.date(), endDate: make.date(), unit: make.from(UNITS) })],
  ],
  string: [
    ["$concat", (make) => [make.string(), make.string()]],
    ["$toUpper $toLower", (make) => make.string()],
    ["$type $toString", (make) => [make.any()]],
    ["$substrCP $substrBytes", (make) => [make.string(), make.small(), make.small()]],
    ["$trim $ltrim $rtrim", (make) => ({ input: make.string() })],
    ["$trim $ltrim $rtrim", (make) => ({ input: make.string(), chars: make.string() })],
    // For an empty `find`, MongoDB cuts characters into bytes, and its reply is not UTF-8.
    [
      "$replaceOne $replaceAll",
      (make) => ({
        input: make.string(),
        find: make.from(["a", "b", "ab", "á", " ", null]),
        replacement: make.string(),
      }),
    ],
    [
      "$dateToString",
      (make) => ({
        date: make.date(),
        format: make.from(["%Y-%m-%d", "%H:%M:%S.%L %z", "%G %V %u %j"]),
        timezone: make.from(ZONES),
      }),
    ],
  ],
  boolean: [
    ["$eq $ne $gt $gte $lt $lte $and $or", (make) => [make.any(), make.any()]],
    ["$not $isArray $isNumber $toBool", (make) => [make.any()]],
    ["$in", (make) => [make.any(), make.array()]],
    ["$setEquals $setIsSubset", (make) => [make.array(), make.array()]],
    ["$anyElementTrue $allElementsTrue", (make) => [make.array()]],
    ["$regexMatch", (make) => ({ input: make.string(), regex: make.regex() })],
  ],
  date: [
    [
      "$dateAdd $dateSubtract",
      (make) => ({ startDate: make.date(), unit: make.from(UNITS), amount: make.small(), timezone: make.from(ZONES) }),
    ],
    ["$dateTrunc", (make) => ({ date: make.date(), unit: make.from(UNITS), timezone: make.from(ZONES) })],
    ["$add $subtract", (make) => [make.date(), make.small()]],
    ["$toDate", (make) => [make.any()]],
    ["$dateTrunc", (make) => ({ date: make.date(), unit: make.from(UNITS), binSize: make.from([2, 5]) })],
    ["$dateFromParts", (make) => ({ year: 2024, month: make.small(), day: make.small() })],
  ],
  array: [
    ["$concatArrays", (make) => [make.array(), make.array()]],
    ["$reverseArray", (make) => [make.array()]],
    ["$slice", (make) => [make.array(), make.small()]],
    ["$slice", (make) => [make.array(), make.small(), make.small()]],
    ["$setDifference", (make) => [make.array(), make.array()]],
    ["$sortArray", (make) => ({ input: make.array(), sortBy: make.from([1, -1, { a: 1 }]) })],
    ["$range", (make) => [make.small(), make.small()]],
    ["$split", (make) => [make.string(), make.string()]],
    ["$map", (make) => ({ input: make.array(), in: { $ifNull: ["$$this.a", make.any()] } })],
    ["$filter", (make) => ({ input: make.array(), cond: { $gt: ["$$this", make.any()] } })],
    ["$zip", (make) => ({ inputs: [make.array(), make.array()], useLongestLength: make.from([true, false]) })],
    ["$firstN $lastN $minN $maxN", (make) => ({ input: make.array(), n: make.from([1, 2]) })],
    ["$objectToArray", (make) => [make.object()]],
    ["$regexFindAll", (make) => ({ input: make.string(), regex: make.regex() })],
  ],
  object: [
    ["$mergeObjects", (make) => [make.object(), make.object()]],
    ["$setField", (make) => ({ field: make.from(NAMES), input: make.object(), value: make.any() })],
    ["$unsetField", (make) => ({ field: make.from(NAMES), input: make.object() })],
    ["$regexFind", (make) => ({ input: make.string(), regex: make.regex() })],
    ["$dateToParts", (make) => ({ date: make.date(), timezone: make.from(ZONES) })],
  ],
  any: [
    ["$cond", (make) => [make.boolean(), make.any(), make.any()]],
    ["$ifNull $min $max", (make) => [make.any(), make.any()]],
    // biome-ignore lint/suspicious/noThenProperty: the name is MongoDB's
    ["$switch", (make) => ({ branches: [{ case: make.boolean(), then: make.any() }], default: make.any() })],
    ["$arrayElemAt", (make) => [make.array(), make.small()]],
    ["$first $last", (make) => [make.array()]],
    ["$getField", (make) => ({ field: make.from(NAMES), input: make.object() })],
    ["$let", (make) => ({ vars: { x: make.any() }, in: ["$$x", "$$x.a"] })],
    ["$reduce", (make) => ({ input: make.array(), initialValue: make.any(), in: ["$$this", "$$value"] })],
    ["$convert", (make) => ({ input: make.any(), to: make.from(TARGETS), onError: "error", onNull: "null" })],
  ],
};

/** By type: a constant, and the `$type` names of its values. */
const LEAVES = {
  number: [number, ["int", "long", "double", "decimal"]],
  string: [string, ["string"]],
  boolean: [(random) => random.chance(0.5), ["bool"]],
  date: [date, ["date"]],
  array: [(random) => random.list(0, 3, () => value(random, 1)), ["array"]],
  object: [(random) => random.fields(0, 2, NAMES, () => value(random, 1)), ["object"]],
};

export function fieldPath(random) {
  return `$${namedPath(random)}`;
}

function leaf(random, type) {
  const field = fieldPath(random);
  if (type === "any") return random.chance(0.7) ? field : { $literal: value(random) };
  const [make, typeNames] = LEAVES[type];
  const constant = { $literal: make(random) };
  if (random.chance(0.05)) return random.pick([field, null]);
  return random.chance(0.4) ? constant : { $cond: [{ $in: [{ $type: field }, typeNames] }, field, constant] };
}

export function expression(random, depth = 2, wanted = "any") {
  if (depth === 0) return leaf(random, wanted);
  const type = wanted === "any" ? random.pick(["number", ...Object.keys(OPERATORS)]) : wanted;
  const make = { small: () => random.integer(-1, 3), from: (items) => random.pick(items), regex: () => regex(random) };
  for (const each of Object.keys(OPERATORS)) make[each] = () => expression(random, random.integer(0, depth - 1), each);
  const [names, operands] = random.pick(OPERATORS[type]);
  return { [random.pick(names.split(" "))]: operands(make) };
}

/** One that cannot fail. Whether a failure shows would depend on what an optimizer skips. */
export function safeExpression(random) {
  const any = () => leaf(random, "any");
  return random.oneOf(
    any,
    any,
    () => ({ $type: any() }),
    () => ({ $ifNull: [any(), any()] }),
    () => ({ $cond: [{ $lt: [any(), any()] }, any(), any()] }),
  );
}

/** Operators that take containers apart and put them together, nested, on fields and on the variables of loops. */
export function nestedExpression(random, depth = 3, variables = []) {
  const variable = () => `$$${random.pick(variables)}${random.chance(0.5) ? `.${namedPath(random)}` : ""}`;
  if (depth === 0 || random.chance(0.15)) {
    if (variables.length > 0 && random.chance(0.7)) return variable();
    return random.chance(0.8) ? random.pick([fieldPath(random), "$a", "$$ROOT"]) : { $literal: value(random) };
  }
  const any = (...defined) => nestedExpression(random, depth - 1, [...variables, ...defined]);
  const ofType = (test, otherwise) => ({
    $let: { vars: { v: any() }, in: { $cond: [test, "$$v", otherwise] } },
  });
  const loop = (...defined) => ({ input: array(), arrayIndexAs: "i", in: any("this", "this", "i", ...defined) });
  const filtered = () => ({
    $filter: { input: array(), cond: { $gt: [any("this"), any("this")] }, limit: random.pick([null, null, 1]) },
  });
  const array = () =>
    random.chance(0.3) && depth > 1
      ? random.oneOf(filtered, () => ({ $map: loop() }))
      : random.oneOf(any, ...new Array(4).fill(() => ofType({ $isArray: "$$v" }, ["$$v", "$b"])));
  const object = () => ofType({ $eq: [{ $type: "$$v" }, "object"] }, random.pick([null, { b: "$$v" }]));
  const number = () => ofType({ $isNumber: "$$v" }, random.pick([2, 0.5, null]));
  const small = () => random.integer(-2, 2);
  return random.oneOf(
    filtered,
    () => ({ $map: loop() }),
    () => ({ $reduce: { ...loop("value", "value"), initialValue: any() } }),
    () => ({ [random.pick(["$size", "$sum", "$max", "$first", "$last", "$reverseArray"])]: [array()] }),
    () => ({ [random.pick(["$slice", "$arrayElemAt"])]: [array(), small()] }),
    () => ({ [random.pick(["$concatArrays", "$setUnion"])]: [array(), array()] }),
    () => ({ [random.pick(["$add", "$subtract", "$multiply"])]: [number(), number()] }),
    () => ({ [random.pick(["$eq", "$lte", "$and", "$or", "$ifNull"])]: [any(), any()] }),
    () => ({ $sortArray: { input: array(), sortBy: { [namedPath(random)]: random.pick([1, -1]) } } }),
    () => ({ $mergeObjects: random.chance(0.8) ? [object(), object()] : [[object(), object()]] }),
    () => ({ $objectToArray: object() }),
    () => ({ $arrayToObject: { $map: { input: array(), in: { k: { $type: "$$this" }, v: any("this") } } } }),
    () => ({ $setField: { field: random.pick(NAMES), input: object(), value: any() } }),
    () => ({ [random.pick(["$getField", "$unsetField"])]: { field: random.pick(NAMES), input: object() } }),
    () => random.fields(1, 3, NAMES, () => any()),
    () => [any(), any()],
  );
}
