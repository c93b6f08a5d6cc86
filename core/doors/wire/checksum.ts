import { lazy } from "../../base/lazy.ts";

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
