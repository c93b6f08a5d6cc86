// Values as the log shows them: relaxed Extended JSON, with large ones cut short.
import { isUuid } from "../binary.ts";
import { Binary, type Doc, isDoc, isNumeric, toNumber, typeName, type Value } from "../values.ts";
import { wrap, wrapperJson } from "./wrappers.ts";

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
    const text = this.scalar(typeof value === "string" && value.length > room ? `${value.slice(0, room)}...` : value);
    this.left -= text.length;
    return text.length > room && typeof value !== "string" ? CUT : text;
  }

  private scalar(value: Value): string {
    if (typeof value === "string") return JSON.stringify(value);
    if (typeof value === "bigint" || typeof value === "boolean" || value === null) return String(value);
    if (isNumeric(value) && typeName(value) !== "decimal" && Number.isFinite(toNumber(value)))
      return String(toNumber(value));
    if (value instanceof Binary && isUuid(value)) return `{"$uuid":"${value.toUUID()}"}`;
    if (value instanceof Binary && value.length() > MAX_ATTRIBUTE_CHARACTERS) return CUT;
    return wrapperJson(wrap(value, true), (part) =>
      typeof part === "string" ? JSON.stringify(part) : this.write(part),
    );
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
