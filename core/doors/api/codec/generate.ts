// Generates a decoder for one shape of document: its field names, in order. V8 then builds each object with a known
// hidden class, and never makes or hashes a name.
//
// Names stay data. They are compared as numbers, and enter the source only as string literals in which every
// character is a \u escape, so that no name can end its literal. (Computed keys would cost four times as much.)
import { FieldCursor, valueSize } from "../../../base/decode.ts";
import { BsonType } from "../../../base/values.ts";

/** Remembers which shape was last found at one place in the documents. */
export interface ShapeHint {
  slot: number;
}

/** Returns undefined if the document at `start` has another shape. */
export type ShapeDecoder = (bytes: Buffer, view: DataView, start: number) => object | undefined;
export type TextReader = (bytes: Buffer, start: number, end: number) => string;

export interface Readers {
  readText: TextReader;
  readDate(view: DataView, at: number): Date;
  readValue(bytes: Buffer, view: DataView, type: number, at: number, hint: ShapeHint): unknown;
}

const MAX_FIELDS = 128;
const MAX_NAME_BYTES = 2048;
const SHORT_TEXT_BYTES = 24;

const INT32 = "v.getInt32(@, true)";
/** Expressions for the size and the value at position `@`, for the types that are worth predicting. */
const PREDICTED: Record<number, { size: string; value?: string }> = {
  [BsonType.int]: { size: "4", value: INT32 },
  [BsonType.double]: { size: "8", value: "v.getFloat64(@, true)" },
  [BsonType.date]: { size: "8", value: "readDate(v, @)" },
  [BsonType.bool]: { size: "1", value: "b[@] !== 0" },
  [BsonType.string]: { size: `4 + ${INT32}`, value: `readText(b, @ + 4, @ + 3 + ${INT32})` },
  [BsonType.object]: { size: INT32 },
  [BsonType.array]: { size: INT32 },
  [BsonType.objectId]: { size: "12" },
};

/**
 * Returns undefined for a shape that is not worth a decoder. Throws an EvalError where code generation is forbidden.
 */
export function generateDecoder(bytes: Buffer, start: number, readers: Readers): ShapeDecoder | undefined {
  const constants: string[] = [];
  const checks: string[] = [];
  const fields: string[] = [];
  let nameBytes = 0;
  for (const field = new FieldCursor(bytes, start); field.next(); ) {
    nameBytes += field.valueAt - 1 - field.start;
    const name = field.name();
    const i = fields.length;
    if (isSpecialName(name) || i === MAX_FIELDS || nameBytes > MAX_NAME_BYTES) return undefined;
    constants.push(`const s${i} = { slot: 0 };`);
    checks.push(checkSource(i, field.type, bytes.subarray(field.start + 1, field.valueAt)));
    fields.push(`${stringLiteral(name)}: ${valueSource(i, field.type)}`);
  }
  // The whole shape is checked before any value is decoded, or misses at each level of nesting would multiply.
  const source = `"use strict";
    const { valueSize, readText, readDate, readValue } = readers;
    ${constants.join("\n")}
    return function decodeShape(b, v, start) {
      const end = start + v.getInt32(start, true);
      let p = start + 4;
      ${checks.join("\n")}
      return b[p] === 0 ? { ${fields.join(",\n")} } : undefined;
    };`;
  return new Function("readers", source)({ ...readers, valueSize });
}

/** `$ref` may make the document a DBRef, and `__proto__` in a literal would set the prototype. */
export function isSpecialName(name: string): boolean {
  return name === "$ref" || name === "__proto__";
}

function stringLiteral(text: string): string {
  const escapes = text.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  return `"${escapes.join("")}"`;
}

/** Compares four bytes at a time, since the time that V8 takes to optimize a decoder grows with its comparisons. */
function differencesFrom(name: Buffer): string[] {
  if (name.length < 4) return Array.from(name, (byte, offset) => `b[p + ${offset + 1}] !== ${byte}`);
  return Array.from({ length: Math.ceil(name.length / 4) }, (_, word) => {
    const offset = Math.min(4 * word, name.length - 4);
    return `v.getInt32(p + ${offset + 1}, true) !== ${name.readInt32LE(offset)}`;
  });
}

function checkSource(i: number, type: number, name: Buffer): string {
  const anySize = `valueSize(b, t${i}, a${i})`;
  const size = PREDICTED[type]?.size.replaceAll("@", `a${i}`);
  return `const t${i} = b[p], a${i} = p + ${name.length + 1};
    if (a${i} >= end || ${differencesFrom(name).join(" || ")}) return undefined;
    p = a${i} + (${size ? `t${i} === ${type} ? ${size} : ${anySize}` : anySize});`;
}

function valueSource(i: number, type: number): string {
  const anyValue = `readValue(b, v, t${i}, a${i}, s${i})`;
  const value = PREDICTED[type]?.value?.replaceAll("@", `a${i}`);
  return value ? `t${i} === ${type} ? ${value} : ${anyValue}` : anyValue;
}

/**
 * Returns a reader that makes a short ASCII string in one `String.fromCharCode`, several times quicker than a native
 * call.
 */
export function generateTextReader(otherwise: TextReader): TextReader {
  const cases = Array.from({ length: SHORT_TEXT_BYTES }, (_, last) => {
    const units = Array.from({ length: last + 1 }, (_, i) => `c${i}`);
    return `case ${last + 1}: {
      const ${units.map((unit, i) => `${unit} = b[p + ${i}]`).join(", ")};
      if ((${units.join(" | ")}) < 128) return String.fromCharCode(${units.join(", ")});
      break;
    }`;
  });
  const source = `"use strict";
    return function readShortText(b, p, end) {
      switch (end - p) { ${cases.join("\n")} }
      return otherwise(b, p, end);
    };`;
  return new Function("otherwise", source)(otherwise);
}
