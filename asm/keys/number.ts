// Keys of numbers, ordered by exact value across int32, int64, double and Decimal128.
//
//   u8   the tag: NaN, negative, zero or positive. NaN and zero end here.
//   u64  the bits of the largest double that does not exceed the magnitude
//   u8   1 if the magnitude exceeds that double. From 2^53 to 2^64, where doubles skip integers, this is a u16 instead:
//        twice the integers skipped, plus 1 if a fraction follows.
//   ...  after such a 1, which only a decimal has: its scale as a u16, and its 34 digits as a u128
//
// All are big-endian, and inverted in a negative number.
import { Bytes } from "../base/bytes";
import { invertBytes } from "../base/memory";
import { Decimal, DecimalKind, readDecimal } from "./decimal";

const NUMBER_TAG: u8 = 4 << 3;
const NAN_TAG = NUMBER_TAG;
const NEGATIVE_TAG = NUMBER_TAG + 1;
const ZERO_TAG = NUMBER_TAG + 2;
const POSITIVE_TAG = NUMBER_TAG + 3;

const DECIMAL_TAIL_BYTES: usize = 18;
const BITS_OF_2_53: u64 = 0x4340000000000000;
const BITS_OF_2_64: u64 = 0x43f0000000000000;
const BITS_OF_INFINITY: u64 = 0x7ff0000000000000;

function isWide(bits: u64): bool {
  return bits - BITS_OF_2_53 < BITS_OF_2_64 - BITS_OF_2_53;
}

function appendMagnitude(out: Bytes, isNegative: bool, bits: u64, excess: u16): void {
  const at = out.reserve(11);
  const flip: u64 = isNegative ? u64.MAX_VALUE : 0;
  store<u8>(at, isNegative ? NEGATIVE_TAG : POSITIVE_TAG);
  store<u64>(at, bswap<u64>(bits) ^ flip, 1);
  store<u16>(at, (isWide(bits) ? bswap<u16>(excess) : excess) ^ (flip as u16), 9);
  out.length += isWide(bits) ? 11 : 10;
}

export function appendDouble(out: Bytes, value: f64): void {
  if (abs(value) > 0) appendMagnitude(out, value < 0, reinterpret<u64>(abs(value)), 0);
  else out.push<u8>(value == 0 ? ZERO_TAG : NAN_TAG);
}

export function appendInt64(out: Bytes, value: i64): void {
  const magnitude = (value < 0 ? -value : value) as u64;
  if (magnitude >> 53 == 0) {
    appendDouble(out, value as f64);
    return;
  }
  const skipped = magnitude & (((1 as u64) << (11 - clz(magnitude))) - 1);
  appendMagnitude(out, value < 0, reinterpret<u64>((magnitude - skipped) as f64), (skipped << 1) as u16);
}

export function appendDecimal(out: Bytes, value: usize): void {
  const decimal = readDecimal(value);
  if (decimal.kind == DecimalKind.Finite) appendFiniteDecimal(out, decimal);
  else if (decimal.kind == DecimalKind.Infinite) appendMagnitude(out, decimal.isNegative, BITS_OF_INFINITY, 0);
  else out.push<u8>(decimal.kind == DecimalKind.Zero ? ZERO_TAG : NAN_TAG);
}

function lowBits(value: u64, count: i32): u64 {
  return count >= 64 ? value : value & (((1 as u64) << (count as u64)) - 1);
}

function appendFiniteDecimal(out: Bytes, decimal: Decimal): void {
  const mantissa = decimal.mantissa;
  const biasedExponent = decimal.exponent + 63 + 1023;
  const droppedBits = biasedExponent > 0 ? 11 : 12 - biasedExponent;
  const kept: u64 = droppedBits < 64 ? mantissa >> (droppedBits as u64) : 0;
  // The mantissa's top bit adds the last one to a normal double's exponent.
  const bits = min((((max(biasedExponent, 1) - 1) as u64) << 52) + kept, BITS_OF_INFINITY - 1);
  const fractionBits = isWide(bits) ? -decimal.exponent : droppedBits;
  const continues = decimal.isInexact || biasedExponent > 2046 || lowBits(mantissa, fractionBits) != 0;
  const skipped: u64 = isWide(bits) ? lowBits(mantissa, 11) >> (fractionBits as u64) : 0;
  appendMagnitude(out, decimal.isNegative, bits, ((skipped << 1) as u16) | (continues as u16));
  if (!continues) return;
  const at = out.extend(DECIMAL_TAIL_BYTES);
  store<u16>(at, bswap<u16>(decimal.scale as u16));
  store<u64>(at, bswap<u64>(decimal.digitsHigh), 2);
  store<u64>(at, bswap<u64>(decimal.digitsLow), 10);
  if (decimal.isNegative) invertBytes(at, at + DECIMAL_TAIL_BYTES);
}

/** `flip` is 0xff for a descending key. */
export function numberKeyLength(key: usize, flip: u8): usize {
  const tag: u8 = load<u8>(key) ^ flip;
  if (tag != NEGATIVE_TAG && tag != POSITIVE_TAG) return 1;
  const mask = (tag == NEGATIVE_TAG ? ~flip : flip) as i8 as u64;
  const length: usize = isWide(bswap<u64>(load<u64>(key, 1)) ^ mask) ? 11 : 10;
  return (load<u8>(key + length - 1) ^ (mask as u8)) & 1 ? length + DECIMAL_TAIL_BYTES : length;
}

function hasMagnitude(key: usize): bool {
  return load<u8>(key) == NEGATIVE_TAG || load<u8>(key) == POSITIVE_TAG;
}

function magnitudeBits(key: usize): u64 {
  const bits = bswap<u64>(load<u64>(key, 1));
  return load<u8>(key) == NEGATIVE_TAG ? ~bits : bits;
}

/** The double that a key holds, which is all of the value if that was a double or an integer below 2^53. */
export function doubleOfKey(key: usize): f64 {
  if (!hasMagnitude(key)) return load<u8>(key) == ZERO_TAG ? 0 : f64.NaN;
  const magnitude = reinterpret<f64>(magnitudeBits(key));
  return load<u8>(key) == NEGATIVE_TAG ? -magnitude : magnitude;
}
