// A directory that is read and never changed: not even its lock is taken, so it may be on a read-only file system.
import { resolve } from "node:path";
import { DATA_SUFFIX } from "../../../bindings/engine/store-files.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { ReadOnlyDisk } from "../../../bindings/host/read-only.ts";
import { CONFIG_STORE, isStoreName } from "../../shard/stores/directory.ts";

/** A pass over all pages gains nothing from a large cache. */
export const CACHE_SIZE_MB = 64;

export class ClosedDirectory {
  readonly directory: string;
  /** The names of the stores that have a data file. The config store comes first. */
  readonly stores: readonly string[];

  constructor(
    path: string,
    private readonly disk: Disk = fileDisk,
  ) {
    if (path.includes("://")) throw new Error("This is for a directory that is closed. On a server, use `validate`");
    this.directory = resolve(path);
    this.stores = (disk.list(this.directory) ?? [])
      .sort()
      .filter((file) => file.endsWith(DATA_SUFFIX))
      .map((file) => file.slice(0, -DATA_SUFFIX.length))
      .filter(isStoreName)
      .sort((left, right) => Number(right === CONFIG_STORE) - Number(left === CONFIG_STORE));
    if (this.stores.length === 0) throw new Error(`There is no database in ${path}`);
  }

  /** The work gets a disk that shows the directory, and keeps all writes to itself. */
  async read<T>(work: (disk: ReadOnlyDisk) => Promise<T>): Promise<T> {
    const overlay = new ReadOnlyDisk(this.disk, this.directory, this.stores[0] + DATA_SUFFIX);
    try {
      return await work(overlay).finally(() => overlay.verify());
    } finally {
      overlay.close();
    }
  }
}
