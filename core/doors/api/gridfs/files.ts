// The streams that write and read a GridFS file. A file is one document in `<bucket>.files`, and its bytes are numbered
// documents in `<bucket>.chunks`.

import type { Readable, Writable } from "node:stream";
import type { Document, ObjectId } from "bson";
import type { OperationOptions } from "../call-options.ts";
import type { Collection } from "../collection.ts";
import { MongoAPIError, MongoGridFSChunkError, MongoGridFSStreamError, MongoRuntimeError } from "../errors.ts";
import { streams } from "../streams.ts";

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

export interface ByteRange {
  start?: number;
  /** The byte after the last one wanted. */
  end?: number;
}

export interface GridFSBucketReadStream extends Readable {
  start(start?: number): this;
  end(end?: number): this;
  abort(): Promise<void>;
}

export function downloadStream(
  collections: BucketCollections,
  name: string,
  findFile: () => Promise<GridFSFile | null>,
  initialRange: ByteRange,
  steps: StepOptions,
): GridFSBucketReadStream {
  const range = { ...initialRange };
  let hasStarted = false;
  async function* read(): AsyncGenerator<Buffer> {
    hasStarted = true;
    const file = await findFile();
    if (!file)
      throw Object.assign(new MongoRuntimeError(`FileNotFound: file ${name} was not found`), { code: "ENOENT" });
    stream.emit("file", file);
    yield* readRange(collections, file, range, steps);
  }
  const limit = (part: ByteRange): GridFSBucketReadStream => {
    if (hasStarted) throw new MongoGridFSStreamError("Options cannot be changed after the stream is initialized");
    Object.assign(range, part);
    return stream;
  };
  const stream: GridFSBucketReadStream = Object.assign(streams().Readable.from(read(), { objectMode: false }), {
    start: (start = 0) => limit({ start }),
    end: (end?: number) => limit({ end }),
    abort: async () => void stream.destroy(),
  });
  return stream;
}

/** The engine puts out about this much at once. A larger batch of chunks would be copied once more, to join it. */
const READ_AHEAD_BYTES = 1000 * 1024;

async function* readRange(
  { chunks }: BucketCollections,
  file: GridFSFile,
  range: ByteRange,
  steps: StepOptions,
): AsyncGenerator<Buffer> {
  const { length, chunkSize } = file;
  const { start = 0, end = length } = range;
  if (start < 0 || start > end || end > length) {
    throw new MongoGridFSStreamError(`The range from ${start} to ${end} does not lie in a file of ${length} bytes`);
  }
  if (start === end) return;
  let expected = Math.floor(start / chunkSize);
  const limit = Math.ceil(end / chunkSize);
  const wanted = { files_id: file._id, n: { $gte: expected, $lt: limit } };
  const batchSize = Math.ceil(READ_AHEAD_BYTES / chunkSize);
  for await (const { n, data } of chunks.find(wanted, { sort: { n: 1 }, batchSize, ...steps })) {
    if (n !== expected) {
      const fault = n > expected ? "ChunkIsMissing" : "ExtraChunk";
      throw new MongoGridFSChunkError(`${fault}: Got unexpected n: ${n}, expected: ${expected}`);
    }
    const offset = n * chunkSize;
    const size = Math.min(chunkSize, length - offset);
    if (data.length !== size) {
      throw new MongoGridFSChunkError(`ChunkIsWrongSize: Got unexpected length: ${data.length}, expected: ${size}`);
    }
    yield data.subarray(Math.max(0, start - offset), end - offset);
    expected++;
  }
  if (expected < limit) throw new MongoGridFSChunkError(`ChunkIsMissing: The file ends before chunk ${expected}`);
}
