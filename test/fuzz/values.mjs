// Random values and documents, in the Extended JSON of conformance cases. The pools are small, so that queries hit.
export const NAMES = ["a", "b", "c"];
const PATHS = ["a", "a", "a", "b", "b", "c", "a.a", "a.b", "a.b", "a.c", "b.a", "a.b.c"];
const POSITIONAL_PATHS = ["a.0", "a.1", "b.0", "a.0.b", "a.b.0"];

const ODD_NUMBERS = [
  ...[-1, 0.5, 2.5, -1.5, 2147483647, -2147483648],
  ...["1.0", "2.0", "-0.0", "NaN", "Infinity", "-Infinity", "9007199254740992.0"].map((text) => ({
    $numberDouble: text,
  })),
  ...["0", "1", "3", "9007199254740993", "9223372036854775807"].map((text) => ({ $numberLong: text })),
  ...["1", "2.50", "0.1", "NaN", "1E+30"].map((text) => ({ $numberDecimal: text })),
];
const STRINGS = ["", "a", "A", "ab", "Ab", "abc", "b", "á", "10", "9", " a b ", "😀"];
const DATES = ["0", "-1", "951782400000", "1711846800123"].map((ms) => ({ $date: { $numberLong: ms } }));
const RARITIES = [
  { $oid: "000000000000000000000001" },
  { $oid: "ffffffffffffffffffffffff" },
  { $binary: { base64: "AQI=", subType: "00" } },
  { $timestamp: { t: 1, i: 2 } },
  { $minKey: 1 },
  { $maxKey: 1 },
];
const PATTERNS = ["^a", "^ab", "^a.", "^ab?", "^a$", "^", "b", "b$", "^a|b", "^[ab]+$"];

export const COLLATIONS = [
  { locale: "en", strength: 1 },
  { locale: "en", strength: 2 },
  { locale: "en", numericOrdering: true },
];

export function path(random) {
  return random.pick(random.chance(0.06) ? POSITIONAL_PATHS : PATHS);
}

/** A path with no position in it. */
export function namedPath(random) {
  return random.pick(PATHS);
}

/** Paths of which none is within another. */
export function separatePaths(random, most, make = path) {
  const kept = [];
  const overlap = (left, right) => `${left}.`.startsWith(`${right}.`) || `${right}.`.startsWith(`${left}.`);
  for (const next of random.list(1, most, () => make(random))) {
    if (!kept.some((other) => overlap(next, other))) kept.push(next);
  }
  return kept;
}

export function number(random) {
  return random.chance(0.75) ? random.integer(0, 3) : random.pick(ODD_NUMBERS);
}

export function string(random) {
  return random.pick(STRINGS);
}

export function date(random) {
  return random.pick(DATES);
}

export function regex(random) {
  return { $regularExpression: { pattern: random.pick(PATTERNS), options: random.pick(["", "", "", "i", "m"]) } };
}

export function scalar(random) {
  const roll = random.fraction();
  if (roll < 0.55) return number(random);
  if (roll < 0.77) return string(random);
  if (roll < 0.89) return null;
  return random.oneOf(
    () => random.chance(0.5),
    () => date(random),
    () => random.pick(RARITIES),
  );
}

/** `arrays` is how often a value is an array. */
export function value(random, depth = 2, arrays = 0.2) {
  const inner = () => value(random, depth - 1, arrays);
  const object = () => random.fields(0, 3, NAMES, inner);
  if (depth <= 0) return scalar(random);
  if (random.chance(arrays)) return random.list(0, 3, random.chance(0.4) ? object : inner);
  return random.chance(0.25) ? object() : scalar(random);
}

/** What a query compares with: mostly a scalar. */
export function operand(random) {
  return random.chance(0.8) ? scalar(random) : value(random, 2, 0.5);
}

export function document(random, _id, arrays = 0.2) {
  return { _id, ...random.fields(1, 4, NAMES, () => value(random, 3, arrays)) };
}
