// How GridFS stores a file: as one document in `<bucket>.files`, and its bytes as numbered documents in
// `<bucket>.chunks`.
import type { Document, ObjectId } from "bson";
import type { OperationOptions } from "../call-options.ts";
import type { Collection } from "../collection.ts";

export interface GridFSFile {
  _id: ObjectId;
  length: number;
  chunkSize: number;
  filename: string;
  uploadDate: Date;
  metadata?: Document;
}

export interface BucketCollections {
  readonly files: Collection<GridFSFile>;
  readonly chunks: Collection;
}

/** The options that give each step of one call the same deadline. */
export type StepOptions = Pick<OperationOptions, "deadline" | "timeoutMS"> | undefined;
