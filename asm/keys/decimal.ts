// Decimal128 values in binary, exactly. Keys and hashes need no more arithmetic than this.

const EXPONENT_BIAS = 6176;
const DIGITS = 34;
/** Past these powers of ten, a decimal is beyond every double. */
const HIGHEST_DOUBLE_POWER = 308;
const LOWEST_DOUBLE_POWER = -325;
const FAR_EXPONENT = 2000;

// One unsigned integer, in 32-bit limbs with the lowest first.
const LIMBS = memory.data(48 * 4);
let limbCount: usize = 0;

function limb(index: usize): u64 {
  return index < limbCount ? load<u32>(LIMBS + index * 4) : 0;
}

function dropLeadingZeros(): void {
  while (limbCount > 0 && limb(limbCount - 1) == 0) limbCount--;
}

function multiplyBy(factor: u64): void {
  let carry: u64 = 0;
  for (let i: usize = 0; i < limbCount; i++) {
    carry += limb(i) * factor;
    store<u32>(LIMBS + i * 4, carry as u32);
    carry >>= 32;
  }
  if (carry != 0) store<u32>(LIMBS + limbCount++ * 4, carry as u32);
}

/** Whether a remainder was left. */
function divideBy(divisor: u64): bool {
  let remainder: u64 = 0;
  for (let i = limbCount; i > 0; i--) {
    remainder = (remainder << 32) | limb(i - 1);
    store<u32>(LIMBS + (i - 1) * 4, (remainder / divisor) as u32);
    remainder %= divisor;
  }
  dropLeadingZeros();
  return remainder != 0;
}

function isBelow(high: u64, low: u64): bool {
  const ownHigh = load<u64>(LIMBS, 8);
  return ownHigh < high || (ownHigh == high && load<u64>(LIMBS) < low);
}

export enum DecimalKind {
  Finite,
  Zero,
  Infinite,
  NotANumber,
}

/** The decimal that was read last. A finite one's magnitude is `mantissa` × 2^`exponent`, and a bit more if inexact. */
@unmanaged
export class Decimal {
  kind: DecimalKind;
  isNegative: bool;
  /** Its top bit is set. */
  mantissa: u64;
  exponent: i32;
  isInexact: bool;
  /** The coefficient scaled to 34 digits, and its biased power of ten: one form for all members of a cohort. */
  digitsHigh: u64;
  digitsLow: u64;
  scale: i32;
}

const decimal = changetype<Decimal>(memory.data(offsetof<Decimal>(), 8));

export function readDecimal(value: usize): Decimal {
  const high = load<u64>(value, 8);
  const combination = (high >> 58) & 0x1f;
  decimal.isNegative = high >> 63 != 0;
  store<u64>(LIMBS, load<u64>(value));
  store<u64>(LIMBS, high & 0x1ffffffffffff, 8);
  limbCount = 4;
  dropLeadingZeros();
  if (combination == 0x1f) decimal.kind = DecimalKind.NotANumber;
  else if (combination == 0x1e) decimal.kind = DecimalKind.Infinite;
  // IEEE 754 reads a coefficient of 10^34 or more as zero.
  else if (combination >= 0x18 || limbCount == 0 || !isBelow(0x1ed09bead87c0, 0x378d8e6400000000)) {
    decimal.kind = DecimalKind.Zero;
  } else readFinite((((high >> 49) & 0x3fff) as i32) - EXPONENT_BIAS);
  return decimal;
}

function readFinite(storedPower: i32): void {
  let power = storedPower;
  // Up to 10^33.
  for (; isBelow(0x314dc6448d93, 0x38c15b0a00000000); power--) multiplyBy(10);
  decimal.kind = DecimalKind.Finite;
  decimal.digitsHigh = load<u64>(LIMBS, 8);
  decimal.digitsLow = load<u64>(LIMBS);
  decimal.scale = power + EXPONENT_BIAS + DIGITS;
  const leadingPower = power + DIGITS - 1;
  if (leadingPower >= LOWEST_DOUBLE_POWER && leadingPower <= HIGHEST_DOUBLE_POWER) {
    convertToBinary(power);
    return;
  }
  decimal.mantissa = (1 as u64) << 63;
  decimal.exponent = leadingPower > 0 ? FAR_EXPONENT : -FAR_EXPONENT;
  decimal.isInexact = true;
}

function convertToBinary(power: i32): void {
  let exponent = power;
  let isInexact = false;
  for (let i = 0; i < power; i++) multiplyBy(5);
  for (let i = 0; i > power; i--) {
    // An early inexact division would lose bits, so make room for all of them first.
    if (i == 0) for (let bits = power * 7; bits < 0; bits += 48, exponent -= 16) multiplyBy(1 << 16);
    if (divideBy(5)) isInexact = true;
  }
  const shift = clz(limb(limbCount - 1) as u32) as i32;
  multiplyBy((1 as u64) << (shift as u64));
  for (let i: usize = 0; i < limbCount - 2; i++) {
    if (limb(i) != 0) isInexact = true;
  }
  decimal.mantissa = (limb(limbCount - 1) << 32) | limb(limbCount - 2);
  decimal.exponent = exponent - shift + ((limbCount as i32) - 2) * 32;
  decimal.isInexact = isInexact;
}

/** Rounds half to even, and saturates. NaN is zero. */
export function decimalToInt64(value: usize): i64 {
  const read = readDecimal(value);
  if (read.kind == DecimalKind.Zero || read.kind == DecimalKind.NotANumber) return 0;
  const limit = read.isNegative ? i64.MIN_VALUE : i64.MAX_VALUE;
  if (read.kind == DecimalKind.Infinite || read.exponent >= 0) return limit;
  if (read.exponent < -64) return 0;
  const halves = read.mantissa >> ((-read.exponent - 1) as u64);
  const isPastHalf = read.isInexact || halves << ((-read.exponent - 1) as u64) != read.mantissa;
  const whole = halves >> 1;
  const rounded = whole + (halves & 1 && (isPastHalf || whole & 1) ? 1 : 0);
  if (rounded >> 63 != 0) return limit;
  return read.isNegative ? -(rounded as i64) : (rounded as i64);
}
