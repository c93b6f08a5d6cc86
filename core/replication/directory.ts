// A cluster's directory: one set of store files for the config store, and one for each member of each shard.
import { resolve } from "node:path";
import type { DirectoryLock, Disk } from "../../bindings/disk/disk.ts";
import { isLockEntry } from "../../bindings/disk/lock.ts";
import { DATA_SUFFIX, isStoreFile, removeStoreFiles, type StoreLocation } from "../../bindings/store-files.ts";
import { DatabaseError, fail } from "../base/errors.ts";

export const CONFIG_STORE = "config";
/** What file systems and their browsers put into a directory that is otherwise empty. */
const HARMLESS_ENTRY = /^(\..*|lost\+found|Thumbs\.db|desktop\.ini)$/;

/** A shard's name may be the user's, so it is escaped, capitals too: some file systems do not tell them apart. */
export function storeName(shard: string, member: number): string {
  const escaped = shard.replace(/[^a-z0-9_]/g, (character) => `%${character.charCodeAt(0).toString(16)}%`);
  return `${escaped}-${member}`;
}

export class Directory {
  readonly path: string;
  /** Whether it had no cluster in it. */
  readonly isNew: boolean;
  private readonly lock: DirectoryLock;

  constructor(
    readonly disk: Disk,
    path: string,
  ) {
    this.path = resolve(path);
    try {
      this.isNew = this.checkEntries();
      disk.makeDirectory(this.path);
      this.lock = disk.lock(this.path);
    } catch (cause) {
      if (!(cause instanceof Error) || "codeName" in cause) throw cause;
      throw new DatabaseError("InvalidPath", `Cannot use ${this.path} as a database directory (${cause.message})`, {
        cause,
      });
    }
  }

  locate(name: string): StoreLocation {
    return { disk: this.disk, directory: this.path, name };
  }

  removeShard(shard: string): void {
    const prefix = storeName(shard, 0).slice(0, -1);
    for (const entry of this.disk.list(this.path) ?? []) {
      if (entry.startsWith(prefix) && entry.endsWith(DATA_SUFFIX))
        removeStoreFiles(this.locate(entry.slice(0, -DATA_SUFFIX.length)));
    }
  }

  release(): void {
    this.lock.release();
  }

  /** Answers with whether the directory is new. Nothing is written into one that is someone else's. */
  private checkEntries(): boolean {
    const entries = this.disk.list(this.path) ?? [];
    if (entries.includes(CONFIG_STORE + DATA_SUFFIX)) return false;
    const other = entries.find((entry) => {
      const isDraft = isStoreFile(entry) && entry.startsWith(`${CONFIG_STORE}.`);
      return !isDraft && !isLockEntry(entry) && !HARMLESS_ENTRY.test(entry);
    });
    if (other === undefined) return true;
    if (other.endsWith(DATA_SUFFIX) || entries.some((entry) => entry.endsWith(".journal0"))) {
      fail(
        "DataCorruptionDetected",
        `${this.path} has ${other} but no ${CONFIG_STORE}${DATA_SUFFIX}. Restore a backup.`,
      );
    }
    return fail(
      "InvalidPath",
      `${this.path} is not a Shardlite directory, and is not empty: it has ${other}. Choose an empty or a new one.`,
    );
  }
}
