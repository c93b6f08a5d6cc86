// One JSON value to BSON. JSON.parse would lose the order of integer-like names, the digits of longs, and the
// difference between 2 and 2.0.
import { decode, decodeValue, FieldCursor, nameEnd, readText } from "../decode.ts";
import type { BsonWriter } from "../encode.ts";
import { BsonType, type Doc, MAX_BSON_DEPTH, typeOf, type Value } from "../values.ts";
import { Byte, END_OF_TEXT, JsonError, JsonScanner } from "./scanner.ts";

/** Up to this many names of an object are compared by hash; a wider one is checked once it is whole. */
const HASHED_NAMES = 64;
/** The hashes of the names of each open object. Parsers share it, since none pauses within a value. */
let nameHashes: Int32Array | undefined;

/**
 * What a parser takes besides strict JSON. With any dialect it also takes what people type for the shell: comments,
 * bare names, single quotes, trailing commas, NaN and Infinity. Both members throw a JsonError for malformed content.
 */
export interface JsonDialect {
  /** Returns the value that an object whose first name starts with "$" stands for, or undefined if it is only an object. */
  unwrap(object: Doc): Value | undefined;
  /** Returns the function behind a call such as ObjectId("…"). */
  call(name: string): ((first: Value, second: Value) => Value) | undefined;
}

export class JsonParser extends JsonScanner {
  /** The first fault that left the syntax whole, so that parsing went on to the end of the document. */
  fault: string | undefined;

  constructor(
    writer: BsonWriter,
    private readonly dialect?: JsonDialect,
  ) {
    super(writer, !dialect);
  }

  /** Returns the value of a whole text. Throws a JsonError. */
  parse(text: string): Value {
    this.writer.reset();
    this.bytes = Buffer.from(`${text}\n`);
    this.at = 0;
    this.fault = undefined;
    const type = this.value(0);
    if (this.peek() !== END_OF_TEXT) this.unexpected("nothing more");
    if (this.fault) throw new JsonError(this.fault);
    return decodeValue(this.writer.bytes, type, 0);
  }

  /** Writes the value that comes next, and returns its type. */
  value(depth: number): number {
    const byte = this.peek();
    if (byte === Byte.quote || (byte === Byte.apostrophe && !this.isStrict)) return this.string();
    if ((byte >= Byte.zero && byte <= Byte.nine) || byte === Byte.minus) return this.number();
    if (depth > MAX_BSON_DEPTH) throw new JsonError(`the document nests deeper than ${MAX_BSON_DEPTH} levels`);
    if (byte === Byte.openObject) return this.object(depth);
    if (byte === Byte.openArray) return this.array(depth, Byte.closeArray);
    if (this.passes("null")) return BsonType.null;
    if (this.passes("true")) return this.write(true);
    if (this.passes("false")) return this.write(false);
    return this.dialect ? this.shellValue(this.dialect, depth) : this.unexpected("a value");
  }

  /** Passes a field's name and its colon, and writes nothing. */
  label(): string {
    const { writer } = this;
    const start = writer.length;
    this.name();
    const name = readText(writer.bytes, start, writer.length - 1);
    writer.length = start;
    if (this.peek() !== Byte.colon) this.unexpected("a colon");
    this.at++;
    return name;
  }

  private string(): number {
    const { writer } = this;
    const start = writer.length;
    writer.int32(0);
    this.quoted();
    writer.setInt32(start, writer.length - start - 4);
    return BsonType.string;
  }

  private object(depth: number): number {
    const { writer, dialect } = this;
    nameHashes ??= new Int32Array((MAX_BSON_DEPTH + 1) * HASHED_NAMES);
    const hashes = nameHashes;
    const start = this.openContainer();
    const base = depth * HASHED_NAMES;
    let mayRepeat = false;
    // An export escapes the "$" of a field that only looks like a wrapper.
    const isEscaped = this.peek() === Byte.quote && this.bytes[this.at + 1] === Byte.backslash;
    for (let count = 0; this.peek() !== Byte.closeObject; count++) {
      const typeAt = writer.length;
      writer.byte(0);
      const hash = this.name();
      mayRepeat ||= hash === 0 || count >= HASHED_NAMES;
      if (!mayRepeat) {
        for (let i = 0; i < count; i++) if (hashes[base + i] === hash) mayRepeat = true;
        hashes[base + count] = hash;
      }
      if (this.peek() !== Byte.colon) this.unexpected("a colon");
      this.at++;
      const type = this.value(depth + 1);
      writer.bytes[typeAt] = type;
      this.passComma(Byte.closeObject);
    }
    this.closeContainer(start);
    if (mayRepeat && !this.fault) this.settleRepeats(start);
    const mayWrap =
      dialect && writer.length - start > 5 && writer.bytes[start + 5] === Byte.dollar && !isEscaped && !this.fault;
    return mayWrap ? this.replace(start, () => dialect.unwrap(decode(writer.bytes, start))) : BsonType.object;
  }

