// A cluster's directory: one set of store files for the config store, and one for each member of each shard.
import { basename, dirname, join, resolve } from "node:path";
import type { DirectoryLock, Disk } from "../../bindings/disk/disk.ts";
import { isLockEntry } from "../../bindings/disk/lock.ts";
import { hasSystemCode } from "../../bindings/disk/system-error.ts";
import { damage, writeFailure } from "../../bindings/engine.ts";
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

export function isStoreName(name: string): boolean {
  return name === CONFIG_STORE || /^[a-z0-9_%]+-\d+$/.test(name);
}

/** What `storeName` was given. */
export function parseStoreName(name: string): { shard: string; member: number } {
  const [escaped, member = 0] = name.split("-");
  const shard = escaped.replace(/%([0-9a-f]+)%/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16)));
  return { shard, member: Number(member) };
}

/** The names in a directory that keep it from counting as empty. */
export function contentEntries(disk: Disk, path: string): string[] {
  return (disk.list(path) ?? []).filter((entry) => !isLockEntry(entry) && !HARMLESS_ENTRY.test(entry));
}

export class Directory {
  readonly path: string;
  /** Whether it had no cluster in it. */
  readonly isNew: boolean;
  private readonly lock: DirectoryLock | undefined;

  /** With `isHeld`, another thread of this cluster has checked and locked it. */
  constructor(
    readonly disk: Disk,
    path: string,
    isHeld = false,
  ) {
    this.path = resolve(path);
    this.isNew = false;
    if (isHeld) return;
    try {
      this.isNew = this.checkEntries();
      disk.makeDirectory(this.path);
      this.lock = disk.lock(this.path);
    } catch (cause) {
      if (!(cause instanceof Error) || "codeName" in cause) throw cause;
      if (hasSystemCode(cause, "ENOSPC", "EDQUOT")) throw writeFailure("open", this.path, cause);
      if (hasSystemCode(cause, "EROFS", "EACCES", "EPERM")) {
        const remedy = "Change its permissions, or copy it with `shardlite backup`, which only reads";
        fail("InvalidPath", `${this.path} is read-only or closed to this user (${cause.message}). ${remedy}.`, {
          cause,
        });
      }
      throw new DatabaseError("InvalidPath", `Cannot use ${this.path} as a database directory (${cause.message})`, {
        cause,
      });
    }
  }

  locate(name: string): StoreLocation {
    return { disk: this.disk, directory: this.path, name };
  }

  /** A shard that the config store names must not come back empty because its files are gone. */
  requireShard(shard: string): void {
    if (this.membersOf(shard).length > 0) return;
    throw damage(this.path, `${storeName(shard, 0)}${DATA_SUFFIX} is missing`);
  }

  /** The ids of the shard's members that have a store. */
  membersOf(shard: string): number[] {
    const prefix = storeName(shard, 0).slice(0, -1);
    const own = (this.disk.list(this.path) ?? []).filter(
      (entry) => entry.startsWith(prefix) && entry.endsWith(DATA_SUFFIX),
    );
    return own.map((entry) => Number(entry.slice(prefix.length, -DATA_SUFFIX.length))).filter(Number.isInteger);
  }

  removeStore(name: string): void {
    removeStoreFiles(this.locate(name));
  }

  removeShard(shard: string): void {
    for (const id of this.membersOf(shard)) this.removeStore(storeName(shard, id));
  }

  /** Writes `rollback/<name>.<number>.bson` durably, with the first number that is free. */
  saveRolledBack(name: string, documents: Uint8Array): void {
    const { disk } = this;
    const path = join(this.path, "rollback", name);
    disk.makeDirectory(dirname(path));
    const number = disk.list(dirname(path))?.filter((entry) => entry.startsWith(basename(path))).length;
    const file = disk.open(`${path}.${number}.bson`, "create");
    try {
      file.write(documents, 0, documents.length, 0);
      file.syncNow();
    } finally {
      file.close();
    }
    disk.syncDirectory(dirname(path));
  }

  release(): void {
    this.lock?.release();
  }

  /** Answers with whether the directory is new. Nothing is written into one that is someone else's. */
  private checkEntries(): boolean {
    const entries = contentEntries(this.disk, this.path);
    if (entries.includes(CONFIG_STORE + DATA_SUFFIX)) return false;
    const other = entries.find((entry) => !(isStoreFile(entry) && entry.startsWith(`${CONFIG_STORE}.`)));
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
