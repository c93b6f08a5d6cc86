// OP_COMPRESSED: the header, then the inner operation (i32), its size without a header (i32), the compressor (u8),
// data.
import { promisify } from "node:util";
import { readInt32 } from "../../base/decode.ts";
import { lazy } from "../../base/lazy.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import type { Value } from "../../base/values.ts";
import { BrokenStream, MESSAGE_HEADER_BYTES, OPERATION_OFFSET, OpCode } from "./protocol.ts";

const SIZE_OFFSET = 20;
const COMPRESSOR_OFFSET = 24;
const DATA_OFFSET = 25;
const NOOP = 0;
const ZLIB = 2;
/** Compressing more than this would hold up the event loop, so it is done in the thread pool. */
const INLINE_BYTES = 128 * 1024;

const zlib = lazy((): typeof import("node:zlib") => process.getBuiltinModule("node:zlib"));

/** Returns the compressors that we support among those that a handshake offers. */
export function agreeCompressors(offered: Value[]): Value[] {
  return offered.filter((name) => name === "zlib");
}

export function compressorOf(message: Buffer): number {
  return message[COMPRESSOR_OFFSET];
}

function inflate(data: Buffer, size: number): MaybePromise<Buffer> {
  const options = { maxOutputLength: size };
  return size <= INLINE_BYTES ? zlib().inflateSync(data, options) : promisify(zlib().inflate)(data, options);
}

function deflate(data: Buffer): MaybePromise<Buffer> {
  const options = { level: 1 };
  if (data.length <= INLINE_BYTES) return zlib().deflateSync(data, options);
  return promisify(zlib().deflate)(data, options);
}

/** Returns a message with the ids of `original`, and `data` at `dataOffset`. */
function rewrap(original: Buffer, operation: number, data: Buffer, dataOffset: number): Buffer {
  const message = Buffer.allocUnsafe(dataOffset + data.length);
  original.copy(message, 0, 0, MESSAGE_HEADER_BYTES);
  message.writeInt32LE(message.length, 0);
  message.writeInt32LE(operation, OPERATION_OFFSET);
  message.set(data, dataOffset);
  return message;
}

export function decompress(message: Buffer, maxBytes: number): MaybePromise<Buffer> {
  const compressor = compressorOf(message);
  if (compressor !== NOOP && compressor !== ZLIB) throw new BrokenStream("An unknown compressor");
  const size = readInt32(message, SIZE_OFFSET);
  if (size <= 0 || size > maxBytes - MESSAGE_HEADER_BYTES) throw new BrokenStream(`A message of ${size} bytes`);
  const data = message.subarray(DATA_OFFSET);
  return andThen(compressor === ZLIB ? inflate(data, size) : data, (plain) => {
    if (plain.length !== size) throw new BrokenStream("A compressed message of another size than it says");
    return rewrap(message, readInt32(message, MESSAGE_HEADER_BYTES), plain, MESSAGE_HEADER_BYTES);
  });
}

export function compress(message: Buffer, compressor: number): MaybePromise<Buffer> {
  const plain = message.subarray(MESSAGE_HEADER_BYTES);
  return andThen(compressor === ZLIB ? deflate(plain) : plain, (data) => {
    const wrapped = rewrap(message, OpCode.compressed, data, DATA_OFFSET);
    wrapped.writeInt32LE(readInt32(message, OPERATION_OFFSET), MESSAGE_HEADER_BYTES);
    wrapped.writeInt32LE(plain.length, SIZE_OFFSET);
    wrapped[COMPRESSOR_OFFSET] = compressor;
    return wrapped;
  });
}
