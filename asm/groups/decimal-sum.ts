// An exact sum of decimals that have few digits, as amounts of money do. Any other decimal is the host's.
import { Bytes } from "../base/bytes";

/** The sum counts in units of this many places. */
const PLACES: u32 = 9;
/** The biased exponent of a decimal that has no places. */
const EXPONENT_BIAS: u32 = 6176;
const EXPONENT_SHIFT: u64 = 49;
const SIGN_BIT: u64 = 1 << 63;
const POWERS = memory.data<u32>([1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000, 1000000000]);

function placesOf(decimal: usize): u32 {
  return EXPONENT_BIAS - (((load<u64>(decimal, 8) & ~SIGN_BIT) >> EXPONENT_SHIFT) as u32);
}

/** Returns how many units the last digit of a decimal with that many places is. */
function unitsPerDigit(places: u32): u64 {
  return load<u32>(POWERS + (PLACES - places) * 4) as u64;
}

/** Returns whether the decimal is a whole number of units that fits 63 bits. A NaN or an infinity has too many places. */
export function isSmallDecimal(decimal: usize): bool {
  const hasShortCoefficient = load<u64>(decimal, 8) << (64 - EXPONENT_SHIFT) == 0;
  const places = placesOf(decimal);
  return hasShortCoefficient && places <= PLACES && load<u64>(decimal) < SIGN_BIT / unitsPerDigit(places);
}

@unmanaged
export class DecimalSum {
  /** The units, as a signed number of 128 bits. No count of rows can make that longer than a decimal's 34 digits. */
  private low: u64;
  private high: i64;
  /** The sum has as many places as the addend with the most. */
  private places: u32;

  /** The decimal must be small. */
  add(decimal: usize): void {
    const magnitude = (load<u64>(decimal) * unitsPerDigit(placesOf(decimal))) as i64;
    const units = load<i64>(decimal, 8) < 0 ? -magnitude : magnitude;
    const low = this.low + (units as u64);
    this.high += (units >> 63) + ((low < this.low) as i64);
    this.low = low;
    this.places = max(this.places, placesOf(decimal));
  }

  /** Writes the sum as a decimal. */
  append(out: Bytes): void {
    const isNegative = this.high < 0;
    const digits = out.extend(16);
    store<u64>(digits, isNegative ? -this.low : this.low);
    store<u64>(digits, isNegative ? ~this.high + ((this.low == 0) as i64) : this.high, 8);
    divide(digits, unitsPerDigit(this.places));
    const exponent = ((EXPONENT_BIAS - this.places) as u64) << EXPONENT_SHIFT;
    store<u64>(digits, load<u64>(digits, 8) | exponent | (isNegative ? SIGN_BIT : 0), 8);
  }
}

/** Divides a number of 128 bits in place, by one of at most 32. */
function divide(number: usize, divisor: u64): void {
  let rest: u64 = 0;
  for (let at = number + 16; at > number; at -= 4) {
    const part = (rest << 32) | (load<u32>(at - 4) as u64);
    store<u32>(at - 4, (part / divisor) as u32);
    rest = part % divisor;
  }
}
