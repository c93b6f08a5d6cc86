// $convert's ways into and out of binData.
import { isUtf8 } from "node:buffer";
import { computedBinary } from "../../base/binary.ts";
import { asBuffer } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { Binary, double, type Numeric, toNumber } from "../../base/values.ts";
import { isIntegerType } from "../numbers/arithmetic.ts";

export const BINARY_FORMATS = ["auto", "base64", "base64url", "hex", "utf8", "uuid"] as const;
export type BinaryFormat = (typeof BINARY_FORMATS)[number];

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

function cannot(reason: string): never {
  return fail("ConversionFailure", `Failed to convert binData in $convert: ${reason}`);
}

export function isUuid(value: Binary): boolean {
  return value.sub_type === Binary.SUBTYPE_UUID && value.length() === 16;
}

export function binaryToText(value: Binary, format: BinaryFormat): string {
  const bytes = asBuffer(value.value());
  if (format === "auto") return binaryToText(value, isUuid(value) ? "uuid" : "base64");
  if (format === "uuid") return isUuid(value) ? value.toUUID().toHexString() : cannot("it is not a UUID");
  if (format === "utf8" && !isUtf8(bytes)) cannot("it is not valid UTF-8");
  return format === "hex" ? bytes.toString("hex").toUpperCase() : bytes.toString(format);
}

/** Buffer.from skips what it cannot read, so the text is checked first. */
function isWellFormed(text: string, format: BinaryFormat): boolean {
  switch (format) {
    case "uuid":
      return UUID.test(text);
    case "hex":
      return text.length % 2 === 0 && /^[\da-f]*$/i.test(text);
    case "base64":
      return text.length % 4 === 0 && /^[a-z\d+/]*={0,2}$/i.test(text);
    case "base64url":
      return text.length % 4 !== 1 && /^[\w-]*={0,2}$/.test(text);
    default:
      return format === "utf8";
  }
}

export function textToBinary(text: string, format: BinaryFormat, subtype: number): Binary {
  if (format === "auto" || !isWellFormed(text, format)) cannot(`${formatValue(text)} is not in the format '${format}'`);
  if ((format === "uuid") !== (subtype === Binary.SUBTYPE_UUID)) cannot("the 'uuid' format and subtype 4 go together");
  return computedBinary(
    format === "uuid" ? Buffer.from(text.replaceAll("-", ""), "hex") : Buffer.from(text, format),
    subtype,
  );
}

export function numberToBinary(value: Numeric, subtype: number, littleEndian: boolean): Binary {
  const isInt = isIntegerType(value) && typeof value === "number";
  const bytes = Buffer.alloc(isInt ? 4 : 8);
  if (isInt) bytes.writeInt32LE(value);
  else if (typeof value === "bigint") bytes.writeBigInt64LE(value);
  else bytes.writeDoubleLE(toNumber(value));
  return computedBinary(littleEndian ? bytes : bytes.reverse(), subtype);
}

const WIDTHS = { int: [1, 2, 4], long: [1, 2, 4, 8], double: [4, 8] };

export function binaryToNumber(value: Binary, type: keyof typeof WIDTHS, littleEndian: boolean): Numeric {
  const bytes = Buffer.from(value.value());
  const { length } = bytes;
  if (!WIDTHS[type].includes(length)) cannot(`${length} bytes do not make a number of type ${type}`);
  if (!littleEndian) bytes.reverse();
  if (type === "double") return double(length === 4 ? bytes.readFloatLE() : bytes.readDoubleLE());
  if (length === 8) return bytes.readBigInt64LE();
  return type === "int" ? bytes.readIntLE(0, length) : BigInt(bytes.readIntLE(0, length));
}
