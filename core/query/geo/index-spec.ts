// The rules for the key patterns and options of `2d` and `2dsphere` indexes.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, double, type Numeric, toNumber } from "../../base/values.ts";
import { MAX_LEVEL } from "./grid.ts";

export const SPHERE_VERSION = "2dsphereIndexVersion";
const LATEST_SPHERE_VERSION = 4;
const DEFAULT_BITS = 26;
const MAX_S2_LEVEL = 30;
/** MongoDB's defaults, for a level that is not given. */
const LEVELS = { coarsestIndexedLevel: 0, finestIndexedLevel: 16 } as const;

export function completePlaneSpec(spec: Doc, given: Doc): void {
  const pattern = spec.get("key") as Doc;
  const values = [...pattern.values()];
  if (values.indexOf("2d") !== values.lastIndexOf("2d")) fail(16800, "An index can have only one 2d field");
  if (values[0] !== "2d") fail(16801, `The 2d field must be the first of its index: ${formatValue(pattern)}`);
  if (spec.has("collation")) {
    fail("CannotCreateIndex", "A 2d index cannot have a collation: create it with { locale: 'simple' }");
  }
  const { bits, min, max } = planeOptions(given);
  checkPlane(bits, min, max);
  for (const [name, value] of Object.entries({ bits, min: double(min), max: double(max) })) {
    if (given.has(name)) spec.set(name, value);
  }
}

export function planeOptions(spec: Doc): { bits: number; min: number; max: number } {
  const bits = Math.trunc(numberIn(spec, "bits", DEFAULT_BITS));
  return { bits, min: numberIn(spec, "min", -180), max: numberIn(spec, "max", 180) };
}

export function completeSphereSpec(spec: Doc, given: Doc): void {
  spec.set(SPHERE_VERSION, checkVersion(numberIn(given, SPHERE_VERSION, LATEST_SPHERE_VERSION)));
  const levels = Object.entries(LEVELS).map(
    ([name, level]) => [name, Math.trunc(numberIn(given, name, level))] as const,
  );
  checkLevels(levels[0][1], levels[1][1]);
  for (const [name, level] of levels) if (given.has(name)) spec.set(name, level);
}

/** The options' types have been checked. */
function numberIn(spec: Doc, name: string, fallback: number): number {
  return spec.has(name) ? toNumber(spec.get(name) as Numeric) : fallback;
}

function checkPlane(bits: number, min: number, max: number): void {
  if (!(bits >= 1 && bits <= MAX_LEVEL)) {
    fail("InvalidOptions", `The 'bits' of a 2d index must be from 1 to ${MAX_LEVEL}, but got ${bits}`);
  }
  if (!(max > min && Number.isFinite(max - min) && Number.isFinite(2 ** MAX_LEVEL / (max - min)))) {
    fail("InvalidOptions", `A 2d index needs a finite 'min' below its 'max', but got ${min} and ${max}`);
  }
}

function checkVersion(version: number): number {
  if (!Number.isInteger(version)) fail("BadValue", `${SPHERE_VERSION} must be an integer, but got ${version}`);
  if (version >= 1 && version <= LATEST_SPHERE_VERSION) return version;
  return fail("CannotCreateIndex", `${SPHERE_VERSION} must be from 1 to ${LATEST_SPHERE_VERSION}, but got ${version}`);
}

function checkLevels(coarsest: number, finest: number): void {
  if (!(coarsest >= 0)) fail(16747, "coarsestIndexedLevel must be at least 0");
  if (!(finest <= MAX_S2_LEVEL)) fail(16748, `finestIndexedLevel must be at most ${MAX_S2_LEVEL}`);
  if (finest < coarsest) fail(16749, "finestIndexedLevel must be at least coarsestIndexedLevel");
}
