// Plain JSON, for converting between strings and objects or arrays. JSON.parse would lose the order of integer-like
// names, the digits of longs, and the difference between 2 and 2.0.
import { wellFormed } from "../../../bindings/engine/text.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import {
  Binary,
  DateTime,
  DbPointer,
  Decimal128,
  type Doc,
  double,
  integer,
  isDoc,
  isNullish,
  isNumeric,
  JavaScript,
  MAX_BSON_DEPTH,
  ObjectId,
  Regex,
  toNumber,
  type Value,
} from "../../base/values.ts";
import { fitsLong, isIntegerType } from "../numbers/arithmetic.ts";
import { partsOf } from "../numbers/decimal.ts";
import { binaryToText } from "./binary-conversion.ts";
import { isoDate } from "./date-format.ts";
import { checkBuiltSize, ELEMENT_BYTES } from "./limits.ts";
import { textOf } from "./operands.ts";
import { formatDouble } from "./text.ts";

const SPACE = /[ \t\r\n]*/y;
const SCALAR = /true|false|null|-?(?:0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?/y;

/** What `$toString` makes of a value that is not null. */
export function toText(value: Value): string {
  if (typeof value === "string") return value;
  if (typeof value === "boolean" || value instanceof Decimal128 || isIntegerType(value)) return String(value);
  if (isNumeric(value)) return formatDouble(toNumber(value));
  if (isDoc(value) || Array.isArray(value)) return toJson(value);
  if (value instanceof DateTime) return isoDate(value.ms);
  if (value instanceof ObjectId) return value.toHexString();
  if (value instanceof Binary) return binaryToText(value, "auto");
  if (value instanceof DbPointer) return `DBRef("${value.namespace}", ${value.id.toHexString()})`;
  if (value instanceof JavaScript)
    return value.scope ? `CodeWScope("${value.code}", ${formatValue(value.scope)})` : value.code;
  if (value instanceof Regex) return `/${value.pattern}/${value.flags}`;
  return textOf(value) ?? formatValue(value);
}

function toJson(value: Value): string {
  if (isNullish(value)) return "null";
  if (Array.isArray(value)) return `[${joinJson(value.map(toJson))}]`;
  if (isDoc(value))
    return `{${joinJson(Array.from(value, ([name, field]) => `${JSON.stringify(name)}:${toJson(field)}`))}}`;
  const isPlain = value instanceof Decimal128 ? partsOf(value) : isNumeric(value) && Number.isFinite(toNumber(value));
  return isPlain || typeof value === "boolean" ? toText(value) : JSON.stringify(toText(value));
}

function joinJson(items: string[]): string {
  checkBuiltSize(
    items.reduce((total, item) => total + item.length, 0),
    "$convert",
  );
  return items.join(",");
}

class JsonReader {
  private at = 0;
  private values = 0;

  constructor(private readonly text: string) {}

  readAll(): Value {
    const value = this.read(0);
    return this.peek() === undefined ? value : this.refuse();
  }

  private refuse(reason = "unexpected text"): never {
    return fail("ConversionFailure", `The input of $convert is not valid JSON: ${reason} at position ${this.at}`);
  }

  private peek(): string | undefined {
    SPACE.lastIndex = this.at;
    SPACE.test(this.text);
    this.at = SPACE.lastIndex;
    return this.text[this.at];
  }

  private take(mark: string): boolean {
    if (this.peek() !== mark) return false;
    this.at++;
    return true;
  }

  private read(depth: number): Value {
    checkBuiltSize(++this.values * ELEMENT_BYTES, "$convert");
    if (depth > MAX_BSON_DEPTH) this.refuse(`more than ${MAX_BSON_DEPTH} levels of nesting`);
    if (this.take("[")) {
      const items: Value[] = [];
      this.readUntil("]", () => items.push(this.read(depth + 1)));
      return items;
    }
    if (!this.take("{")) return this.peek() === '"' ? this.readString() : this.readScalar();
    const fields: Doc = new Map();
    this.readUntil("}", () => {
      const name = this.readString();
      if (name.includes("\0") || !this.take(":")) this.refuse();
      fields.set(name, this.read(depth + 1));
    });
    return fields;
  }

  private readUntil(closer: string, readItem: () => void): void {
    if (this.take(closer)) return;
    do readItem();
    while (this.take(","));
    if (!this.take(closer)) this.refuse();
  }

  private readString(): string {
    if (!this.take('"')) this.refuse();
    const start = this.at - 1;
    while (this.at < this.text.length && this.text[this.at] !== '"') this.at += this.text[this.at] === "\\" ? 2 : 1;
    try {
      return wellFormed(JSON.parse(this.text.slice(start, ++this.at)));
    } catch {
      return this.refuse("a malformed string");
    }
  }

  private readScalar(): Value {
    SCALAR.lastIndex = this.at;
    const [text, fraction, exponent] = SCALAR.exec(this.text) ?? this.refuse();
    this.at += text.length;
    const value: number | boolean | null = JSON.parse(text);
    if (typeof value !== "number") return value;
    if (!Number.isFinite(value)) this.refuse("a number out of range");
    if (fraction || exponent || !fitsLong(BigInt(text))) return double(value);
    return Number.isSafeInteger(value) ? integer(value + 0) : BigInt(text);
  }
}

export function parseJson(text: string): Value {
  return new JsonReader(text).readAll();
}
