// Vectors, as arrays or as binData of subtype 9: a byte for the element type, a count of padding bits, the elements.
import { asBuffer } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import {
  Binary,
  Decimal128,
  double,
  isDoc,
  isNullish,
  isNumeric,
  isTruthy,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { exactInteger } from "../numbers/rounding.ts";
import { checkBuiltSize, ELEMENT_BYTES } from "./limits.ts";
import { type Result, readNamed, wrongOperand } from "./operands.ts";
import { compileAll, evaluateAll, listShape, type Operator, type OperatorTable, type Parse } from "./operator.ts";
import type { OperatorCall } from "./tree.ts";

const INT8 = 0x03;
const FLOAT32 = 0x27;
const PACKED_BIT = 0x10;

export function vectorToArray(vector: Binary, littleEndian = true): Value[] {
  if (vector.sub_type !== Binary.SUBTYPE_VECTOR) fail("ConversionFailure", "Only binData of subtype 9 is a vector");
  const bytes = asBuffer(vector.value());
  if (bytes.length === 0) return [];
  const [type, padding] = bytes;
  const data = bytes.subarray(2);
  checkBuiltSize(data.length * (type === PACKED_BIT ? 8 : type === INT8 ? 1 : 1 / 4) * ELEMENT_BYTES, "A vector");
  if (type === PACKED_BIT && padding < 8) {
    return Array.from({ length: data.length * 8 - padding }, (_, bit) => (data[bit >> 3] & (0x80 >> (bit & 7))) !== 0);
  }
  if (type === INT8 && padding === 0) return Array.from(data, (_, at) => data.readInt8(at));
  if (type !== FLOAT32 || padding !== 0 || data.length % 4 !== 0) fail(10506600, "The binData vector is malformed");
  const read = (at: number): number => (littleEndian ? data.readFloatLE(at) : data.readFloatBE(at));
  return Array.from({ length: data.length / 4 }, (_, index) => double(read(index * 4)));
}

function packBits(bits: Value[]): Buffer {
  const bytes = Buffer.alloc(2 + Math.ceil(bits.length / 8));
  bytes.set([PACKED_BIT, -bits.length & 7]);
  for (const [bit, item] of bits.entries()) if (isTruthy(item)) bytes[2 + (bit >> 3)] |= 0x80 >> (bit & 7);
  return bytes;
}

function packNumbers(items: Value[], littleEndian: boolean): Buffer {
  const numbers = items.map((item) =>
    isNumeric(item) ? toNumber(item) : wrongOperand("ConversionFailure", "A vector's element", "a number", item),
  );
  if (items.every((item) => exactInteger(item) !== undefined)) {
    if (numbers.some((number) => number < -128 || number > 127))
      fail("ConversionFailure", "A vector's integers must fit 8 bits");
    return Buffer.from([INT8, 0].concat(numbers));
  }
  const floats = Buffer.from(Float32Array.from(numbers).buffer);
  return Buffer.concat([Buffer.from([FLOAT32, 0]), littleEndian ? floats : floats.swap32()]);
}

export function arrayToVector(items: Value[], littleEndian: boolean): Binary {
  if (items.some((item) => item instanceof Decimal128)) fail("ConversionFailure", "A vector cannot hold decimals");
  const isBit = (item: Value): boolean => typeof item === "boolean" || [0n, 1n].includes(exactInteger(item) ?? -1n);
  return new Binary(items.every(isBit) ? packBits(items) : packNumbers(items, littleEndian), Binary.SUBTYPE_VECTOR);
}

function readVector(value: Result, name: string): number[] {
  const items = value instanceof Binary && value.sub_type === Binary.SUBTYPE_VECTOR ? vectorToArray(value) : value;
  if (!Array.isArray(items)) wrongOperand(10413200, `Each argument of ${name}`, "an array or a binData vector", value);
  return items.map((item) => {
    if (typeof item === "boolean") return Number(item);
    return isNumeric(item) ? toNumber(item) : wrongOperand(10413203, `Each element given to ${name}`, "a number", item);
  });
}

function dotProduct(left: number[], right: number[]): number {
  return left.reduce((total, item, index) => total + item * right[index], 0);
}

function cosine(left: number[], right: number[]): number {
  const lengths = Math.sqrt(dotProduct(left, left)) * Math.sqrt(dotProduct(right, right));
  return lengths === 0 ? 0 : dotProduct(left, right) / lengths;
}

function distance(left: number[], right: number[]): number {
  const difference = left.map((item, index) => item - right[index]);
  return Math.sqrt(dotProduct(difference, difference));
}

function parseSimilarity(operand: Value, operator: string, parse: Parse): OperatorCall {
  const { vectors, score = false } = isDoc(operand)
    ? readNamed(operand, operator, { required: ["vectors"], optional: ["score"], code: 40415 })
    : { vectors: operand };
  if (typeof score !== "boolean") wrongOperand("TypeMismatch", `${operator}'s score`, "a bool", score);
  return { ...listShape(2, 2)(vectors, operator, parse), options: new Map([["score", score]]) };
}

function similarity(
  measure: (left: number[], right: number[]) => number,
  toScore: (measured: number) => number,
): Operator {
  return {
    parse: parseSimilarity,
    format: (vectors, { options }) => new Map(options).set("vectors", vectors),
    compile({ operator, args, options }, compiler) {
      const inputs = compileAll(args, compiler);
      const score = options?.get("score");
      return (doc) => {
        const values = evaluateAll(inputs, doc);
        if (values.some(isNullish)) return null;
        const [left, right] = values.map((value) => readVector(value, operator));
        if (left.length !== right.length) fail(10413202, `The arguments of ${operator} must be the same size`);
        const measured = measure(left, right);
        return double(score ? toScore(measured) : measured);
      };
    },
  };
}

export const VECTOR_OPERATORS: OperatorTable = {
  $similarityCosine: similarity(cosine, (measured) => (1 + measured) / 2),
  $similarityDotProduct: similarity(dotProduct, (measured) => (1 + measured) / 2),
  $similarityEuclidean: similarity(distance, (measured) => 1 / (1 + measured)),
};
