// A file that can be read more than once, in pieces: as bytes, or as UTF-8 text whatever it was saved in.

import { isAscii, isUtf8 } from "node:buffer";
import { createReadStream, createWriteStream } from "node:fs";
import { mkdtemp, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { TextDecoder } from "node:util";
import { createGunzip } from "node:zlib";

export const STANDARD_STREAM = "-";
const CHUNK_BYTES = 1024 * 1024;
const GZIP_MAGIC = Buffer.from([0x1f, 0x8b, 0x08]);

/** Returns at least `count` bytes from the start, if there are that many. */
export async function headOf(chunks: AsyncIterable<Buffer>, count: number): Promise<Buffer> {
  const parts: Buffer[] = [];
  let length = 0;
  for await (const chunk of chunks) {
    parts.push(chunk);
    length += chunk.length;
    if (length >= count) break;
  }
  return Buffer.concat(parts);
}

export class Input {
  /** How much of the file the current pass has read, from 0 to 1. */
  fraction = 0;

  private constructor(
    private readonly path: string,
    readonly size: number,
    private readonly isCompressed: boolean,
    private readonly scratch: string | undefined,
  ) {}

  static async open(path: string): Promise<Input> {
    if (path === STANDARD_STREAM) return Input.spool(process.stdin);
    const status = await stat(path).catch((error) => {
      throw error.code === "ENOENT" ? new Error(`There is no file ${path}`) : error;
    });
    if (status.isDirectory()) throw new Error(`${path} is a folder, not a file`);
    return status.isFile() ? Input.ofFile(path) : Input.spool(createReadStream(path));
  }

  private static async ofFile(path: string, scratch?: string): Promise<Input> {
    const magic = await headOf(createReadStream(path, { end: GZIP_MAGIC.length - 1 }), GZIP_MAGIC.length);
    return new Input(path, (await stat(path)).size, magic.equals(GZIP_MAGIC), scratch);
  }

  /** A pipe can be read only once, so it is first copied to a temporary file. */
  private static async spool(pipe: NodeJS.ReadableStream): Promise<Input> {
    const scratch = await mkdtemp(join(tmpdir(), "shardlite-"));
    try {
      await pipeline(pipe, createWriteStream(join(scratch, "input")));
      return await Input.ofFile(join(scratch, "input"), scratch);
    } catch (error) {
      await rm(scratch, { recursive: true, force: true });
      throw error;
    }
  }

  async *chunks(): AsyncGenerator<Buffer> {
    const file = createReadStream(this.path, { highWaterMark: CHUNK_BYTES });
    const stream = this.isCompressed ? file.pipe(createGunzip({ chunkSize: CHUNK_BYTES })) : file;
    file.on("error", (error) => stream.destroy(error));
    try {
      for await (const chunk of stream) {
        this.fraction = file.bytesRead / this.size;
        yield chunk;
      }
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      throw code?.startsWith("Z_") ? new Error(`The gzip data is damaged: ${message}`) : error;
    } finally {
      file.destroy();
    }
  }

  async close(): Promise<void> {
    if (this.scratch) await rm(this.scratch, { recursive: true, force: true });
  }
}

export const NOT_UTF8 = "it is not UTF-8 like the rest of the file; --encoding names another encoding";
const UTF8 = "utf-8";
export const BYTE_ORDER_MARK = Buffer.from("\ufeff");
/** The end-of-file mark of DOS programs. */
const CONTROL_Z = 0x1a;

function encodingByStart(head: Buffer): string | undefined {
  if (head.subarray(0, 3).equals(BYTE_ORDER_MARK)) return UTF8;
  if (head[0] === 0xff && head[1] === 0xfe) return "utf-16le";
  if (head[0] === 0xfe && head[1] === 0xff) return "utf-16be";
  const sample = head.subarray(0, 512);
  const zeros = (parity: number): number => sample.filter((byte, at) => byte === 0 && at % 2 === parity).length;
  if (zeros(1) > sample.length / 4 && zeros(0) < zeros(1) / 8) return "utf-16le";
  return zeros(0) > sample.length / 4 && zeros(1) < zeros(0) / 8 ? "utf-16be" : undefined;
}

/** Windows-1252 text almost never holds a well-formed UTF-8 sequence, while damaged UTF-8 holds many. */
function encodingByContent(bytes: Buffer): string {
  if (isUtf8(bytes)) return UTF8;
  const text = bytes.toString();
  const count = (pattern: RegExp): number => text.match(pattern)?.length ?? 0;
  return count(/[\u0080-\ufffc]/g) >= count(/\ufffd/g) ? UTF8 : "windows-1252";
}

/** Returns the length without a last UTF-8 sequence, which the next chunk may continue. */
function wholeLength(bytes: Buffer): number {
  for (let at = bytes.length - 1; at >= Math.max(0, bytes.length - 3) && bytes[at] >= 0x80; at--) {
    if (bytes[at] >= 0xc0) return at;
  }
  return bytes.length;
}

function knownEncoding(label: string): string {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    throw new Error(`"${label}" is not an encoding; try utf-8, utf-16le, windows-1252 or shift_jis`);
  }
}

export class TextInput {
  /** The encoding is undefined while all that was read is ASCII. */
  encoding: string | undefined;
  /** This is set once bytes that are not UTF-8 were passed on. Readers then look for the rows that hold them. */
  isDamaged = false;

  constructor(
    private readonly input: Input,
    head: Buffer,
    encoding?: string,
  ) {
    this.encoding = encoding === undefined ? encodingByStart(head) : knownEncoding(encoding);
  }

  /** Yields the text in chunks, none of which ends inside a character. */
  async *chunks(): AsyncGenerator<Buffer> {
    let decoder: TextDecoder | undefined;
    let isFirst = true;
    for await (let bytes of this.wholeChunks()) {
      if (this.encoding === undefined && !isAscii(bytes)) this.encoding = encodingByContent(bytes);
      if (this.encoding === UTF8) {
        this.isDamaged ||= !isUtf8(bytes);
      } else if (this.encoding) {
        decoder ??= new TextDecoder(this.encoding);
        bytes = Buffer.from(decoder.decode(bytes, { stream: true }));
      }
      while (isFirst && bytes.subarray(0, 3).equals(BYTE_ORDER_MARK)) bytes = bytes.subarray(3);
      isFirst = false;
      yield this.input.fraction === 1 && bytes.at(-1) === CONTROL_Z ? bytes.subarray(0, -1) : bytes;
    }
  }

  private async *wholeChunks(): AsyncGenerator<Buffer> {
    let carried: Buffer = Buffer.alloc(0);
    for await (const chunk of this.input.chunks()) {
      const bytes = carried.length ? Buffer.concat([carried, chunk]) : chunk;
      const length = wholeLength(bytes);
      carried = bytes.subarray(length);
      yield bytes.subarray(0, length);
    }
    if (carried.length) yield carried;
  }
}
