// The rules for the key patterns and options of `2d` and `2dsphere` indexes.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, double, type Numeric, toNumber } from "../../base/values.ts";
import { MAX_LEVEL, PLANE_DEFAULTS } from "./grid.ts";

export const SPHERE_VERSION = "2dsphereIndexVersion";
const LATEST_SPHERE_VERSION = 4;
const MAX_S2_LEVEL = 30;
/** MongoDB's defaults, for a level that is not given. */
const LEVELS = { coarsestIndexedLevel: 0, finestIndexedLevel: 16 } as const;

export function checkPlanePattern(pattern: Doc): void {
  const values = [...pattern.values()];
  if (values.indexOf("2d") !== values.lastIndexOf("2d")) fail(16800, "An index can have only one 2d field");
  if (values[0] !== "2d") fail(16801, `The 2d field must be the first of its index: ${formatValue(pattern)}`);
}

/** Checks the geospatial options of `given`, which are known to be numbers, and stores those of this kind of index. */
export function keepGeoOptions(kind: string, given: Doc, spec: Doc): void {
  const numberOf = (name: string, fallback: number): number =>
    given.has(name) ? toNumber(given.get(name) as Numeric) : fallback;
  if (kind === "2d") {
    if (spec.has("collation")) {
      fail("CannotCreateIndex", "A 2d index cannot have a collation: create it with { locale: 'simple' }");
    }
    const bits = Math.trunc(numberOf("bits", PLANE_DEFAULTS.bits));
    const [min, max] = [numberOf("min", PLANE_DEFAULTS.min), numberOf("max", PLANE_DEFAULTS.max)];
    checkPlane(bits, min, max);
    for (const [name, value] of Object.entries({ bits, min: double(min), max: double(max) })) {
      if (given.has(name)) spec.set(name, value);
    }
  } else if (kind === "2dsphere") {
    spec.set(SPHERE_VERSION, checkVersion(numberOf(SPHERE_VERSION, LATEST_SPHERE_VERSION)));
    const levels = Object.entries(LEVELS).map(([name, level]) => [name, Math.trunc(numberOf(name, level))] as const);
    checkLevels(levels[0][1], levels[1][1]);
    for (const [name, level] of levels) if (given.has(name)) spec.set(name, level);
  }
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
