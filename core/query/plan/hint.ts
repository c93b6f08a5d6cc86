// `hint`, and the `min` and `max` that go with it.
import { collate, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { ALL_KEYS, encodeKey, type Key, type KeyRange } from "../../base/keys.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import { isCollatable } from "./bounds.ts";
import type { KeyLayout } from "./index-bounds.ts";
import type { PlannedIndex } from "./plan.ts";

/** Returns 1 or -1 for a `$natural` hint, and 0 for any other. */
export function naturalDirection(hint: Doc | string | undefined): number {
  if (!isDoc(hint) || !hint.has("$natural")) return 0;
  const direction = hint.size === 1 ? [1, -1].find((each) => valuesEqual(each, hint.get("$natural"))) : undefined;
  return direction ?? fail("BadValue", `A $natural hint must be { $natural: 1 } or -1, but got ${formatValue(hint)}`);
}

export function hintedIndex(hint: Doc | string, indexes: readonly PlannedIndex[]): PlannedIndex {
  const matches = indexes.filter(
    ({ definition: { hidden, name, keyPattern } }) => !hidden && valuesEqual(hint, isDoc(hint) ? keyPattern : name),
  );
  if (matches.length > 1) fail("IndexNotFound", `The hint ${formatValue(hint)} matched several indexes: hint by name`);
  return matches[0] ?? fail("BadValue", `hint provided does not correspond to an existing index: ${formatValue(hint)}`);
}

/** Returns the keys from `min` up to, but without, `max`. */
export function rangeBetween(layout: KeyLayout, min: Doc | undefined, max: Doc | undefined): KeyRange {
  if (min && max && !valuesEqual([...min.keys()], [...max.keys()]))
    fail(51176, "min and max must have the same fields");
  const low = min ? keyOfLimit(layout, min) : ALL_KEYS.low;
  const high = max ? keyOfLimit(layout, max) : ALL_KEYS.high;
  if (low >= high) fail(51175, "min must come before max in the order of the hinted index");
  return { low, high };
}

function keyOfLimit({ fields, collator, sameCollation }: KeyLayout, limit: Doc): Key {
  const values = [...limit.values()];
  const paths = fields.map(({ path }) => path);
  if (!valuesEqual([...limit.keys()], paths) || (!sameCollation && values.some(isCollatable))) {
    fail(51174, `The min or max ${formatValue(limit)} does not fit the fields or the collation of the hinted index`);
  }
  return values.map((value, i) => encodeKey(collate(value, collator), fields[i].descending)).join("");
}
