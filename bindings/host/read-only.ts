// Lets a directory be read without its lock, which could not be taken without changing the directory.
//
// A reader does not start beside an owner, and cannot keep a later one out. It notices that owner instead: an open
// replaces the header of its first store before it overwrites anything that a reader needs. So bytes are sound if that
// header is still the same after they were read.
import { join } from "node:path";
import { HEADER_BYTES } from "../engine/header.ts";
import { StorageError } from "../engine/storage-error.ts";
import type { Disk, DiskFile } from "./disk.ts";
import { OverlayDisk } from "./overlay.ts";
import { tolerating } from "./system-error.ts";

export class ReadOnlyDisk extends OverlayDisk {
  private readonly sentinel: DiskFile;
  private readonly firstHeader = Buffer.alloc(HEADER_BYTES);
  private readonly latestHeader = Buffer.alloc(HEADER_BYTES);

  /** `firstStoreFile` names the data file that an owner opens before all others. Close the disk after use. */
  constructor(
    beneath: Disk,
    private readonly directory: string,
    firstStoreFile: string,
  ) {
    super(beneath, directory);
    this.sentinel = beneath.open(join(directory, firstStoreFile), "read");
    try {
      this.readHeader(this.firstHeader);
      beneath.refuseIfOwned(directory);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Returns true if an owner has opened the directory since this disk was made. */
  get isOutdated(): boolean {
    this.readHeader(this.latestHeader);
    return !this.latestHeader.equals(this.firstHeader);
  }

  override verify(): void {
    if (!this.isOutdated) return;
    throw new StorageError(
      "DBPathInUse",
      `The directory ${this.directory} was opened for writing while it was being read. ` +
        "Open it again once the writer has closed it, or have the writer listen and connect to its address.",
    );
  }

  override close(): void {
    super.close();
    this.sentinel.close();
  }

  /** A header that the disk cannot read is for the store's own check to report. */
  private readHeader(into: Buffer): void {
    tolerating(["EIO"], () => this.sentinel.read(into, 0, HEADER_BYTES, 0));
  }
}
