// Values as the log shows them: relaxed Extended JSON, with large ones cut short.
import { EJSON } from "bson";
import { formatValue } from "./format.ts";
import { Binary, DateTime, type Doc, isDoc, JavaScript, Regex, typeName, type Value } from "./values.ts";

const MAX_ATTRIBUTE_CHARACTERS = 10 * 1024;
const CUT = '"..."';

/** Each attribute has a limit of its own, so that a large command does not crowd out the figures after it. */
export function toLogJson(attributes: Doc): string {
  const fields = Array.from(attributes, ([name, value]) => `${JSON.stringify(name)}:${new Writer().write(value)}`);
  return `{${fields.join(",")}}`;
}

class Writer {
  private left = MAX_ATTRIBUTE_CHARACTERS;

  write(value: Value): string {
    if (isDoc(value)) {
      const field = ([name, each]: [string, Value]): string => `${this.write(name)}:${this.write(each)}`;
      return `{${this.join(value, field, '"$truncated":true')}}`;
    }
    if (Array.isArray(value)) return `[${this.join(value, (each) => this.write(each), CUT)}]`;
    const room = Math.max(this.left, 64);
    const text = scalarJson(typeof value === "string" && value.length > room ? `${value.slice(0, room)}...` : value);
    this.left -= text.length;
    return text.length > room && typeof value !== "string" ? CUT : text;
  }

  private join<T>(items: Iterable<T>, show: (item: T) => string, cut: string): string {
    const parts: string[] = [];
    for (const item of items) {
      this.left -= 3;
      if (this.left <= 0) return [...parts, cut].join(",");
      parts.push(show(item));
    }
    return parts.join(",");
  }
}

function scalarJson(value: Value): string {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "number" && !Number.isFinite(value)) return `{"$numberDouble":"${value}"}`;
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  if (value instanceof DateTime) {
    return JSON.stringify({ $date: new Date(value.ms).toJSON() ?? { $numberLong: String(value.exactMs) } });
  }
  if (value instanceof Regex) {
    return JSON.stringify({ $regularExpression: { pattern: value.pattern, options: value.flags } });
  }
  if (value instanceof JavaScript) return JSON.stringify({ $code: value.code });
  if (value instanceof Binary && value.sub_type === Binary.SUBTYPE_UUID && value.length() === 16) {
    return `{"$uuid":"${value.toUUID()}"}`;
  }
  if (value instanceof Binary && value.length() > MAX_ATTRIBUTE_CHARACTERS) return CUT;
  const isBsonClass = typeName(value) !== "undefined" && typeName(value) !== "dbPointer";
  return isBsonClass ? EJSON.stringify(value) : JSON.stringify(formatValue(value));
}
