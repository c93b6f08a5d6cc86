// CSV and TSV. A first pass over the whole file finds each column's type, and a second makes the documents.
import type { BsonWriter } from "../../base/encode.ts";
import { BsonType, type Value } from "../../base/values.ts";
import { asGiven, CELL_READERS, type CellFormat, keepsText, NO_VALUE, readJsonCell } from "./cells.ts";
import { ColumnSurvey, concludeFormats } from "./inference.ts";
import { NOT_UTF8, type TextInput } from "./input.ts";
import { type Layout, PATH } from "./layout.ts";
import { Margins } from "./margins.ts";
import { DocumentCollector, type FileContents, type ReadBatch, type ReaderOptions } from "./reader.ts";
import { RecordSplitter, type TableRecord } from "./records.ts";

/** Field names to column numbers, or to the shapes of subdocuments. */
type Shape = Map<string, number | Shape>;

/** The line that Markdown and SQL shells draw below a header. */
const RULE = /^\s*(:?-+:?)?\s*$/;

/** A column of type `any` may have its name in JSON's quotes, which keeps points and blanks as they are. */
function quotedName(name: string, { types }: Layout): string | undefined {
  const value = name[0] === '"' && types.get(name) === "any" ? readJsonCell(name) : undefined;
  return typeof value === "string" ? value : undefined;
}

function shapeOf(layout: Layout): Shape {
  const { names } = layout;
  const root: Shape = new Map();
  const taken = new Set(names);
  for (const [column, name] of names.entries()) {
    const quoted = quotedName(name, layout);
    if ((quoted ?? name).includes("\0")) throw new Error(`The name of column ${column + 1} holds a NUL`);
    const path = quoted === undefined && PATH.test(name) ? name.split(".") : [quoted ?? name];
    const clashes = path.some((_, length) => taken.has(path.slice(0, length).join(".")));
    const parents = clashes ? [name] : path;
    const last = parents.pop() as string;
    let shape = root;
    for (const parent of parents) {
      if (!shape.has(parent)) shape.set(parent, new Map());
      shape = shape.get(parent) as Shape;
    }
    shape.set(last, column);
  }
  return root;
}

function writeShape(writer: BsonWriter, shape: Shape, values: readonly (Value | undefined)[]): void {
  const start = writer.open();
  for (const [name, member] of shape) {
    if (typeof member === "number") {
      const value = values[member];
      if (value !== undefined) writer.field(name, value);
      continue;
    }
    const fieldStart = writer.length;
    writer.byte(BsonType.object);
    writer.name(name);
    const emptyEnd = writer.length + 5;
    writeShape(writer, member, values);
    if (writer.length === emptyEnd) writer.length = fieldStart;
  }
  writer.close(start);
}

class Table {
  private margins: Margins | undefined;
  private formats: CellFormat[] = [];
  private readonly shape: Shape;
  /** Only a program writes the type `any`, and it puts no totals, units or footnotes around its rows. */
  private readonly hasMargins: boolean;

  constructor(
    private readonly text: TextInput,
    private readonly layout: Layout,
  ) {
    this.shape = shapeOf(layout);
    this.hasMargins = ![...layout.types.values()].includes("any");
  }

  /** Yields the records below the header, a chunk of the file at a time. */
  private async *records(): AsyncGenerator<Iterable<TableRecord>> {
    const splitter = new RecordSplitter(this.layout.delimiter);
    for await (const chunk of this.text.chunks()) yield splitter.split(chunk.toString(), false);
    yield splitter.split("", true);
  }

  /**
   * Returns false for what is above the header, for empty rows, and for a repeated header, as in files that were
   * joined.
   */
  private isRow(record: TableRecord): boolean {
    const { line, cells, fault } = record;
    const { header, headerLine } = this.layout;
    if (line <= headerLine || (cells.length === 1 && cells[0] === "```")) return false;
    if (this.margins && line >= this.margins.footnotesLine) return false;
    if (fault) return true;
    const mayBeRule = line === headerLine + 1 && header.length > 1 && cells.some((cell) => cell.includes("-"));
    if (mayBeRule && cells.every((cell) => RULE.test(cell))) return false;
    if (header.length > 1 && header.every((name, column) => cells[column]?.trim() === name.trim())) return false;
    return cells.some((cell, column) => cell.trim() !== "" || this.isEmptyText(record, column));
  }

