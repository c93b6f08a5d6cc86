// Buffers for batches that are only passing through. A new one for each batch would have the system find fresh memory
// every time, and would make the garbage collector run over the host's whole heap.

const SPARE_BYTES = 2 << 20;
/** Below this size, Node's own allocation is as cheap. */
const LEAST_BYTES = 64 << 10;
const MOST_SPARES = 3;

const spares: ArrayBuffer[] = [];
const lent = new WeakSet<ArrayBufferLike>();

/** Returns a buffer of undefined content. It need not be given back. */
export function borrowBytes(size: number): Buffer<ArrayBuffer> {
  if (size < LEAST_BYTES || size > SPARE_BYTES) return Buffer.allocUnsafe(size);
  const memory = spares.pop() ?? Buffer.allocUnsafeSlow(SPARE_BYTES).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, size);
}

/** Takes back borrowed bytes, after which no view of them may be used. Other bytes are left alone. */
export function giveBackBytes({ buffer }: Uint8Array): void {
  if (lent.delete(buffer) && spares.length < MOST_SPARES) spares.push(buffer as ArrayBuffer);
}
