import type { Batch } from "../../base/batch.ts";
import type { Doc } from "../../base/values.ts";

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
  /** Whether the data is whole without it, as for a total or a repeated `_id`. */
  readonly isRedundant?: boolean;
}

export interface ReadBatch {
  readonly documents: Batch;
  /** The line on which each document starts; in a BSON file, its number. */
  readonly lines: readonly number[];
  readonly bad: readonly BadRow[];
}

export interface FileContents {
  /** The documents in the file's order. Each call reads the file again. */
  rows(): AsyncGenerator<ReadBatch>;
  /** Specifications of the indexes that the file asks for. */
  readonly indexes?: readonly Doc[];
}
