// MongoDB's wire protocol. Integers are little-endian. Every message starts with
//
//    0  i32  length, with this header
//    4  i32  its id
//    8  i32  the id of the message that it answers
//   12  i32  operation
//
// OP_MSG goes on with flags, then sections: one body (kind 0, a document) and any sequences (kind 1: a length, a field
// name, documents back to back). A CRC-32C of all before it may end it.

import { readInt32 } from "../../base/decode.ts";
import { lazy } from "../../base/lazy.ts";

export const MESSAGE_HEADER_BYTES = 16;
export const ID_OFFSET = 4;
export const OPERATION_OFFSET = 12;
export const CHECKSUM_BYTES = 4;
export const MAX_MESSAGE_BYTES = 48_000_000;
/** A client that has not logged in cannot make the server hold more than this. */
export const MAX_UNAUTHENTICATED_MESSAGE_BYTES = 64 * 1024;
/** A command or a reply may be a little larger than the largest document, so that it can hold one. */
export const MAX_BODY_BYTES = 16 * 1024 * 1024 + 16 * 1024;

export const OpCode = { reply: 1, query: 2004, compressed: 2012, message: 2013 } as const;
export const Flag = { checksum: 1, moreToCome: 2, exhaustAllowed: 1 << 16 } as const;
export const Section = { body: 0, sequence: 1 } as const;

export const HELLO_NAMES: ReadonlySet<string | undefined> = new Set(["hello", "isMaster", "ismaster"]);

/** The stream cannot be trusted any further, so the connection closes without a reply. */
export class BrokenStream extends Error {
  override readonly name = "BrokenStream";
}

const CASTAGNOLI = 0x82f63b78;

const remainders = lazy(
  (): Int32Array =>
    Int32Array.from({ length: 256 }, (_, byte) => {
      let remainder = byte;
      for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? CASTAGNOLI : 0);
      return remainder;
    }),
);

/** CRC-32C of the bytes before `end`, as a signed integer. */
export function checksumOf(bytes: Uint8Array, end: number): number {
  const table = remainders();
  let sum = -1;
  for (let at = 0; at < end; at++) sum = table[(sum ^ bytes[at]) & 0xff] ^ (sum >>> 8);
  return ~sum;
}

/**
 * Cuts a stream into messages. It copies only a message that came in pieces, and never allocates for a claimed length.
 */
export class Framer {
  bufferedBytes = 0;
  private chunks: Buffer[] = [];

  add(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.bufferedBytes += chunk.length;
  }

  /** Returns the next whole message, which the caller may overwrite. */
  next(maxBytes = MAX_MESSAGE_BYTES): Buffer | undefined {
    if (this.bufferedBytes < 4) return undefined;
    const length = readInt32(this.front(4), 0);
    if (length < MESSAGE_HEADER_BYTES || length > maxBytes) throw new BrokenStream(`A message of ${length} bytes`);
    if (this.bufferedBytes < length) return undefined;
    const front = this.front(length);
    this.bufferedBytes -= length;
    if (front.length === length) return this.chunks.shift();
    this.chunks[0] = front.subarray(length);
    return front.subarray(0, length);
  }

  /** Returns the first chunk, joined with as many others as it takes to reach `length`. */
  private front(length: number): Buffer {
    if (this.chunks[0].length >= length) return this.chunks[0];
    let count = 0;
    let total = 0;
    while (total < length) total += this.chunks[count++].length;
    const joined = Buffer.concat(this.chunks.slice(0, count), total);
    this.chunks.splice(0, count, joined);
    return joined;
  }
}
