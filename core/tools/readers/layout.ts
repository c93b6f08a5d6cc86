// What the start of a table says about it: the delimiter, and which line is the header.
import { readDate } from "./dates.ts";
import type { ColumnType, ReaderOptions } from "./reader.ts";
import { RecordSplitter, type TableRecord } from "./records.ts";

export interface Layout {
  readonly delimiter: string;
  readonly names: readonly string[];
  /** The types that the header gives, as in `zip.string()`. */
  readonly types: ReadonlyMap<string, ColumnType>;
  /** The header's cells as they stand; none if the names were given. */
  readonly header: readonly string[];
  /** Rows start after this line. */
  readonly headerLine: number;
  /** Whether blanks around cells are only there to lay the table out. */
  readonly isPadded: boolean;
}

/** On a tie the earlier wins: commas are the likeliest to be part of the values. */
const DELIMITERS = ["\t", ";", "|", ","];
const SAMPLE_RECORDS = 200;
/** Excel's way of naming the delimiter. */
const DELIMITER_LINE = /^"?sep=(.)"?[\r\n]/i;
/** A name with a type, as mongoimport takes it. `any` is our own. */
const TYPED_NAME = /^(.+)\.(auto|string|int32|int64|double|decimal|boolean|any)\(\)$/is;
/** `address.city` is a path, while `No.` and `Avg. price` are only names. */
export const PATH = /^[^.]+(\.[^.\s][^.]*){1,99}$/;
/** A name that would be trimmed, or make the header pass for a remark, a typed name or another kind of file. */
const ODD_NAME = /^$|^[\s{["#`/<]|\s$|[\t\r\n]|^sep=|^SQLite format|\(\)$/i;
const HEADER_TYPES: Record<string, ColumnType | undefined> = {
  string: "string",
  int32: "int",
  int64: "long",
  double: "double",
  decimal: "decimal",
  boolean: "bool",
  any: "any",
};

const isFilled = (cell: string): boolean => cell.trim() !== "";
const filledCount = ({ cells }: TableRecord): number => cells.filter(isFilled).length;
const extentOf = ({ cells }: TableRecord): number => cells.findLastIndex(isFilled) + 1;
const isValue = (cell: string): boolean =>
  /^-?[\d.,]+$/.test(cell.trim()) || readDate(cell.trim(), "dmy") !== undefined;

const isDataLike = (cell: string): boolean => isValue(cell) && !/^(19|20)\d\d$/.test(cell.trim());

/** Returns whether a header that has this name as it stands is found, and gives the same name. */
export function isPlainName(name: string): boolean {
  return !ODD_NAME.test(name) && !isDataLike(name);
}

function sampleOf(head: string, delimiter: string, isWhole: boolean): TableRecord[] {
  const records: TableRecord[] = [];
  for (const record of new RecordSplitter(delimiter).split(head, isWhole)) {
    if (record.fault || filledCount(record) > 0) records.push(record);
    if (records.length === SAMPLE_RECORDS) break;
  }
  return records;
}

/** Returns the commonest number, and on a tie the largest. */
function commonest(numbers: number[]): { value: number; count: number } {
  const counts = new Map<number, number>();
  for (const number of numbers) counts.set(number, (counts.get(number) ?? 0) + 1);
  const [value, count] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  return { value, count };
}

/** Returns the delimiter that cuts the most lines into the same number of cells. */
function findDelimiter(head: string, isWhole: boolean): string {
  let best = { delimiter: ",", score: 0 };
  for (const delimiter of DELIMITERS) {
    const records = sampleOf(head, delimiter, isWhole);
    const split = records.filter(({ cells }) => cells.length > 1);
    const { count } = commonest(split.map(({ cells }) => cells.length));
    // Ragged rows count too, for less.
    const lines = split.length >= records.length / 3 ? count + split.length : 0;
    // The wrong delimiter can find more lines, within quoted cells, but not a table without a flaw.
    const isFlawless = count > 1 && count === records.length;
    const score = isFlawless ? lines + 2 * SAMPLE_RECORDS : lines;
    if (score > best.score) best = { delimiter, score };
  }
  return best.delimiter;
}

const isPadded = ({ cells }: TableRecord): boolean =>
  cells.length > 1 && cells.slice(1).every((cell) => cell === "" || cell !== cell.trim()) && isFilled(cells[1]);

/** A title with commas in it may be as wide as the table. Then the next line is what heads the columns of values. */
function isWideTitle([first, second, ...rows]: TableRecord[]): boolean {
  if (rows.length === 0 || second.cells.some(isValue) || filledCount(second) < extentOf(first)) return false;
  const standsApart =
    (second.line > first.line + 1 && rows[0].line === second.line + 1) || (isPadded(first) && !isPadded(second));
  const heads = (cell: string, column: number): boolean =>
    /^\p{L}/u.test(cell) && rows.every(({ cells }) => isValue(cells[column] ?? ""));
  return standsApart && second.cells.some(heads);
}

/**
 * Returns whether the first line may head a single column, whose values such as `1,5` or `Doe, Jane` only look like
 * two.
 */
function mayHeadOneColumn([first, ...rows]: TableRecord[]): boolean {
  if (first.cells.length > 1 || rows[0]?.line !== first.line + 1 || rows.some(({ cells }) => cells.length > 2))
    return false;
  return rows[0].cells.every(isValue) || rows.every((row) => isPadded(row) && !row.cells.some(isValue));
}

function findHeader(records: TableRecord[], delimiter: string): TableRecord {
  if (records[0].cells.some((cell) => TYPED_NAME.test(cell))) return records[0];
  if (delimiter === "," && records.some(({ cells }) => cells.length > 1) && mayHeadOneColumn(records)) {
    const { line } = records[0];
    throw new Error(
      `Line ${line} may be a title, or the header of one column whose values hold commas. ` +
        `Pass --header-line ${line + 1} for the first, or --delimiter tab for the second`,
    );
  }
  const extents = records.map(extentOf);
  const width = commonest(
    extents.some((extent) => extent > 1) ? extents.filter((extent) => extent > 1) : extents,
  ).value;
  const isRemark = (record: TableRecord): boolean => /^(# |sep=)/i.test(record.cells[0] ?? "");
  const isWide = (record: TableRecord): boolean => filledCount(record) > width / 2 && !isRemark(record);
  const widest = records.findIndex((record) => extentOf(record) >= width && isWide(record));
  const hasWideTitle = widest >= 0 && isWideTitle(records.slice(widest));
  const index = hasWideTitle ? widest + 1 : widest;
  const header = records[Math.max(index, 0)];
  const above = records[index - 1];
  if (above && above.line === header.line - 1 && (above.fault || (isWide(above) && header.cells.some(isValue)))) {
    const cause = above.fault ?? "it has fewer cells than the rows below it";
    throw new Error(`Line ${above.line} may be the header, but ${cause}. Name the header with --header-line`);
  }
  if (header.fault) throw new Error(`Line ${header.line}: ${header.fault}`);
  const value = header.cells.find(isDataLike);
  if (value !== undefined) {
    throw new Error(
      `Line ${header.line} holds ${JSON.stringify(value)}, so it looks like data and not like a header. ` +
        `Name the fields with --columns, or confirm it with --header-line ${header.line}`,
    );
  }
  return header;
}

function headerAt(head: string, delimiter: string, isWhole: boolean, line: number): TableRecord {
  for (const record of new RecordSplitter(delimiter).split(head, isWhole)) {
    if (record.line === line && filledCount(record) > 0) return record;
  }
  throw new Error(`There is no header on line ${line}`);
}

/** Text that a spreadsheet would run, or such text behind apostrophes of its own. */
export const FORMULA_START = /^'*(\s*[=+\-@＝＋－＠]|[\t\r])/;

/** Text that a spreadsheet would run is exported behind an apostrophe, which this takes off again. */
export function withoutFormulaGuard(cell: string): string {
  return cell[0] === "'" && FORMULA_START.test(cell) ? cell.slice(1) : cell;
}

function columnsOf(cells: readonly string[], notes: string[]): Pick<Layout, "names" | "types"> {
  const given = cells.map((cell) => withoutFormulaGuard(cell.trim()).replace(TYPED_NAME, "$1"));
  const types = new Map<string, ColumnType>();
  const names = new Set<string>();
  for (const [index, wanted] of given.entries()) {
    const base = wanted || `field${index + 1}`;
    let name = base;
    for (let copy = 2; names.has(name) || (name !== wanted && given.includes(name)); copy++) name = `${base}_${copy}`;
    if (wanted && name !== wanted) notes.push(`Column ${index + 1} repeats the name "${wanted}", and is "${name}".`);
    names.add(name);
    const type = HEADER_TYPES[TYPED_NAME.exec(cells[index].trim())?.[2].toLowerCase() ?? "auto"];
    if (type) types.set(name, type);
  }
  return { names: [...names], types };
}

export function findLayout(head: string, isWhole: boolean, options: ReaderOptions, notes: string[]): Layout {
  const declared = DELIMITER_LINE.exec(head)?.[1];
  const delimiter = options.delimiter ?? (options.format === "tsv" ? "\t" : (declared ?? findDelimiter(head, isWhole)));
  if (options.columns) {
    const headerLine = options.headerLine ?? (declared ? 1 : 0);
    return { delimiter, ...columnsOf(options.columns, notes), header: [], headerLine, isPadded: false };
  }
  const records = sampleOf(head, delimiter, isWhole);
  if (records.length === 0) throw new Error("The table has no header; name the fields with --columns");
  const header = options.headerLine
    ? headerAt(head, delimiter, isWhole, options.headerLine)
    : findHeader(records, delimiter);
  const { line, cells } = header;
  if (line > records[0].line) notes.push(`The header is on line ${line}. What is above it was skipped.`);
  return { delimiter, ...columnsOf(cells, notes), header: cells, headerLine: line, isPadded: isPadded(header) };
}
