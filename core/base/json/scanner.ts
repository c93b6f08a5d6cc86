// The tokens of JSON, read from UTF-8 bytes and written as BSON with no JavaScript value in between.
import { EMPTY_BATCH } from "../batch.ts";
import type { BsonWriter } from "../encode.ts";
import { BsonType, isInt32 } from "../values.ts";

export const Byte = {
  tab: 9,
  newline: 10,
  return: 13,
  space: 32,
  quote: 34,
  dollar: 36,
  apostrophe: 39,
  openParenthesis: 40,
  closeParenthesis: 41,
  star: 42,
  plus: 43,
  comma: 44,
  minus: 45,
  point: 46,
  slash: 47,
  zero: 48,
  nine: 57,
  colon: 58,
  openArray: 91,
  backslash: 92,
  closeArray: 93,
  backtick: 96,
  e: 101,
  openObject: 123,
  closeObject: 125,
} as const;

/** Text that is not JSON, or a wrapper that stands for no value. */
export class JsonError extends Error {}

/** `peek` returns this when the bytes have run out. */
export const END_OF_TEXT = -1;
/** The scanner throws this when the bytes end inside a value. */
export const CUT_SHORT = new JsonError("the text ends in the middle of a document");

const LOWER_CASE_BIT = 0x20;
/** A double holds this many digits exactly, so dividing them by a power of ten rounds correctly. */
const EXACT_DIGITS = 15;
const POWERS_OF_TEN = Array.from({ length: EXACT_DIGITS + 1 }, (_, exponent) => Number(`1e${exponent}`));
const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?$/i;
const WORD_CHARACTER = /[\w$.-]/;

export class JsonScanner {
  bytes: Buffer = EMPTY_BATCH.bytes;
  at = 0;
  line = 1;

  /** A scanner that `isStrict` takes only the JSON of RFC 8259. */
  constructor(
    protected readonly writer: BsonWriter,
    protected readonly isStrict: boolean,
  ) {}

  /** Skips blanks and comments, and returns the byte after them. */
  peek(): number {
    const { bytes } = this;
    for (; this.at < bytes.length; this.at++) {
      const byte = bytes[this.at];
      if (byte > Byte.space) {
        if (byte !== Byte.slash || this.isStrict) return byte;
        if (!this.passComment()) return this.at + 1 < bytes.length && !this.isComment() ? byte : END_OF_TEXT;
      } else if (byte === Byte.newline) {
        this.line++;
      } else if (this.isStrict && byte !== Byte.space && byte !== Byte.tab && byte !== Byte.return) {
        return byte;
      }
    }
    return END_OF_TEXT;
  }

  private isComment(): boolean {
    return this.bytes[this.at + 1] === Byte.slash || this.bytes[this.at + 1] === Byte.star;
  }

  /** Moves to the last byte of a comment, if a whole one starts here. */
  private passComment(): boolean {
    const { bytes, at } = this;
    if (!this.isComment()) return false;
    const isBlock = bytes[at + 1] === Byte.star;
    const found = bytes.indexOf(isBlock ? "*/" : "\n", at + 2);
    if (found < 0) return false;
    this.moveTo(isBlock ? found + 1 : found - 1);
    return true;
  }

  moveTo(end: number): void {
    for (; this.at < end; this.at++) if (this.bytes[this.at] === Byte.newline) this.line++;
  }

  unexpected(wanted: string): never {
    if (this.peek() === END_OF_TEXT) throw CUT_SHORT;
    const found = this.bytes.toString("utf8", this.at, this.at + 20).split(/[\r\n]/)[0];
    throw new JsonError(`expected ${wanted} but found ${JSON.stringify(found)}`);
  }

  /** Copies the quoted text that starts here, and a NUL. Returns a hash of it. */
  protected quoted(): number {
    const { bytes, writer } = this;
    const quote = bytes[this.at];
    const start = this.at + 1;
    writer.reserve(bytes.length - start + 1);
    const output = writer.bytes;
    let { length } = writer;
    let hash = 0;
    for (let at = start; at < bytes.length; at++) {
      const byte = bytes[at];
      if (byte === quote) {
        output[length] = 0;
        writer.length = length + 1;
        this.at = at + 1;
        return hash;
      }
      if (byte === Byte.backslash || byte < Byte.space) return this.escaped(quote, start);
      output[length++] = byte;
      hash = (hash * 31 + byte) | 0;
    }
    throw CUT_SHORT;
  }

