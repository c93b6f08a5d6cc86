// A file's text as UTF-8, whatever it was saved in.
import { isAscii, isUtf8 } from "node:buffer";
import { TextDecoder } from "node:util";
import type { Input } from "./input.ts";

export const NOT_UTF8 = "it is not UTF-8 like the rest of the file; --encoding names another encoding";
const UTF8 = "utf-8";
const BYTE_ORDER_MARK = Buffer.from("\ufeff");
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

/** The length without a last UTF-8 sequence, which the next chunk may continue. */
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
  /** Undefined while all that was read is ASCII. */
  encoding: string | undefined;
  /** Set once bytes that are not UTF-8 were passed on. Readers then look for the rows that hold them. */
  isDamaged = false;

  constructor(
    private readonly input: Input,
    head: Buffer,
    encoding?: string,
  ) {
    this.encoding = encoding === undefined ? encodingByStart(head) : knownEncoding(encoding);
  }

  /** No chunk ends inside a character. */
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
