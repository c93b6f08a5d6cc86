import { readInt32 } from "../../base/decode.ts";
import { BrokenStream, MAX_MESSAGE_BYTES, MESSAGE_HEADER_BYTES } from "./protocol.ts";

/** Cuts a stream into messages. It copies only one that came in pieces, and takes no memory on a header's word. */
export class Framer {
  bufferedBytes = 0;
  private chunks: Buffer[] = [];

  add(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.bufferedBytes += chunk.length;
  }

  /** The next whole message, which the caller may overwrite. */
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

  /** The first chunk, joined with as many others as it takes to reach `length`. */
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