  private array(depth: number, closer: number): number {
    const { writer } = this;
    const start = this.openContainer();
    for (let index = 0; this.peek() !== closer; index++) {
      const typeAt = writer.length;
      writer.byte(0);
      writer.name(String(index));
      const type = this.value(depth + 1);
      writer.bytes[typeAt] = type;
      this.passComma(closer);
    }
    this.closeContainer(start);
    return BsonType.array;
  }

  // The writer's own `open` counts depth, which a document that fails halfway would leave raised.
  private openContainer(): number {
    this.at++;
    this.writer.int32(0);
    return this.writer.length - 4;
  }

  private closeContainer(start: number): void {
    this.at++;
    this.writer.byte(0);
    this.writer.setInt32(start, this.writer.length - start);
  }

  private passComma(closer: number): void {
    const byte = this.peek();
    if (byte === closer) return;
    if (byte !== Byte.comma) this.unexpected(`a comma or ${String.fromCharCode(closer)}`);
    this.at++;
    if (this.isStrict && this.peek() === closer) this.unexpected("a value");
  }

  private name(): number {
    const { writer } = this;
    const byte = this.peek();
    if (byte !== Byte.quote && this.isStrict) this.unexpected("a field name in quotes");
    if (byte !== Byte.quote && byte !== Byte.apostrophe) {
      writer.name(this.word() || this.unexpected("a field name"));
      return 0;
    }
    const start = writer.length;
    const hash = this.quoted();
    if (hash === 0 && nameEnd(writer.bytes, start) < writer.length - 1) this.fault ??= "a field name holds a NUL";
    return hash;
  }

  /** In strict JSON the last value of a repeated name wins. In a dialect a repeat is a fault, since it would lose data. */
  private settleRepeats(start: number): void {
    const fields = new Map<string, [type: number, at: number]>();
    let repeated: string | undefined;
    for (const field = new FieldCursor(this.writer.bytes, start); field.next(); ) {
      const name = field.name();
      if (fields.has(name)) repeated ??= name;
      fields.set(name, [field.type, field.valueAt]);
    }
    if (repeated === undefined) return;
    if (this.dialect) this.fault = `the field ${JSON.stringify(repeated)} appears twice`;
    else
      this.replace(
        start,
        () => new Map(Array.from(fields, ([name, place]) => [name, decodeValue(this.writer.bytes, ...place)])),
      );
  }

  private shellValue(dialect: JsonDialect, depth: number): number {
    if (this.passes("NaN")) return this.double(Number.NaN);
    if (this.passes("Infinity")) return this.double(Number.POSITIVE_INFINITY);
    const { writer, at } = this;
    this.passes("new ");
    const call = dialect.call(this.word());
    if (!call || this.peek() !== Byte.openParenthesis) {
      this.at = at;
      this.unexpected("a value");
    }
    const start = writer.length;
    this.array(depth, Byte.closeParenthesis);
    if (this.fault) return BsonType.array;
    const [first = null, second = null] = decodeValue(writer.bytes, BsonType.array, start) as Value[];
    return this.replace(start, () => call(first, second));
  }

  /** Puts a value, if there is one, in the place of the container that was just written. */
  private replace(start: number, make: () => Value | undefined): number {
    try {
      const value = make();
      if (value === undefined) return BsonType.object;
      this.writer.length = start;
      return this.write(value);
    } catch (error) {
      if (!(error instanceof JsonError)) throw error;
      this.fault ??= error.message;
      return BsonType.object;
    }
  }

  private write(value: Value): number {
    const type = typeOf(value);
    this.writer.value(type, value);
    return type;
  }
}
