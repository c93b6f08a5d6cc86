// The events of a change stream, told apart by `operationType`, as the official driver names them.
import type { Binary, Document, Timestamp } from "bson";
import type { InferIdType } from "../types.ts";

export type ResumeToken = unknown;

export interface ChangeStreamNameSpace {
  db: string;
  coll: string;
}

export interface UpdateDescription<T extends Document = Document> {
  updatedFields?: Partial<T>;
  removedFields?: string[];
  truncatedArrays?: { field: string; newSize: number }[];
  disambiguatedPaths?: Document;
}

interface Event<Type extends string> {
  _id: ResumeToken;
  operationType: Type;
  clusterTime?: Timestamp;
  wallTime?: Date;
  txnNumber?: number;
  lsid?: Document;
  splitEvent?: { fragment: number; of: number };
}

interface CollectionEvent<Type extends string> extends Event<Type> {
  ns: ChangeStreamNameSpace;
  collectionUUID?: Binary;
  operationDescription?: Document;
}

interface DocumentEvent<Type extends string, T> extends CollectionEvent<Type> {
  documentKey: { _id: InferIdType<T> } & Document;
}

export interface ChangeStreamInsertDocument<T extends Document = Document> extends DocumentEvent<"insert", T> {
  fullDocument: T;
}

export interface ChangeStreamUpdateDocument<T extends Document = Document> extends DocumentEvent<"update", T> {
  updateDescription: UpdateDescription<T>;
  fullDocument?: T;
  fullDocumentBeforeChange?: T;
}

export interface ChangeStreamReplaceDocument<T extends Document = Document> extends DocumentEvent<"replace", T> {
  fullDocument: T;
  fullDocumentBeforeChange?: T;
}

export interface ChangeStreamDeleteDocument<T extends Document = Document> extends DocumentEvent<"delete", T> {
  fullDocumentBeforeChange?: T;
}

export type ChangeStreamDropDocument = CollectionEvent<"drop">;
export type ChangeStreamRenameDocument = CollectionEvent<"rename"> & { to: ChangeStreamNameSpace };
export type ChangeStreamDropDatabaseDocument = Event<"dropDatabase"> & { ns: { db: string } };
export type ChangeStreamInvalidateDocument = Event<"invalidate">;

/** These events come only with `showExpandedEvents`. */
type ExpandedEvent = CollectionEvent<
  | "create"
  | "createIndexes"
  | "dropIndexes"
  | "modify"
  | "shardCollection"
  | "reshardCollection"
  | "refineCollectionShardKey"
>;

export type ChangeStreamDocument<T extends Document = Document> =
  | ChangeStreamInsertDocument<T>
  | ChangeStreamUpdateDocument<T>
  | ChangeStreamReplaceDocument<T>
  | ChangeStreamDeleteDocument<T>
  | ChangeStreamDropDocument
  | ChangeStreamRenameDocument
  | ChangeStreamDropDatabaseDocument
  | ChangeStreamInvalidateDocument
  | ExpandedEvent;
