// Top-k heaps and tables of groups live in the engine's memory, which ends at 4 GB. When many scans gather at once, each
// is therefore full sooner, and hands what it has to the host.

/** This many may each hold all that they ask for. */
const WHOLE_SHARES: usize = 8;
const LEAST_BYTES: usize = 128 << 10;

let count: usize = 0;

export function addGatherer(): void {
  count++;
}

export function removeGatherer(): void {
  count--;
}

export function hasItsShare(heldBytes: usize, wholeBytes: usize): bool {
  return heldBytes >= LEAST_BYTES && heldBytes >= (wholeBytes * WHOLE_SHARES) / max(count, WHOLE_SHARES);
}
