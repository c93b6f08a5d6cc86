// Documents as the rows of a table.
import { stringify } from "csv-stringify/sync";
import { type Batch, decodeBatch } from "../../base/batch.ts";
import { DateTime, Decimal128, type Doc, Double, isDoc, isNullish, ObjectId, type Value } from "../../base/values.ts";
import { FORMULA_START } from "../readers/layout.ts";
import { valueAt } from "../transfer/paths.ts";
import { doubleText, isoText, toJson } from "./json.ts";

const YEAR_0_MS = -62_167_219_200_000;
/** The most that a spreadsheet opens. More means that the names are data. */
const MAX_COLUMNS = 16_384;

/** Fields in the order first seen. A field that is only ever a subdocument has its fields in place of `true`. */
type FieldTree = Map<string, FieldTree | true | undefined>;

function addFields(tree: FieldTree, document: Doc): void {
  for (const [name, value] of document) {
    const known = tree.get(name);
    if (known === true || isNullish(value)) {
      tree.set(name, known);
    } else if (isDoc(value) && value.size > 0 && ![name, ...value.keys()].some((part) => /^$|^\s|\./.test(part))) {
      const inner = known ?? new Map();
      addFields(inner, value);
      tree.set(name, inner);
    } else {
      tree.set(name, true);
    }
  }
  if (tree.size > MAX_COLUMNS) throw new Error(`There are over ${MAX_COLUMNS} columns. Choose some with --fields`);
}

function pathsOf(tree: FieldTree): string[] {
  return [...tree].flatMap(([name, inner]) =>
    inner instanceof Map ? pathsOf(inner).map((path) => `${name}.${path}`) : [name],
  );
}

export async function findColumns(batches: AsyncIterable<Batch>): Promise<string[]> {
  const tree: FieldTree = new Map();
  for await (const batch of batches) for (const document of decodeBatch(batch)) addFields(tree, document);
  return pathsOf(tree);
}

/** A spreadsheet shows text behind an apostrophe as it is, and does not run it. */
function guarded(text: string): string {
  return FORMULA_START.test(text) ? `'${text}` : text;
}

function cellOf(value: Value | undefined): string {
  if (isNullish(value)) return "";
  if (typeof value === "string") return guarded(value);
  if (typeof value !== "object" || value instanceof Decimal128) return String(value);
  if (value instanceof Double) return doubleText(value.value);
  if (value instanceof ObjectId) return `ObjectId(${value.toHexString()})`;
  return (value instanceof DateTime && isoText(value, YEAR_0_MS)) || toJson(value, false);
}

export async function* tableText(
  batches: AsyncIterable<Batch>,
  columns: readonly string[],
  delimiter: string,
): AsyncGenerator<string> {
  // A spreadsheet may split at another delimiter than ours, and so start a cell in the middle of unquoted text.
  const options = { delimiter, quoted_match: /[,;\t\r\n]|^\s|\s$/ };
  if (columns.length) yield stringify([columns.map(guarded)], options);
  for await (const batch of batches) {
    const rows = decodeBatch(batch).map((document) => columns.map((path) => cellOf(valueAt(document, path))));
    yield stringify(rows, options);
  }
}
