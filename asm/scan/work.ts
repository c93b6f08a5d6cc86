// A scan counts its work in units of about one small document, and pauses when that of a slice is done.

export const WORK_PER_TRANSFER = 200;
export const WORK_PER_LOOKUP = 6;
export const WORK_PER_LEAF = 16;
export const WORK_PER_LEAP = 3;
export const BYTES_PER_WORK = 512;
