// A random sample is the documents with the highest of independent random ranks, so that samples can be merged fairly.

/** Returns the highest of `count` random ranks between 0 and `rank`. */
export function nextRank(rank: number, count: number): number {
  return rank * Math.random() ** (1 / count);
}
