// Further names of the driver's types, so that a program's imports hold. Shardlite has fewer types, which serve for several.
import type { Document } from "bson";
import type { CommandCursor } from "./cursor/command-cursor.ts";
import type { CollectionInfo } from "./db.ts";
import type { IndexDescriptionInfo } from "./indexes.ts";
import type { ClientSession } from "./session.ts";
import type { AnyBulkWriteOperation } from "./write/bulk.ts";

export type {
  CountOptions as CountDocumentsOptions,
  CursorOptions as AbstractCursorOptions,
  CursorOptions as ListIndexesOptions,
  CursorOptions as RunCursorCommandOptions,
  FindOptions as FindOneOptions,
  OperationOptions as CommandOperationOptions,
  OperationOptions as DropCollectionOptions,
  OperationOptions as DropDatabaseOptions,
  OperationOptions as DropIndexesOptions,
  OperationOptions as EstimatedDocumentCountOptions,
  OperationOptions as RunCommandOptions,
  QueryOptions as DistinctOptions,
} from "./call-options.ts";
export type { Client as MongoClient } from "./client.ts";
export type { CreateIndexesOptions as CreateIndexOptions } from "./indexes.ts";
export type { InheritedOptions as CollectionOptions, InheritedOptions as DbOptions } from "./settings.ts";
export type { Filter as StrictFilter, UpdateFilter as StrictUpdateFilter } from "./types.ts";
export type {
  BulkOperation as BulkOperationBase,
  BulkOperation as OrderedBulkOperation,
  BulkOperation as UnorderedBulkOperation,
} from "./write/bulk-builder.ts";

export type ListCollectionsCursor<Info = CollectionInfo> = CommandCursor<Info>;
export type ListIndexesCursor = CommandCursor<IndexDescriptionInfo>;
export type WithSessionCallback<T = unknown> = (session: ClientSession) => Promise<T>;
export type WithTransactionCallback<T = unknown> = WithSessionCallback<T>;

type Model<T extends Document, Name extends string> = Extract<AnyBulkWriteOperation<T>, Record<Name, unknown>>[Name];

export type InsertOneModel<T extends Document = Document> = Model<T, "insertOne">;
export type ReplaceOneModel<T extends Document = Document> = Model<T, "replaceOne">;
export type UpdateOneModel<T extends Document = Document> = Model<T, "updateOne">;
export type UpdateManyModel<T extends Document = Document> = Model<T, "updateMany">;
export type DeleteOneModel<T extends Document = Document> = Model<T, "deleteOne">;
export type DeleteManyModel<T extends Document = Document> = Model<T, "deleteMany">;
