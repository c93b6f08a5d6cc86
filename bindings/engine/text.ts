// Converts between BSON text and strings without loss. BSON text should be UTF-8, but MongoDB stores any bytes. A byte
// that is not part of a valid sequence becomes the lone surrogate U+DC00 + byte, which valid UTF-8 never decodes to.
import { isUtf8 } from "node:buffer";

const RAW_BYTE_BASE = 0xdc00;

type ModernString = string & { isWellFormed(): boolean; toWellFormed(): string };

export function hasRawBytes(text: string): boolean {
  return !(text as ModernString).isWellFormed();
}

/** Replaces lone surrogates with U+FFFD, as a driver does. Text from outside passes here so it cannot pose as bytes. */
export function wellFormed(text: string): string {
  return (text as ModernString).toWellFormed();
}

export function decodeText(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  const units = new Uint16Array(bytes.length);
  let count = 0;
  for (let at = 0; at < bytes.length; ) {
    const length = sequenceLength(bytes, at);
    let point = length === 0 ? RAW_BYTE_BASE + bytes[at] : bytes[at] & (length === 1 ? 0x7f : 0x7f >> length);
    for (let i = 1; i < length; i++) point = (point << 6) | (bytes[at + i] & 0x3f);
    if (length === 4) units[count++] = 0xd7c0 + (point >> 10);
    units[count++] = length === 4 ? 0xdc00 + (point & 0x3ff) : point;
    at += length || 1;
  }
  return Buffer.from(units.buffer, 0, count * 2).toString("utf16le");
}

/** Returns the length of the valid UTF-8 sequence at this position, or 0 if there is none. */
function sequenceLength(bytes: Buffer, at: number): number {
  const lead = bytes[at];
  if (lead < 0x80) return 1;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  // The range of the second byte rules out overlong forms, surrogates and code points past U+10FFFF.
  const lowest = lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80;
  const highest = lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf;
  if (!(bytes[at + 1] >= lowest && bytes[at + 1] <= highest)) return 0;
  const length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  for (let i = 2; i < length; i++) if ((bytes[at + i] & 0xc0) !== 0x80) return 0;
  return length;
}

export function encodeText(text: string): Buffer {
  const bytes = Buffer.from(text);
  if (!hasRawBytes(text)) return bytes;
  // Each lone surrogate has been written as three bytes, which now shrink to the one that it stands for.
  let length = 0;
  for (let i = 0, from = 0; i < text.length; i++) {
    const point = text.codePointAt(i) as number;
    const end = from + (point < 0x80 ? 1 : point < 0x800 ? 2 : point < 0x10000 ? 3 : 4);
    if (point >= RAW_BYTE_BASE + 0x80 && point <= RAW_BYTE_BASE + 0xff) bytes[length++] = point - RAW_BYTE_BASE;
    else while (from < end) bytes[length++] = bytes[from++];
    from = end;
    if (point >= 0x10000) i++;
  }
  return bytes.subarray(0, length);
}

export function textByteLength(text: string): number {
  return hasRawBytes(text) ? encodeText(text).length : Buffer.byteLength(text);
}
