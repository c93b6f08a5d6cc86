// The package's public surface.
export {
  Binary,
  BSON,
  BSONError,
  BSONRegExp,
  BSONSymbol,
  BSONType,
  Code,
  DBRef,
  Decimal128,
  type Document,
  Double,
  EJSON,
  Int32,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from "bson";
export type { Clock, Timer } from "../base/clock.ts";
export { Admin, type ListDatabasesOptions, type ListDatabasesResult } from "./api/admin.ts";
export type {
  AggregateOptions,
  BulkWriteOptions,
  DeleteOptions,
  ExplainVerbosityLike,
  FindOneAndDeleteOptions,
  FindOneAndReplaceOptions,
  FindOneAndUpdateOptions,
  FindOptions,
  InsertOneOptions,
  OperationOptions,
  RenameOptions,
  ReplaceOptions,
  UpdateOptions,
} from "./api/call-options.ts";
export { Client } from "./api/client.ts";
export type { BSONSerializeOptions } from "./api/codec/bson-options.ts";
export { Collection } from "./api/collection.ts";
export * from "./api/constants.ts";
export { AggregationCursor } from "./api/cursor/aggregation-cursor.ts";
export type * from "./api/cursor/change-events.ts";
export { ChangeStream, type ChangeStreamOptions } from "./api/cursor/change-stream.ts";
export type { CommandCursor, RunCommandCursor } from "./api/cursor/command-cursor.ts";
export { AbstractCursor } from "./api/cursor/cursor.ts";
export { FindCursor } from "./api/cursor/find-cursor.ts";
export type { ResumableCursor } from "./api/cursor/resumable.ts";
export { type CollectionInfo, type CreateCollectionOptions, Db, type ListCollectionsOptions } from "./api/db.ts";
export type * from "./api/driver-names.ts";
export {
  MongoAPIError,
  MongoBatchReExecutionError,
  MongoChangeStreamError,
  MongoCursorExhaustedError,
  MongoCursorInUseError,
  MongoDriverError,
  MongoError,
  MongoExpiredSessionError,
  MongoGridFSChunkError,
  MongoGridFSStreamError,
  MongoInvalidArgumentError,
  MongoMissingDependencyError,
  MongoNetworkError,
  MongoNetworkTimeoutError,
  MongoNotConnectedError,
  MongoOperationTimeoutError,
  MongoRuntimeError,
  MongoServerError,
  MongoServerSelectionError,
  MongoTailableCursorError,
  MongoTransactionError,
  MongoWriteConcernError,
} from "./api/errors.ts";
export { GridFSBucket, type GridFSBucketOptions, type GridFSBucketWriteStreamOptions } from "./api/gridfs/bucket.ts";
export type { GridFSBucketReadStream, GridFSBucketWriteStream, GridFSFile } from "./api/gridfs/files.ts";
export type {
  CreateIndexesOptions,
  IndexDescription,
  IndexDescriptionCompact,
  IndexDescriptionInfo,
  IndexDirection,
  IndexSpecification,
} from "./api/indexes.ts";
export { type OpenOptions, open } from "./api/open.ts";
export { ClientSession, type ClientSessionOptions, type TransactionOptions } from "./api/session.ts";
export type { PkFactory, ReadConcernLike, ReadPreferenceLike, WriteConcernSettings } from "./api/settings.ts";
export type { ShardDistribution } from "./api/shell/distribution.ts";
export type { ReplicaSetHelpers } from "./api/shell/rs.ts";
export type { ShardingHelpers } from "./api/shell/sh.ts";
export type { ShardingStatus } from "./api/shell/status.ts";
export type * from "./api/types.ts";
export type { AnyBulkWriteOperation } from "./api/write/bulk.ts";
export type { BulkOperation } from "./api/write/bulk-builder.ts";
export {
  BulkWriteResult,
  MongoBulkWriteError,
  type WriteConcernError,
  type WriteError,
} from "./api/write/bulk-result.ts";
export {
  type ClientBulkWriteModel,
  type ClientBulkWriteOptions,
  type ClientBulkWriteResult,
  MongoClientBulkWriteError,
} from "./api/write/client-bulk.ts";
export type { Dashboard, DashboardOptions } from "./dashboard/server.ts";
export type { ListenOptions } from "./wire/listen-options.ts";
export type { Listener } from "./wire/server.ts";
