// A file to documents, in bounded memory. The format is told from the content, never from the name.
import { isBson, readBson } from "./bson.ts";
import { openTable } from "./delimited.ts";
import { headOf, Input, TextInput } from "./input.ts";
import { openJson } from "./json.ts";
import { findLayout } from "./layout.ts";
import { isNedb, openNedb } from "./nedb.ts";
import type { FileContents, InputFormat, ReaderOptions } from "./reader.ts";

export interface DocumentFile extends FileContents {
  readonly format: InputFormat;
  /** The notes tell the user what was decided about the file. */
  readonly notes: readonly string[];
  /** Returns how far `rows` has come, from 0 to 1. */
  fraction(): number;
  close(): Promise<void>;
}

type Recognized = FileContents & { format: InputFormat; text?: TextInput };

const HEAD_BYTES = 1024 * 1024;
const TABLE_OPTIONS = {
  delimiter: "--delimiter",
  headerLine: "--header-line",
  columns: "--columns",
  types: "--types",
  decimal: "--decimal",
  dateOrder: "--date-order",
} as const;
const OTHER_FILES: [start: string, advice: string][] = [
  ["PK\x03\x04", "a zip archive or a workbook. Unpack it, or save the sheet as CSV"],
  ["\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"],
  ["\x6d\xe2\x99\x81", "an archive of mongodump. Dump to a folder, or use mongorestore with `shardlite serve`"],
  ["SQLite format 3", "an SQLite database. Export its table as CSV"],
  ["<?xml", "XML. Convert it to JSON or CSV"],
];
const LEADING_COMMENTS = /^(?:\s|```.*|\/\/.*|\/\*[\s\S]*?\*\/)*/;
/** A table's first cell may start with a bracket too, as in `[id],[name]`. */
const JSON_START = /^(\{\s*(["'}/]|[\w$.]+\s*:|$)|\[\s*([{[\]"/\d]|$))/;

/** Text may hold a stray control character, but not many. */
function isBinary(head: string): boolean {
  const sample = head.slice(0, 4096);
  return sample.replace(/[\P{Cc}\s]/gu, "").length > 2 + sample.length / 50;
}

function isJson(head: string): boolean {
  const text = head.replace(LEADING_COMMENTS, "");
  // A damaged first line must not turn JSON lines into a table.
  return text === "" || JSON_START.test(text) || /^.*\r?\n\s*\{\s*"[^"\n]*"\s*:/.test(text);
}

async function recognize(input: Input, options: ReaderOptions, notes: string[]): Promise<Recognized> {
  const start = await headOf(input.chunks(), HEAD_BYTES);
  const { format } = options;
  if (format === "bson" || (!format && isBson(start))) return { format: "bson", rows: () => readBson(input) };
  const other = OTHER_FILES.find(([magic]) => start.toString("latin1", 0, magic.length) === magic);
  if (other) throw new Error(`The file is ${other[1]}`);
  const text = new TextInput(input, start, options.encoding);
  const headBytes = await headOf(text.chunks(), HEAD_BYTES);
  const head = headBytes.toString();
  if (!format && isBinary(head) && !JSON_START.test(head)) throw new Error("The file is not JSON, CSV, TSV or BSON");
  if (format === "csv" || format === "tsv" || (!format && !isJson(head))) {
    const layout = findLayout(head, headBytes.length < HEAD_BYTES, options, notes);
    return {
      format: layout.delimiter === "\t" ? "tsv" : "csv",
      ...(await openTable(text, layout, options, notes)),
      text,
    };
  }
  if (format === "nedb" || (!format && options.records === undefined && (await isNedb(text, head, input.size)))) {
    return { format: "nedb", ...(await openNedb(text, notes)), text };
  }
  return { format: "json", ...openJson(text, options.records, notes), text };
}

/** Opens a file, or standard input for "-". What makes the whole file unreadable or ambiguous is thrown here. */
export async function openDocumentFile(path: string, options: ReaderOptions = {}): Promise<DocumentFile> {
  const input = await Input.open(path);
  try {
    const notes: string[] = [];
    const { text, ...contents } = await recognize(input, options, notes);
    const misplaced = Object.entries(TABLE_OPTIONS).find(
      ([name]) => options[name as keyof ReaderOptions] !== undefined,
    );
    if (misplaced && contents.format !== "csv" && contents.format !== "tsv") {
      throw new Error(`${misplaced[1]} is for CSV and TSV, and this file is ${contents.format.toUpperCase()}`);
    }
    if (options.records !== undefined && contents.format !== "json") {
      throw new Error(`--records is for JSON, and this file is ${contents.format.toUpperCase()}`);
    }
    return {
      ...contents,
      // The encoding shows only at the first character beyond ASCII, wherever that is.
      get notes(): string[] {
        const isGuessed = !options.encoding && text?.encoding === "windows-1252";
        return isGuessed ? [...notes, "The file is not UTF-8, and was read as Windows-1252; see --encoding."] : notes;
      },
      fraction: () => input.fraction,
      close: () => input.close(),
    };
  } catch (error) {
    await input.close();
    throw error;
  }
}
