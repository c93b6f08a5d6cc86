// Random BSON values, dense in the corners where orders and matchers go wrong.
import fc from "fast-check";
import {
  Binary,
  BSONSymbol,
  DateTime,
  DbPointer,
  Decimal128,
  double,
  JavaScript,
  MAX_KEY,
  MIN_KEY,
  ObjectId,
  Regex,
  Timestamp,
  UNDEFINED,
  type Value,
} from "../../../core/base/values.ts";

const EDGE_DECIMALS = ["NaN", "Infinity", "-Infinity", "-0", "0E+10", "0.1", "1.0", "0.5", "1E+6144", "1E-6176"].concat(
  ["9007199254740993", "9007199254740992.5", "9223372036854775807", "9223372036854775808", "18446744073709551616"],
  ["1.797693134862315708145274237317043E+308", "1.8E+308", "4.940656458412465441765687928682213E-324", "5E-324"],
);
const EDGE_DOUBLES = [0.1, 0.5, -0, NaN, Infinity, -Infinity, 2 ** 53, 2 ** 63, -(2 ** 63), 2 ** 64, 5e-324];
const nearPower = fc
  .tuple(fc.constantFrom(2n ** 53n, 2n ** 62n, -(2n ** 60n)), fc.bigInt(-3n, 3n))
  .map(([power, offset]) => power + offset);

export const numbers = fc.oneof(
  fc.integer({ min: -3, max: 3 }),
  fc.integer({ min: -3, max: 3 }).map(double),
  fc.constantFrom(...EDGE_DOUBLES, Number.MAX_VALUE),
  fc.double(),
  fc.bigInt(-3n, 3n),
  fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  nearPower,
  fc.tuple(nearPower, fc.constantFrom("", ".0", ".5")).map(([whole, rest]) => new Decimal128(`${whole}${rest}`)),
  fc.constantFrom(...EDGE_DECIMALS).map((text) => new Decimal128(text)),
  fc.double({ noNaN: true, noDefaultInfinity: true }).map((value) => new Decimal128(value.toExponential(33))),
);

export const strings = fc.string({
  unit: fc.constantFrom("a", "b", "\0", "\x01", "é", "😀", "a".repeat(15)),
  maxLength: 3,
});
const objectIds = fc.constantFrom("00", "7f", "ff").map((byte) => new ObjectId(byte.repeat(12)));

export const scalars: fc.Arbitrary<Value> = fc.oneof(
  { weight: 5, arbitrary: numbers },
  { weight: 3, arbitrary: strings },
  fc.constantFrom<Value>(null, true, false, MIN_KEY, MAX_KEY, UNDEFINED),
  fc.integer({ min: -2, max: 2 }).map((ms) => new DateTime(ms)),
  fc.oneof(
    objectIds,
    strings.map((text) => new BSONSymbol(text)),
    strings.map((text) => new JavaScript(text)),
    strings.map((text) => new JavaScript(text, new Map([["a", text.length]]))),
    fc.tuple(fc.uint8Array({ maxLength: 2 }), fc.constantFrom(0, 128)).map(([bytes, type]) => new Binary(bytes, type)),
    fc.tuple(fc.nat(2), fc.nat(2)).map(([t, i]) => new Timestamp({ t, i })),
    fc.tuple(fc.constantFrom("a", "ab"), fc.constantFrom("", "i")).map(([text, flags]) => new Regex(text, flags)),
    fc.tuple(fc.constantFrom("a.b", "z", "a.c"), objectIds).map(([ns, id]) => new DbPointer(ns, id)),
  ),
);

export function documentsOf(value: fc.Arbitrary<Value>) {
  return fc.array(fc.tuple(fc.constantFrom("a", "b", "0"), value), { maxLength: 3 }).map((fields) => new Map(fields));
}

export function nested(leaf: fc.Arbitrary<Value>, depth: number): fc.Arbitrary<Value> {
  if (depth === 0) return leaf;
  const inner = nested(leaf, depth - 1);
  return fc.oneof({ weight: 2, arbitrary: leaf }, fc.array(inner, { maxLength: 3 }), documentsOf(inner));
}
