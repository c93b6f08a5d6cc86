// The values for BSON that no driver writes, but that MongoDB stores and so must survive being decoded and encoded.
// bindings/engine/text.ts does the same for text that is not UTF-8.
import { encodeText, hasRawBytes } from "../../bindings/engine/text.ts";
import { BSONSymbol, DbPointer, type Doc, Double, isDoc, JavaScript, Regex, type Value } from "./values.ts";

/** No name from outside can hold this mark: it has a NUL, and a lone surrogate that stands for no byte. */
const REPEAT_MARK = "\0\udc00";

/** Records whether this thread has decoded raw bytes or a repeated name. Most never do, and skip the search. */
export const irregularText = { wasMet: false };

/** A NaN with a sign or a payload, which a JavaScript number does not reliably keep. */
export class ExactNaN extends Double {
  constructor(readonly bytes: Buffer) {
    super(Number.NaN);
  }
}

/** An array whose stored keys are not "0", "1" and so on. A copy of it is a plain array. */
export class KeyedArray extends Array<Value> {
  storedKeys: readonly string[] = [];

  static override get [Symbol.species](): ArrayConstructor {
    return Array;
  }
}

/** Returns the key under which a document holds a later field with the name of an earlier one. Paths never reach it. */
export function repeatedName(name: string, position: number): string {
  return name + REPEAT_MARK + position;
}

/** Returns the name that a document's key has in BSON. */
export function storedName(key: string): string {
  const end = key.indexOf(REPEAT_MARK);
  return end < 0 ? key : key.slice(0, end);
}

export function isRepeatedName(key: string): boolean {
  return key.includes(REPEAT_MARK);
}

export function deleteRepeats(own: Doc, name: string): void {
  if (!irregularText.wasMet) return;
  for (const key of own.keys()) if (key !== name && storedName(key) === name) own.delete(key);
}

function regularText(text: string): string {
  return hasRawBytes(text) ? encodeText(text).toString() : text;
}

/** Returns the value as a driver would read it: U+FFFD replaces raw bytes, and the last field of a name counts. */
export function regularized(value: Value): Value {
  if (typeof value === "string") return regularText(value);
  if (value instanceof BSONSymbol) return new BSONSymbol(regularText(value.value));
  if (value instanceof Regex) return new Regex(regularText(value.pattern), regularText(value.flags));
  if (value instanceof DbPointer) return new DbPointer(regularText(value.namespace), value.id);
  if (value instanceof JavaScript) {
    return new JavaScript(regularText(value.code), value.scope && (regularized(value.scope) as Doc));
  }
  if (Array.isArray(value)) return value.map(regularized);
  if (!isDoc(value)) return value;
  return new Map(Array.from(value, ([key, field]) => [regularText(storedName(key)), regularized(field)]));
}
