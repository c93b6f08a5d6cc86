import type { Writable } from "node:stream";
import type { ObjectId } from "bson";
import { MongoAPIError } from "../errors.ts";
import { streams } from "../streams.ts";
import type { BucketCollections, GridFSFile, StepOptions } from "./storage.ts";

export interface GridFSBucketWriteStream extends Writable {
  readonly id: ObjectId;
  readonly filename: string;
  readonly chunkSizeBytes: number;
  /** The bytes stored so far. */
  length: number;
  done: boolean;
  /** The stored file, once the stream has finished. */
  gridFSFile: GridFSFile | null;
  /** Ends the upload and deletes what it has stored. */
  abort(): Promise<void>;
}

type NewFile = Omit<GridFSFile, "length" | "uploadDate">;

class Upload {
  isAborted = false;
  length = 0;
  /** The step under way. It never rejects. */
  working: Promise<void> = Promise.resolve();
  private readonly buffer: Buffer;
  private filled = 0;
  private chunkCount = 0;

  constructor(
    private readonly collections: BucketCollections,
    private readonly file: NewFile,
    private readonly ensureIndexes: () => Promise<unknown>,
    private readonly steps: StepOptions,
  ) {
    this.buffer = Buffer.allocUnsafe(file.chunkSize);
  }

  async write(bytes: Buffer): Promise<void> {
    for (let at = 0; at < bytes.length && !this.isAborted; ) {
      const copied = bytes.copy(this.buffer, this.filled, at);
      at += copied;
      this.filled += copied;
      if (this.filled === this.buffer.length) await this.storeChunk();
    }
  }

  /** The file's document goes last, so that a reader never finds a file without all its chunks. */
  async finish(): Promise<GridFSFile> {
    if (this.filled > 0) await this.storeChunk();
    await this.ensureIndexes();
    const { _id, chunkSize, ...rest } = this.file;
    const file = { _id, length: this.length, chunkSize, uploadDate: new Date(), ...rest };
    await this.collections.files.insertOne(file, this.steps);
    return file;
  }

  private async storeChunk(): Promise<void> {
    await this.ensureIndexes();
    const data = this.buffer.subarray(0, this.filled);
    await this.collections.chunks.insertOne({ files_id: this.file._id, n: this.chunkCount, data }, this.steps);
    this.chunkCount++;
    this.length += this.filled;
    this.filled = 0;
  }
}

export function uploadStream(
  collections: BucketCollections,
  file: NewFile,
  ensureIndexes: () => Promise<unknown>,
  steps: StepOptions,
): GridFSBucketWriteStream {
  const upload = new Upload(collections, file, ensureIndexes, steps);
  const step = (work: () => Promise<void>, done: (error?: Error) => void): void => {
    if (upload.isAborted) done(new MongoAPIError("Stream has been aborted"));
    else upload.working = work().then(() => done(), done);
  };
  const write = async (bytes: Buffer): Promise<void> => {
    await upload.write(bytes);
    stream.length = upload.length;
  };
  const finish = async (): Promise<void> => {
    stream.gridFSFile = await upload.finish();
    stream.length = upload.length;
    stream.done = true;
  };
  const writable = new (streams().Writable)({
    write: (bytes, _encoding, done) => step(() => write(bytes), done),
    final: (done) => step(finish, done),
  });
  const stream: GridFSBucketWriteStream = Object.assign(writable, {
    id: file._id,
    filename: file.filename,
    chunkSizeBytes: file.chunkSize,
    length: 0,
    done: false,
    gridFSFile: null,
    async abort(): Promise<void> {
      if (writable.writableEnded) throw new MongoAPIError("Cannot abort a stream that has already completed");
      if (upload.isAborted) throw new MongoAPIError("Cannot call abort() on a stream twice");
      upload.isAborted = true;
      await upload.working;
      await collections.chunks.deleteMany({ files_id: file._id });
    },
  });
  return stream;
}
