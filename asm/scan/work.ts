// A scan counts its work in units of about one small document, and pauses when that of a slice is done.

export const WORK_PER_TRANSFER = 200;
export const WORK_PER_LOOKUP = 6;
export const WORK_PER_LEAF = 16;
export const WORK_PER_LEAP = 3;
export const BYTES_PER_WORK = 512;
/** This many rows of one vector count as one unit. */
export const ROWS_PER_WORK = 32;
export const MARKS_PER_WORK = 8;
/** Going through an array element by element is slower than passing over a document's bytes. */
const WALKED_BYTES_PER_WORK: usize = 128;
export const WORK_PER_HOST_CALL = 8;
/** More than any slice has. */
export const WORK_OF_A_SLICE = 1 << 24;

/** The work that tests and expressions have done since the scan last took it. */
export let testWork: i32 = 0;

export function chargeTest(work: i32): void {
  testWork = min(testWork + work, WORK_OF_A_SLICE);
}

export function chargeWalk(bytes: usize): void {
  chargeTest((bytes / WALKED_BYTES_PER_WORK) as i32);
}

export function takeTestWork(): i32 {
  const work = testWork;
  testWork = 0;
  return work;
}
