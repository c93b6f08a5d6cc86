// Documents as the rows of a table.
import { stringify } from "csv-stringify/sync";
import { type Batch, decodeBatch } from "../../base/batch.ts";
import type { Column } from "./columns.ts";

/**
 * A spreadsheet may split at another delimiter than ours, and so start a cell in the middle of unquoted text. Quotes
 * also set empty text apart from no value.
 */
const NEEDS_QUOTES = /[,;|\t\r\n]|^$|^\s|\s$/;

export async function* tableText(
  batches: AsyncIterable<Batch>,
  columns: readonly Column[],
  delimiter: string,
): AsyncGenerator<string> {
  const options = { delimiter, quoted_match: NEEDS_QUOTES };
  if (columns.length) yield stringify([columns.map((column) => column.header)], options);
  for await (const batch of batches) {
    const rows = decodeBatch(batch).map((document) => columns.map((column) => column.cellOf(document)));
    yield stringify(rows, options);
  }
}
