// What every page starts with. Integers are little-endian.
//
//    0  u32  checksum of every later byte
//    4  u32  page number, which exposes a misplaced write
//    8  u32  stamp
//
// A page gets a new stamp whenever it is changed after being written, and a reference to it holds its number and its
// stamp. So a write that the disk lost shows as a wrong stamp, although the older page's own checksum is good.
import * as shared from "../shared";

export const PAGE_BYTES = shared.PAGE_BYTES as usize;

/** A page's number in the low half and its stamp in the high. Zero is no page. */
export type PageRef = u64;

export function refOf(page: usize): PageRef {
  return load<PageRef>(page, 4);
}

export function numberOf(ref: PageRef): u32 {
  return ref as u32;
}

export function setIdentity(page: usize, number: u32, stamp: u32): void {
  store<u32>(page, number, 4);
  store<u32>(page, stamp, 8);
}
