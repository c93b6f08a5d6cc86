// What the readers of all formats share: their options, and the batches in which they return documents and bad rows.
import type { Batch } from "../../base/batch.ts";
import { BsonWriter } from "../../base/encode.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";

export const INPUT_FORMATS = ["json", "nedb", "csv", "tsv", "bson"] as const;
export type InputFormat = (typeof INPUT_FORMATS)[number];

export const COLUMN_TYPES = [
  "string",
  "int",
  "long",
  "double",
  "decimal",
  "bool",
  "date",
  "objectId",
  "json",
  "any",
] as const;
export type ColumnType = (typeof COLUMN_TYPES)[number];

export type DecimalMark = "point" | "comma";
export type DateOrder = "dmy" | "mdy";

/** Each option settles something that is otherwise told from the content. */
export interface ReaderOptions {
  readonly format?: InputFormat;
  readonly encoding?: string;
  /** The path of the array that holds the documents, in JSON that wraps them. */
  readonly records?: string;
  readonly delimiter?: string;
  readonly headerLine?: number;
  /** The field names of a table that has no header. */
  readonly columns?: readonly string[];
  readonly types?: ReadonlyMap<string, ColumnType>;
  readonly decimal?: DecimalMark;
  readonly dateOrder?: DateOrder;
}

export interface BadRow {
  readonly line: number;
  readonly message: string;
  /** A row is redundant if the data is whole without it, as with a total or a repeated `_id`. */
  readonly isRedundant?: boolean;
}

export interface ReadBatch {
  readonly documents: Batch;
  /** The line on which each document starts; in a BSON file, its number. */
  readonly lines: readonly number[];
  readonly bad: readonly BadRow[];
}

export interface FileContents {
  /** Returns the documents in the file's order. Each call reads the file again. */
  rows(): AsyncGenerator<ReadBatch>;
  /** Specifications of the indexes that the file asks for. */
  readonly indexes?: readonly Doc[];
}

const INITIAL_BYTES = 64 * 1024;

/** Gathers the documents that a reader writes, and the rows that it could not read. */
export class DocumentCollector {
  readonly writer = new BsonWriter(INITIAL_BYTES);
  private lines: number[] = [];
  private bad: BadRow[] = [];
  private keptBytes = 0;

  /** The size of what was written since the last document. */
  get pendingBytes(): number {
    return this.writer.length - this.keptBytes;
  }

  /** Keeps the document that was just written. */
  keep(line: number): void {
    const size = this.pendingBytes;
    if (size > MAX_DOCUMENT_BYTES) {
      this.refuse(line, `the document takes ${size} bytes, and the limit is 16 MB`);
      return;
    }
    this.lines.push(line);
    this.keptBytes = this.writer.length;
  }

  /** Forgets what was written since the last document. */
  discard(): void {
    this.writer.length = this.keptBytes;
  }

  refuse(line: number, message: string, isRedundant = false): void {
    this.discard();
    this.bad.push({ line, message, isRedundant });
  }

  take(): ReadBatch {
    const { writer, lines, bad } = this;
    const bytes = Buffer.from(writer.view());
    writer.length = 0;
    this.keptBytes = 0;
    this.lines = [];
    this.bad = [];
    return { documents: { bytes, count: lines.length }, lines, bad };
  }
}
