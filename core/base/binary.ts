// BSON repeats the length at the start of a binary of the old subtype 2, and is malformed without that prefix. Our
// values hold the stored bytes, prefix included, while drivers and Extended JSON show only the content.
import { Binary } from "./values.ts";

const PREFIX_BYTES = 4;
/** `Buffer.from` skips what it cannot read, so text is checked first. */
const IS_WELL_FORMED = {
  uuid: (text) => /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(text),
  hex: (text) => text.length % 2 === 0 && /^[\da-f]*$/i.test(text),
  base64: (text) => text.length % 4 === 0 && /^[a-z\d+/]*={0,2}$/i.test(text),
  base64url: (text) => text.length % 4 !== 1 && /^[\w-]*={0,2}$/.test(text),
  utf8: (_text) => true,
} satisfies Record<string, (text: string) => boolean>;

/** Returns the bytes that the text spells, or undefined if it is not in that format. */
export function bytesOfText(text: string, format: keyof typeof IS_WELL_FORMED): Buffer | undefined {
  if (!IS_WELL_FORMED[format](text)) return undefined;
  return format === "uuid" ? Buffer.from(text.replaceAll("-", ""), "hex") : Buffer.from(text, format);
}

export function isUuid(value: Binary): boolean {
  return value.sub_type === Binary.SUBTYPE_UUID && value.length() === 16;
}

/** Returns the value that stores a copy of the content. */
export function binaryOfContent(content: Uint8Array, subtype: number): Binary {
  const prefixBytes = subtype === Binary.SUBTYPE_BYTE_ARRAY ? PREFIX_BYTES : 0;
  const bytes = Buffer.allocUnsafe(prefixBytes + content.length);
  if (prefixBytes) bytes.writeInt32LE(content.length);
  bytes.set(content, prefixBytes);
  return new Binary(bytes, subtype);
}

/** Returns the bytes after the prefix, or all of them if there is none. */
export function contentOf(bytes: Buffer, subtype: number): Buffer {
  const { length } = bytes;
  const hasPrefix =
    subtype === Binary.SUBTYPE_BYTE_ARRAY && length >= PREFIX_BYTES && bytes.readInt32LE() === length - PREFIX_BYTES;
  return hasPrefix ? bytes.subarray(PREFIX_BYTES) : bytes;
}

/** Returns a well-formed value for bytes that a query has made. As in MongoDB, queries read the prefix as data. */
export function computedBinary(bytes: Buffer, subtype: number): Binary {
  return binaryOfContent(contentOf(bytes, subtype), subtype);
}
