// A directory that is read and never changed: not even its lock is taken, so it may be on a read-only file system.
import { join, resolve } from "node:path";
import type { Disk } from "../../../bindings/disk/disk.ts";
import { fileDisk } from "../../../bindings/disk/files.ts";
import { refuseIfOwned } from "../../../bindings/disk/lock.ts";
import { OverlayDisk } from "../../../bindings/disk/overlay.ts";
import { DATA_SUFFIX, isStoreFile } from "../../../bindings/store-files.ts";
import { CONFIG_STORE, isStoreName } from "../../replication/directory.ts";

/** A pass over all pages gains nothing from a large cache. */
export const CACHE_SIZE_MB = 64;
const HEADER_BYTES = 64;

export class Source {
  readonly directory: string;
  /** The names of the stores that have a data file. The config store comes first. */
  readonly stores: readonly string[];
  private readonly files: readonly string[];
  private readonly fingerprint: string;

  constructor(
    path: string,
    private readonly disk: Disk = fileDisk,
  ) {
    if (path.includes("://")) throw new Error("This is for a directory that is closed. On a server, use `validate`");
    this.directory = resolve(path);
    this.files = (disk.list(this.directory) ?? []).filter(isStoreFile).sort();
    this.stores = this.files
      .filter((file) => file.endsWith(DATA_SUFFIX))
      .map((file) => file.slice(0, -DATA_SUFFIX.length))
      .filter(isStoreName)
      .sort((left, right) => Number(right === CONFIG_STORE) - Number(left === CONFIG_STORE));
    if (this.stores.length === 0) throw new Error(`There is no database in ${path}`);
    if (disk === fileDisk) refuseIfOwned(this.directory);
    this.fingerprint = this.readFingerprint();
  }

  /** The work gets a disk that shows the directory, and keeps all writes to itself. */
  async read<T>(work: (disk: Disk) => Promise<T>): Promise<T> {
    const overlay = new OverlayDisk(this.disk, this.directory, this.files);
    try {
      return await work(overlay);
    } finally {
      overlay.close();
      this.refuseIfOpened();
    }
  }

  refuseIfOpened(): void {
    if (this.readFingerprint() === this.fingerprint) return;
    throw new Error(`${this.directory} was opened while it was being read. Close it, and try again`);
  }

  /** Each open writes a new header. */
  private readFingerprint(): string {
    const header = Buffer.alloc(HEADER_BYTES);
    const file = this.disk.open(join(this.directory, this.stores[0] + DATA_SUFFIX), "read");
    try {
      file.read(header, 0, HEADER_BYTES, 0);
    } catch {
      // The check of the store reports it.
    } finally {
      file.close();
    }
    return header.toString("hex");
  }
}
