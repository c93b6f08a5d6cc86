/** The address and length of some bytes, in one number. */
export type Span = u64;

export function spanOf(start: usize, length: usize): Span {
  return ((length as u64) << 32) | (start as u64);
}

export function spanStart(span: Span): usize {
  return span as usize;
}

export function spanLength(span: Span): usize {
  return (span >> 32) as usize;
}
