// A directory of real files that seems to take writes, and keeps them in memory. Recovery can then run on a database
// that must not, or cannot, be changed.
import { join } from "node:path";
import { isStoreFile } from "../engine/store-files.ts";
import { Contents } from "./contents.ts";
import type { Disk, DiskFile } from "./disk.ts";
import { MemoryDisk } from "./memory.ts";

const BLOCK_BYTES = 16384;

/** The bytes of a file beneath, with the blocks that have been written since. */
class OverlaidContents extends Contents {
  private readonly written = new Map<number, Uint8Array>();
  /** This much of the underlying file still shows. */
  private shownBytes: number;

  constructor(
    private readonly beneath: DiskFile,
    private readonly verify: () => void,
  ) {
    super();
    this.size = beneath.size();
    this.shownBytes = this.size;
  }

  override read(into: Uint8Array, offset: number, length: number, position: number): number {
    const total = Math.max(0, Math.min(length, this.size - position));
    eachBlock(position, total, (index, start, count, done) => {
      const block = this.written.get(index);
      if (block) into.set(block.subarray(start, start + count), offset + done);
      else this.readBeneath(into, offset + done, count, position + done);
    });
    return total;
  }

  override write(from: Uint8Array, offset: number, length: number, position: number): void {
    eachBlock(position, length, (index, start, count, done) => {
      const block = this.written.get(index) ?? new Uint8Array(BLOCK_BYTES);
      if (!this.written.has(index) && count < BLOCK_BYTES) this.readBeneath(block, 0, BLOCK_BYTES, index * BLOCK_BYTES);
      block.set(from.subarray(offset + done, offset + done + count), start);
      this.written.set(index, block);
    });
    if (length > 0) this.size = Math.max(this.size, position + length);
  }

  override truncate(size: number): void {
    for (const [index, block] of this.written) {
      if (index * BLOCK_BYTES >= size) this.written.delete(index);
      else block.fill(0, size - index * BLOCK_BYTES);
    }
    this.size = size;
    this.shownBytes = Math.min(this.shownBytes, size);
  }

  private readBeneath(into: Uint8Array, offset: number, length: number, position: number): void {
    const shown = Math.max(0, Math.min(length, this.shownBytes - position));
    into.fill(0, offset + this.beneath.read(into, offset, shown, position), offset + length);
    this.verify();
  }
}

function eachBlock(
  position: number,
  length: number,
  visit: (index: number, start: number, count: number, done: number) => void,
): void {
  for (let done = 0; done < length; ) {
    const start = (position + done) % BLOCK_BYTES;
    const count = Math.min(length - done, BLOCK_BYTES - start);
    visit((position + done - start) / BLOCK_BYTES, start, count, done);
    done += count;
  }
}

export abstract class OverlayDisk extends MemoryDisk {
  private readonly files: DiskFile[] = [];
  /** The paths behind the placeholders of files that are not open yet. A thread opens only its own stores. */
  private readonly unopened = new Map<Contents, string>();
  private readonly opened = new Map<Contents, Contents>();

  /** The overlay shows the files of the directory's stores. The caller must close it. */
  constructor(
    private readonly beneath: Disk,
    directory: string,
  ) {
    super();
    this.makeDirectory(directory);
    for (const name of (beneath.list(directory) ?? []).filter(isStoreFile)) {
      const placeholder = new Contents();
      this.unopened.set(placeholder, join(directory, name));
      this.folderAt(directory).set(name, placeholder);
    }
  }

  /** Throws if the bytes that have been read from beneath cannot be trusted. It is called after each read. */
  abstract verify(): void;

  /** A query spills to keep its memory bounded, so its files must not be held in memory. */
  override openTemporary(): DiskFile {
    return this.beneath.openTemporary();
  }

  close(): void {
    for (const file of this.files) file.close();
  }

  protected override contentsAt(path: string): Contents {
    const entry = super.contentsAt(path);
    const pathBeneath = this.unopened.get(entry);
    if (pathBeneath !== undefined) {
      const file = this.beneath.open(pathBeneath, "read");
      this.files.push(file);
      this.opened.set(entry, new OverlaidContents(file, () => this.verify()));
      this.unopened.delete(entry);
    }
    return this.opened.get(entry) ?? entry;
  }
}