  /** Many programs quote every cell, so a pair of quotes is empty text only where the header says `string`. */
  private isEmptyText({ quotedEmpty }: TableRecord, column: number): boolean {
    const { names, types } = this.layout;
    return quotedEmpty?.has(column) === true && types.get(names[column]) === "string";
  }

  private faultOf({ line, cells, fault }: TableRecord): string | undefined {
    const width = this.layout.names.length;
    if (fault) return fault;
    if (this.margins?.faults.has(line)) return this.margins.faults.get(line);
    if (this.text.isDamaged && cells.some((cell) => cell.includes("\ufffd"))) return NOT_UTF8;
    const isTooWide = cells.length > width && cells.slice(width).some((cell) => cell.trim() !== "");
    if (!isTooWide && (cells.length > 1 || width <= 2)) return undefined;
    return `it has ${cells.length} ${cells.length === 1 ? "cell" : "cells"}, and the table has ${width} columns`;
  }

  async survey(options: ReaderOptions, notes: string[]): Promise<void> {
    const { names, delimiter } = this.layout;
    const surveys = names.map((name) => new ColumnSurvey(name, options));
    let firstShort: number | undefined;
    const isSound = (record: TableRecord): boolean => !this.faultOf(record);
    const see = ({ cells, line }: TableRecord): void => {
      if (cells.length < names.length) firstShort = Math.min(firstShort ?? line, line);
      for (let i = Math.min(cells.length, names.length) - 1; i >= 0; i--) surveys[i].see(cells[i], line);
    };
    const margins = new Margins(names.length, isSound, see);
    let followsGap = false;
    for await (const records of this.records()) {
      for (const record of records) {
        const isRow = this.isRow(record);
        if (isRow && this.hasMargins && !record.fault) margins.add(record, followsGap);
        else if (isRow && isSound(record)) see(record);
        followsGap = !isRow;
      }
    }
    margins.finish((column) => surveys[column]?.holdsNumbers, notes);
    this.margins = margins;
    if (firstShort) {
      notes.push(`Some rows, the first on line ${firstShort}, end early. Their last fields are left out.`);
    }
    this.formats = concludeFormats(surveys, delimiter, options, notes);
  }

  async *rows(): AsyncGenerator<ReadBatch> {
    const collector = new DocumentCollector();
    const values = new Array<Value | undefined>(this.formats.length);
    for await (const records of this.records()) {
      for (const record of records) {
        if (!this.isRow(record)) continue;
        const fault = this.faultOf(record) ?? this.readCells(record, values);
        if (fault) {
          collector.refuse(record.line, fault, this.margins?.faults.has(record.line));
        } else {
          writeShape(collector.writer, this.shape, values);
          collector.keep(record.line);
        }
      }
      yield collector.take();
    }
  }

  /** Fills `values`. Returns what is wrong with the row, if anything. */
  private readCells(record: TableRecord, values: (Value | undefined)[]): string | undefined {
    const { formats, layout } = this;
    for (let column = 0; column < formats.length; column++) {
      const format = formats[column];
      const cell = record.cells[column] ?? "";
      const text = keepsText(format.type) && !layout.isPadded ? cell : cell.trim();
      if (text === "") {
        values[column] = this.isEmptyText(record, column) ? "" : undefined;
        continue;
      }
      values[column] = CELL_READERS[format.type](format.isGiven ? asGiven(text, format.type) : text, format);
      if (values[column] === undefined && !NO_VALUE.test(text)) {
        const shown = JSON.stringify(text.slice(0, 40));
        return `${shown} in the column "${layout.names[column]}" is not of type ${format.type}`;
      }
    }
    return undefined;
  }
}

export async function openTable(
  text: TextInput,
  layout: Layout,
  options: ReaderOptions,
  notes: string[],
): Promise<FileContents> {
  const unknown = [...(options.types?.keys() ?? [])].find((name) => !layout.names.includes(name));
  if (unknown !== undefined)
    throw new Error(`There is no column "${unknown}". The columns are ${layout.names.join(", ")}`);
  const table = new Table(text, layout);
  await table.survey({ ...options, types: new Map([...layout.types, ...(options.types ?? [])]) }, notes);
  return { rows: () => table.rows() };
}
