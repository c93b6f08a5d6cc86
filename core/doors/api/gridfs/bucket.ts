// The driver's GridFSBucket.

import { type Document, ObjectId } from "bson";
import { systemClock } from "../../../base/clock.ts";
import type { FindOptions } from "../call-options.ts";
import type { Collection } from "../collection.ts";
import type { FindCursor } from "../cursor/find-cursor.ts";
import type { Db } from "../db.ts";
import { invalidArgument, MongoRuntimeError } from "../errors.ts";
import { Deadline, raceLimits, type TimeoutOptions } from "../limits.ts";
import { checkTimeout, type InheritedOptions } from "../settings.ts";
import type { Filter } from "../types.ts";
import {
  type BucketCollections,
  type ByteRange,
  downloadStream,
  type GridFSBucketReadStream,
  type GridFSBucketWriteStream,
  type GridFSFile,
  type StepOptions,
  uploadStream,
} from "./files.ts";

export interface GridFSBucketOptions extends Pick<InheritedOptions, "writeConcern" | "readPreference" | "timeoutMS"> {
  bucketName?: string;
  chunkSizeBytes?: number;
}

export interface GridFSBucketWriteStreamOptions extends TimeoutOptions {
  id?: ObjectId;
  chunkSizeBytes?: number;
  metadata?: Document;
}

const DEFAULT_CHUNK_BYTES = 255 * 1024;

/** In its methods, `timeoutMS` is for the whole of a stream, or of a call that has several steps. */
export class GridFSBucket {
  private readonly collections: BucketCollections;
  private readonly chunkSizeBytes: number;
  private readonly timeoutMS: number | undefined;
  private indexing: Promise<unknown> | undefined;

  constructor(
    private readonly db: Db,
    { bucketName = "fs", chunkSizeBytes = DEFAULT_CHUNK_BYTES, ...options }: GridFSBucketOptions = {},
  ) {
    const inherited = { ...options, promoteValues: true, promoteLongs: true, useBigInt64: false, raw: false };
    this.collections = {
      files: db.collection(`${bucketName}.files`, inherited),
      chunks: db.collection(`${bucketName}.chunks`, { ...inherited, promoteBuffers: true }),
    };
    this.chunkSizeBytes = chunkSizeBytes;
    this.timeoutMS = options.timeoutMS ?? db.timeoutMS;
  }

  openUploadStream(filename: string, options: GridFSBucketWriteStreamOptions = {}): GridFSBucketWriteStream {
    const { id = new ObjectId(), chunkSizeBytes: chunkSize = this.chunkSizeBytes, metadata } = options;
    if (!Number.isInteger(chunkSize) || chunkSize < 1)
      invalidArgument("chunkSizeBytes must be a positive whole number");
    const file = { _id: id, chunkSize, filename, ...(metadata && { metadata }) };
    const steps = this.startCall(options);
    const ensureIndexes = (): Promise<unknown> => raceLimits(this.ensureIndexes(), steps ?? {});
    return uploadStream(this.collections, file, ensureIndexes, steps);
  }

  openUploadStreamWithId(
    id: ObjectId,
    filename: string,
    options?: GridFSBucketWriteStreamOptions,
  ): GridFSBucketWriteStream {
    return this.openUploadStream(filename, { ...options, id });
  }

  openDownloadStream(id: ObjectId, options: ByteRange & TimeoutOptions = {}): GridFSBucketReadStream {
    const steps = this.startCall(options);
    const findFile = (): Promise<GridFSFile | null> => this.collections.files.findOne({ _id: { $eq: id } }, steps);
    return downloadStream(this.collections, String(id), findFile, options, steps);
  }

  /** Revision 0 is the first upload of that name, and -1, the default, the last. */
  openDownloadStreamByName(
    filename: string,
    options: ByteRange & TimeoutOptions & { revision?: number } = {},
  ): GridFSBucketReadStream {
    const { revision = -1, ...range } = options;
    const steps = this.startCall(options);
    const way = revision < 0 ? -1 : 1;
    const choice: FindOptions = { sort: { uploadDate: way, _id: way }, skip: revision < 0 ? -revision - 1 : revision };
    const findFile = (): Promise<GridFSFile | null> =>
      this.collections.files.findOne({ filename: { $eq: filename } }, { ...choice, ...steps });
    return downloadStream(this.collections, filename, findFile, range, steps);
  }

  find(filter: Filter<GridFSFile> = {}, options?: FindOptions): FindCursor<GridFSFile> {
    return this.collections.files.find(filter, options);
  }

  async rename(id: ObjectId, filename: string, options?: TimeoutOptions): Promise<void> {
    const { files } = this.collections;
    const { matchedCount } = await files.updateOne({ _id: { $eq: id } }, { $set: { filename } }, options);
    if (matchedCount === 0) throw new MongoRuntimeError(`File with id ${id} not found`);
  }

  async delete(id: ObjectId, options?: TimeoutOptions): Promise<void> {
    const steps = this.startCall(options);
    const { deletedCount } = await this.collections.files.deleteOne({ _id: { $eq: id } }, steps);
    // An upload that never finished has chunks and no file.
    await this.collections.chunks.deleteMany({ files_id: { $eq: id } }, steps);
    if (deletedCount === 0) throw new MongoRuntimeError(`File not found for id ${id}`);
  }

  async drop(options?: TimeoutOptions): Promise<void> {
    const steps = this.startCall(options);
    this.indexing = undefined;
    await this.collections.files.drop(steps);
    await this.collections.chunks.drop(steps);
  }

  private startCall(options: TimeoutOptions | undefined): StepOptions {
    const timeoutMS = checkTimeout(options?.timeoutMS) ?? this.timeoutMS;
    // The official driver's Db, which a mongodb:// address gives, has no clock.
    const clock = this.db.clock ?? systemClock;
    return timeoutMS === undefined ? undefined : { timeoutMS, deadline: Deadline.after(clock, timeoutMS) };
  }

  private ensureIndexes(): Promise<unknown> {
    const { files, chunks } = this.collections;
    this.indexing ??= Promise.all([
      ensureIndex(files as unknown as Collection, { filename: 1, uploadDate: 1 }, false),
      ensureIndex(chunks, { files_id: 1, n: 1 }, true),
    ]).catch((error) => {
      this.indexing = undefined;
      throw error;
    });
    return this.indexing;
  }
}

/** An index on these keys may be there with other options, as when sharding the chunks made it. */
async function ensureIndex(collection: Collection, key: Record<string, number>, unique: boolean): Promise<void> {
  const indexes = await collection.indexes().catch(() => []);
  if (indexes.some((index) => JSON.stringify(index.key) === JSON.stringify(key))) return;
  await collection.createIndex(key, unique ? { unique } : undefined);
}
