import type { Readable } from "node:stream";
import { MongoGridFSChunkError, MongoGridFSStreamError, MongoRuntimeError } from "../errors.ts";
import { streams } from "../streams.ts";
import type { BucketCollections, GridFSFile, StepOptions } from "./storage.ts";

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
  for await (const { n, data } of chunks
    .find({ files_id: file._id, n: { $gte: expected, $lt: limit } }, steps)
    .sort({ n: 1 })) {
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
