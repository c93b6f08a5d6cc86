// One JSON value to BSON. It also takes what people type for the shell: bare names, single quotes, ObjectId("…").
import { decode, decodeValue, FieldCursor, nameEnd, readText } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { BsonType, MAX_BSON_DEPTH, typeOf, type Value } from "../../base/values.ts";
import { Byte, END, JsonScanner } from "./json-scanner.ts";
import { RowError } from "./types.ts";
import { SHELL_CALLS, unwrap } from "./wrappers.ts";

/** Up to this many names of an object are compared by hash; a wider one is checked once it is whole. */
const HASHED_NAMES = 64;

export class JsonParser extends JsonScanner {
  /** The first fault that left the syntax whole, so that parsing went on to the end of the document. */
  fault: string | undefined;
  private readonly hashes = new Int32Array((MAX_BSON_DEPTH + 1) * HASHED_NAMES);

  /** Writes the value that comes next, and gives its type. */
  value(depth: number): number {
    const byte = this.peek();
    if (byte === Byte.quote || byte === Byte.apostrophe) return this.string();
    if ((byte >= Byte.zero && byte <= Byte.nine) || byte === Byte.minus) return this.number();
    if (depth > MAX_BSON_DEPTH) throw new RowError(`the document nests deeper than ${MAX_BSON_DEPTH} levels`);
    if (byte === Byte.openObject) return this.object(depth);
    if (byte === Byte.openArray) return this.array(depth, Byte.closeArray);
    if (this.passes("null")) return BsonType.null;
    if (this.passes("true")) return this.write(true);
    return this.passes("false") ? this.write(false) : this.shellValue(depth);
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
    const { writer, hashes } = this;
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
    if (mayRepeat && !this.fault) this.checkNames(start);
    const mayWrap = writer.length - start > 5 && writer.bytes[start + 5] === Byte.dollar && !isEscaped && !this.fault;
    return mayWrap ? this.replace(start, () => unwrap(decode(writer.bytes, start))) : BsonType.object;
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
    if (byte === Byte.comma) this.at++;
    else if (byte !== closer) this.unexpected(`a comma or ${String.fromCharCode(closer)}`);
  }

  private name(): number {
    const { writer } = this;
    const byte = this.peek();
    if (byte !== Byte.quote && byte !== Byte.apostrophe) {
      writer.name(this.word() || this.unexpected("a field name"));
      return 0;
    }
    const start = writer.length;
    const hash = this.quoted();
    if (hash === 0 && nameEnd(writer.bytes, start) < writer.length - 1) this.fault ??= "a field name holds a NUL";
    return hash;
  }

  private checkNames(start: number): void {
    const names = new Set<string>();
    for (const field = new FieldCursor(this.writer.bytes, start); field.next(); ) {
      const name = field.name();
      if (names.has(name)) this.fault ??= `the field ${JSON.stringify(name)} appears twice`;
      names.add(name);
    }
  }

  private shellValue(depth: number): number {
    if (this.passes("NaN")) return this.double(Number.NaN);
    if (this.passes("Infinity")) return this.double(Number.POSITIVE_INFINITY);
    const { writer, at } = this;
    this.passes("new ");
    const call = SHELL_CALLS.get(this.word());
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
      if (!(error instanceof RowError)) throw error;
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

let shared: { writer: BsonWriter; parser: JsonParser } | undefined;

/** The value of a whole text. Throws a RowError. */
export function parseExtendedJson(text: string): Value {
  if (!shared) {
    const writer = new BsonWriter();
    shared = { writer, parser: new JsonParser(writer) };
  }
  const { writer, parser } = shared;
  writer.reset();
  Object.assign(parser, { bytes: Buffer.from(`${text}\n`), at: 0, fault: undefined });
  const type = parser.value(0);
  if (parser.peek() !== END) parser.unexpected("nothing more");
  if (parser.fault) throw new RowError(parser.fault);
  return decodeValue(writer.bytes, type, 0);
}
