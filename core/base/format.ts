// Values as text for error messages and terminals.
import {
  Binary,
  BSONSymbol,
  DateTime,
  Decimal128,
  Double,
  isDoc,
  JavaScript,
  ObjectId,
  Parameter,
  Regex,
  Timestamp,
  typeName,
  type Value,
} from "./values.ts";

const MAX_SHOWN_LENGTH = 1000;

/** Returns a value as MongoDB's error messages show it: `{ a: 1, b: "x" }`. Long ones are cut short. */
export function formatValue(value: Value | undefined): string {
  const text = show(value);
  return text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}...` : text;
}

/** Shows only the items that can appear before the cut, so that a huge value costs no more than a small one. */
function showFirst<T>(items: Iterable<T>, showItem: (item: T) => string): string[] {
  const shown: string[] = [];
  let length = 0;
  for (const item of items) {
    if (length > MAX_SHOWN_LENGTH) break;
    const text = showItem(item);
    shown.push(text);
    length += text.length;
  }
  return shown;
}

function show(value: Value | undefined): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, MAX_SHOWN_LENGTH));
  if (typeof value !== "object" || value === null) return value === undefined ? "missing" : String(value);
  if (isDoc(value)) {
    const fields = showFirst(value, ([name, field]) => `${name}: ${formatValue(field)}`);
    return fields.length ? `{ ${fields.join(", ")} }` : "{}";
  }
  if (Array.isArray(value)) return value.length ? `[ ${showFirst(value, formatValue).join(", ")} ]` : "[]";
  if (value instanceof Double) return value.value.toFixed(1);
  if (value instanceof Decimal128) return value.toString();
  if (value instanceof DateTime) return `new Date(${value.exactMs})`;
  if (value instanceof ObjectId) return `ObjectId('${value.toHexString()}')`;
  if (value instanceof Timestamp) return `Timestamp(${value.t}, ${value.i})`;
  if (value instanceof Binary) return `BinData(${value.sub_type}, ${value.toString("hex").toUpperCase()})`;
  if (value instanceof Regex) return `/${value.pattern}/${value.flags}`;
  if (value instanceof BSONSymbol) return JSON.stringify(value.value);
  if (value instanceof JavaScript) return value.code;
  if (value instanceof Parameter) return "?";
  const name = typeName(value);
  return name === "minKey" ? "MinKey" : name === "maxKey" ? "MaxKey" : name;
}

/** Returns the text with control characters escaped, so that a name or a value cannot steer a terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, "0")}`);
}
