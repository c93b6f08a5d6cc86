// $convert's ways into and out of binData.
import { isUtf8 } from "node:buffer";
import { bytesOfText, computedBinary, isUuid } from "../../base/binary.ts";
import { asBuffer } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { Binary, double, type Numeric, toNumber } from "../../base/values.ts";
import { isIntegerType } from "../numbers/arithmetic.ts";

export const BINARY_FORMATS = ["auto", "base64", "base64url", "hex", "utf8", "uuid"] as const;
export type BinaryFormat = (typeof BINARY_FORMATS)[number];

function cannot(reason: string): never {
  return fail("ConversionFailure", `Failed to convert binData in $convert: ${reason}`);
}

export function binaryToText(value: Binary, format: BinaryFormat): string {
  const bytes = asBuffer(value.value());
  if (format === "auto") return binaryToText(value, isUuid(value) ? "uuid" : "base64");
  if (format === "uuid") return isUuid(value) ? value.toUUID().toHexString() : cannot("it is not a UUID");
  if (format === "utf8" && !isUtf8(bytes)) cannot("it is not valid UTF-8");
  return format === "hex" ? bytes.toString("hex").toUpperCase() : bytes.toString(format);
}

export function textToBinary(text: string, format: BinaryFormat, subtype: number): Binary {
  const bytes = format === "auto" ? undefined : bytesOfText(text, format);
  if (!bytes) cannot(`${formatValue(text)} is not in the format '${format}'`);
  if ((format === "uuid") !== (subtype === Binary.SUBTYPE_UUID)) cannot("the 'uuid' format and subtype 4 go together");
  return computedBinary(bytes, subtype);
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
