// Values and tables as plain text.
import { formatValue, printable } from "../format.ts";
import { isoText } from "../json/wrappers.ts";
import { DateTime, type Doc, type Value } from "../values.ts";

const MAX_VALUE_LENGTH = 80;

export function shorten(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}

function valueText(value: Value): string {
  const date = value instanceof DateTime ? isoText(value, -8.64e15) : undefined;
  return date?.replace(/T00:00:00\.000Z$|\.000(?=Z)/, "") ?? shorten(formatValue(value), MAX_VALUE_LENGTH);
}

/** Returns a shard key's value, without the names of its fields. */
export function boundText(bound: Doc): string {
  return Array.from(bound.values(), valueText).join(", ");
}

/** Lines up the cells. The columns at `numeric` are aligned to the right. */
export function tableLines(rows: readonly (readonly string[])[], numeric: readonly number[] = []): string[] {
  const plain = rows.map((row) => row.map(printable));
  const widths = plain[0].map((_, at) => plain.reduce((width, row) => Math.max(width, row[at].length), 0));
  const pad = (cell: string, at: number): string =>
    numeric.includes(at) ? cell.padStart(widths[at]) : cell.padEnd(widths[at]);
  return plain.map((row) => row.map(pad).join("  ").trimEnd());
}

export function textBar(share: number, width: number): string {
  return "█".repeat(Math.round(share * width)).padEnd(width, "░");
}

/** Returns jSON in which no control character is left bare. */
export function jsonLines(value: unknown): string[] {
  const escaped = (character: string): string => `\\u00${character.charCodeAt(0).toString(16)}`;
  return JSON.stringify(value, undefined, 2)
    .replace(/[\x7f-\x9f]/g, escaped)
    .split("\n");
}
