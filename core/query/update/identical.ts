import { compareValues } from "../../base/compare.ts";
import { ExactNaN, KeyedArray } from "../../base/irregular.ts";
import { Decimal128, type Doc, isDoc, JavaScript, typeOf, type Value } from "../../base/values.ts";

/** Returns true if two values have the same BSON. Unlike equality, it tells 1 from 1.0, and 0.0 from -0.0. */
export function identical(left: Value | undefined, right: Value | undefined): boolean {
  if (Object.is(left, right)) return true;
  if (typeof left !== "object" || typeof right !== "object" || typeOf(left) !== typeOf(right)) return false;
  if (isDoc(left)) return identicalDocs(left, right as Doc);
  if (Array.isArray(left)) {
    const others = right as Value[];
    if (!identical(storedKeysOf(left), storedKeysOf(others))) return false;
    return left.length === others.length && left.every((item, i) => identical(item, others[i]));
  }
  if (left instanceof Decimal128 || left instanceof ExactNaN) {
    return right instanceof left.constructor && Buffer.compare(left.bytes, (right as typeof left).bytes) === 0;
  }
  if (left instanceof JavaScript && !identical(left.scope, (right as JavaScript).scope)) return false;
  return compareValues(left, right) === 0;
}

function storedKeysOf(array: Value[]): Value {
  return array instanceof KeyedArray ? [...array.storedKeys] : null;
}

function identicalDocs(left: Doc, right: Doc): boolean {
  if (left.size !== right.size) return false;
  const rightNames = right.keys();
  for (const [name, value] of left) {
    if (name !== rightNames.next().value || !identical(value, right.get(name))) return false;
  }
  return true;
}
