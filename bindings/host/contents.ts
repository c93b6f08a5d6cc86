const BLOCK_BYTES = 64 * 1024;

/** The bytes of a file in memory, in blocks so that growing copies nothing. A missing block reads as zeros. */
export class Contents {
  size = 0;
  private readonly blocks: (Uint8Array | undefined)[] = [];

  read(into: Uint8Array, offset: number, length: number, position: number): number {
    const total = Math.max(0, Math.min(length, this.size - position));
    for (let done = 0; done < total; ) {
      const start = (position + done) % BLOCK_BYTES;
      const count = Math.min(total - done, BLOCK_BYTES - start);
      const block = this.blocks[(position + done - start) / BLOCK_BYTES];
      if (block) into.set(block.subarray(start, start + count), offset + done);
      else into.fill(0, offset + done, offset + done + count);
      done += count;
    }
    return total;
  }

  write(from: Uint8Array, offset: number, length: number, position: number): void {
    if (offset + length > from.length) throw new RangeError("A write reaches past the end of its buffer");
    for (let done = 0; done < length; ) {
      const start = (position + done) % BLOCK_BYTES;
      const count = Math.min(length - done, BLOCK_BYTES - start);
      const index = (position + done - start) / BLOCK_BYTES;
      this.blocks[index] ??= new Uint8Array(BLOCK_BYTES);
      this.blocks[index].set(from.subarray(offset + done, offset + done + count), start);
      done += count;
    }
    if (length > 0) this.size = Math.max(this.size, position + length);
  }

  truncate(size: number): void {
    if (size < this.size) {
      this.blocks.length = Math.ceil(size / BLOCK_BYTES);
      this.blocks[Math.floor(size / BLOCK_BYTES)]?.fill(0, size % BLOCK_BYTES);
    }
    this.size = size;
  }

  copy(): Contents {
    const copy = new Contents();
    copy.size = this.size;
    this.blocks.forEach((block, index) => {
      copy.blocks[index] = block?.slice();
    });
    return copy;
  }
}