  /** Copies quoted text that has escapes, which is slower. Returns zero in place of a hash. */
  private escaped(quote: number, start: number): number {
    const { bytes, writer } = this;
    let end = start;
    for (; bytes[end] !== quote; end += bytes[end] === Byte.backslash ? 2 : 1) {
      if (end >= bytes.length) throw CUT_SHORT;
      if (bytes[end] === Byte.newline) throw new JsonError("a string has no closing quote on its line");
    }
    let source = bytes.toString("utf8", start, end);
    if (!this.isStrict) source = source.replaceAll("\t", "\\t");
    if (quote === Byte.apostrophe)
      source = source.replace(/\\.|"/g, (part) => ({ "\\'": "'", '"': '\\"' })[part] ?? part);
    try {
      writer.raw(Buffer.from(JSON.parse(`"${source}"`)));
    } catch {
      throw new JsonError("a string holds a control character, or a backslash that starts no escape");
    }
    writer.byte(0);
    this.at = end + 1;
    return 0;
  }

  protected word(): string {
    const { bytes, at } = this;
    let end = at;
    while (end < bytes.length && WORD_CHARACTER.test(String.fromCharCode(bytes[end]))) end++;
    if (end === bytes.length) throw CUT_SHORT;
    this.at = end;
    return bytes.toString("latin1", at, end);
  }

  /** Passes these ASCII characters if they come next. */
  protected passes(word: string): boolean {
    for (let i = 0; i < word.length; i++) if (this.bytes[this.at + i] !== word.charCodeAt(i)) return false;
    this.at += word.length;
    return true;
  }

  /** Writes the number that starts here, and returns its type: a double if it has a point or an exponent. */
  protected number(): number {
    const { bytes } = this;
    const isNegative = bytes[this.at] === Byte.minus;
    const first = isNegative ? this.at + 1 : this.at;
    let at = first;
    let point = -1;
    let digits = 0;
    for (; at < bytes.length; at++) {
      const byte = bytes[at];
      if (byte >= Byte.zero && byte <= Byte.nine) digits = digits * 10 + (byte - Byte.zero);
      else if (byte === Byte.point && point < 0) point = at;
      else break;
    }
    const wholeDigits = (point < 0 ? at : point) - first;
    const isWellFormed = wholeDigits > 0 && point !== at - 1 && (wholeDigits === 1 || bytes[first] !== Byte.zero);
    if (!isWellFormed || at - first > EXACT_DIGITS || (bytes[at] | LOWER_CASE_BIT) === Byte.e) return this.rareNumber();
    this.at = at;
    const value = isNegative ? -digits : digits;
    if (point >= 0) return this.double(value / POWERS_OF_TEN[at - point - 1]);
    // Only a double holds -0. MongoDB's strict parser makes it the int 0.
    if (!isInt32(value) && !(value === 0 && this.isStrict))
      return value === 0 ? this.double(value) : this.long(BigInt(value));
    this.writer.int32(value);
    return BsonType.int;
  }

  private rareNumber(): number {
    if (!this.isStrict && this.passes("-Infinity")) return this.double(Number.NEGATIVE_INFINITY);
    const { bytes, at } = this;
    let end = at;
    for (; end < bytes.length; end++) {
      const byte = bytes[end];
      const isSign = byte === Byte.plus || byte === Byte.minus || byte === Byte.point;
      if (!isSign && (byte < Byte.zero || byte > Byte.nine) && (byte | LOWER_CASE_BIT) !== Byte.e) break;
    }
    if (end === bytes.length) throw CUT_SHORT;
    const text = bytes.toString("latin1", at, end);
    const match = NUMBER.exec(text) ?? this.unexpected("a number without leading zeros");
    if (this.isStrict && !Number.isFinite(Number(text))) this.unexpected("a number that fits a double");
    this.at = end;
    const whole = match[2] || match[3] ? undefined : BigInt(text);
    return whole !== undefined && BigInt.asIntN(64, whole) === whole ? this.long(whole) : this.double(Number(text));
  }

  protected double(value: number): number {
    const { writer } = this;
    writer.reserve(8);
    writer.length = writer.bytes.writeDoubleLE(value, writer.length);
    return BsonType.double;
  }

  private long(value: bigint): number {
    this.writer.value(BsonType.long, value);
    return BsonType.long;
  }
}
