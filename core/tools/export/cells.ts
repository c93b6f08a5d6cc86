// Values as the text of a table's cells.
import { hasRawBytes } from "../../../bindings/engine/text.ts";
import { isSpeltNumber, toJson } from "../../base/json/lossless.ts";
import { doubleText, isoText } from "../../base/json/wrappers.ts";
import {
  DateTime,
  Decimal128,
  Double,
  isInt32,
  ObjectId,
  type TypeName,
  typeName,
  type Value,
} from "../../base/values.ts";
import { readAnyValue } from "../readers/cells.ts";
import { FORMULA_START } from "../readers/layout.ts";

const YEAR_0_MS = -62_167_219_200_000;
/** As it stands, such text would pass for an empty row, a Markdown fence or binary data. */
const AWKWARD_TEXT = /^\s+$|^```$|[^\P{Cc}\s]/u;

/** How a value is written: as one of these types, or as JSON. Awkward text fits only a column of type `any`. */
export type CellKind =
  "string" | "int" | "long" | "double" | "decimal" | "bool" | "date" | "objectId" | "json" | "awkward";

export function isAwkwardText(text: string): boolean {
  return AWKWARD_TEXT.test(text) || hasRawBytes(text);
}

export function cellKindOf(value: Value): CellKind {
  const type: TypeName = typeName(value);
  if (type === "string") return isAwkwardText(value as string) ? "awkward" : type;
  if (type === "double" || type === "decimal") return isSpeltNumber(value) ? type : "json";
  if (type === "date") return isoText(value as DateTime, YEAR_0_MS) === undefined ? "json" : type;
  return type === "int" || type === "long" || type === "bool" || type === "objectId" ? type : "json";
}

/** A spreadsheet shows text behind an apostrophe as it is, and does not run it. */
export function guarded(text: string): string {
  return FORMULA_START.test(text) ? `'${text}` : text;
}

/** JSON leaves some control characters bare, and too many of them make a table pass for binary data. */
function jsonCell(value: Value): string {
  return toJson(value, false).replace(/\p{Cc}/gu, (control) => `\\u00${control.charCodeAt(0).toString(16)}`);
}

export function plainCell(value: Value): string {
  if (typeof value === "string") return guarded(value);
  if (typeof value === "number") return isInt32(value) ? String(value) : doubleText(value);
  if (typeof value !== "object") return String(value);
  if (value instanceof ObjectId) return `ObjectId(${value.toHexString()})`;
  if (value instanceof Double && isSpeltNumber(value)) return doubleText(value.value);
  if (value instanceof Decimal128 && isSpeltNumber(value)) return String(value);
  return (value instanceof DateTime && isoText(value, YEAR_0_MS)) || jsonCell(value);
}

/** In a column of type `any`, each cell tells its own type. Text is in quotes only where it would tell another. */
export function anyCell(value: Value): string {
  if (value instanceof ObjectId || value instanceof DateTime) return plainCell(value);
  const isBare = typeof value === "string" && value !== "" && !isAwkwardText(value);
  return isBare && readAnyValue(guarded(value)) === undefined ? guarded(value) : jsonCell(value);
}
