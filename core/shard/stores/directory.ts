// A cluster's directory: one set of store files for the config store, and one for each member of each shard.
import { basename, dirname, join, resolve } from "node:path";
import { damage, writeFailure } from "../../../bindings/engine/engine.ts";
import {
  DATA_SUFFIX,
  isStoreFile,
  removeStoreFiles,
  type StoreLocation,
} from "../../../bindings/engine/store-files.ts";
import type { DirectoryLock, Disk } from "../../../bindings/host/disk.ts";
import { isLockEntry } from "../../../bindings/host/lock.ts";
import { ReadOnlyDisk } from "../../../bindings/host/read-only.ts";
import { hasSystemCode } from "../../../bindings/host/system-error.ts";
import { DatabaseError, fail } from "../../base/errors.ts";

export const CONFIG_STORE = "config";
const CONFIG_FILE = CONFIG_STORE + DATA_SUFFIX;
/** File systems and their browsers put such entries into a directory that is otherwise empty. */
const HARMLESS_ENTRY = /^(\..*|lost\+found|Thumbs\.db|desktop\.ini)$/;

/** A shard's name may be the user's, so it is escaped, capitals too: some file systems do not tell them apart. */
export function storeName(shard: string, member: number): string {
  const escaped = shard.replace(/[^a-z0-9_]/g, (character) => `%${character.charCodeAt(0).toString(16)}%`);
  return `${escaped}-${member}`;
}

export function isStoreName(name: string): boolean {
  return name === CONFIG_STORE || /^[a-z0-9_%]+-\d+$/.test(name);
}

/** Returns the shard and the member that `storeName` made the name of. */
export function parseStoreName(name: string): { shard: string; member: number } {
  const [escaped, member = 0] = name.split("-");
  const shard = escaped.replace(/%([0-9a-f]+)%/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16)));
  return { shard, member: Number(member) };
}

/** The names in a directory that keep it from counting as empty. */
export function contentEntries(disk: Disk, path: string): string[] {
  return (disk.list(path) ?? []).filter((entry) => !isLockEntry(entry) && !HARMLESS_ENTRY.test(entry));
}

function isWriteDenied(error: unknown): boolean {
  return hasSystemCode(error, "EROFS", "EACCES", "EPERM");
}

function explainOpenFailure(path: string, cause: unknown): unknown {
  if (!(cause instanceof Error) || "codeName" in cause) return cause;
  if (hasSystemCode(cause, "ENOSPC", "EDQUOT")) return writeFailure("open", path, cause);
  const message = isWriteDenied(cause)
    ? `${path} is read-only or closed to this user (${cause.message}). Change its permissions.`
    : `Cannot use ${path} as a database directory (${cause.message})`;
  return new DatabaseError("InvalidPath", message, { cause });
}

/** Returns true if the directory has a cluster. It throws for one that is someone else's, or has lost its config. */
function holdsCluster(disk: Disk, path: string): boolean {
  const entries = contentEntries(disk, path);
  if (entries.includes(CONFIG_FILE)) return true;
  const other = entries.find((entry) => !(isStoreFile(entry) && entry.startsWith(`${CONFIG_STORE}.`)));
  if (other === undefined) return false;
  if (other.endsWith(DATA_SUFFIX) || entries.some((entry) => entry.endsWith(".journal0"))) {
    fail("DataCorruptionDetected", `${path} has ${other} but no ${CONFIG_FILE}. Restore a backup.`);
  }
  return fail(
    "InvalidPath",
    `${path} is not a Shardlite directory, and is not empty: it has ${other}. Choose an empty or a new one.`,
  );
}

export class Directory {
  private constructor(
    readonly disk: Disk,
    readonly path: string,
    private readonly lock?: DirectoryLock,
    /** This is set only if the directory is open read-only. */
    readonly readOnlyDisk?: ReadOnlyDisk,
  ) {}

  /** Without a choice of `readOnly`, a cluster that cannot be written is opened for reading. */
  static open(disk: Disk, location: string, readOnly?: boolean): Directory {
    const path = resolve(location);
    try {
      const exists = holdsCluster(disk, path);
      if (readOnly && !exists) fail("InvalidPath", `There is no database in ${path} to open read-only`);
      try {
        if (!readOnly) return Directory.own(disk, path, exists);
      } catch (error) {
        if (!exists || readOnly === false || !isWriteDenied(error)) throw error;
      }
      return Directory.read(disk, path);
    } catch (error) {
      throw explainOpenFailure(path, error);
    }
  }

  /** Gives a shard's thread the directory that the router's thread has opened. */
  static join(disk: Disk, path: string, isReadOnly: boolean): Directory {
    return isReadOnly ? Directory.read(disk, path) : new Directory(disk, path);
  }

  private static own(disk: Disk, path: string, exists: boolean): Directory {
    // Files that cannot be written must be found out before the lock has changed their directory.
    if (exists) disk.open(join(path, CONFIG_FILE), "write").close();
    disk.makeDirectory(path);
    return new Directory(disk, path, disk.lock(path));
  }

  private static read(disk: Disk, path: string): Directory {
    const readOnlyDisk = new ReadOnlyDisk(disk, path, CONFIG_FILE);
    return new Directory(readOnlyDisk, path, { release: () => readOnlyDisk.close() }, readOnlyDisk);
  }

  locate(name: string): StoreLocation {
    return { disk: this.disk, directory: this.path, name };
  }

  /** A shard that the config store names must not come back empty because its files are gone. */
  requireShard(shard: string): void {
    if (this.membersOf(shard).length > 0) return;
    throw damage(this.path, `${storeName(shard, 0)}${DATA_SUFFIX} is missing`);
  }

  /** Returns the ids of the shard's members that have a store. */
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
    const taken = new Set(disk.list(dirname(path)));
    let number = 0;
    while (taken.has(`${basename(path)}.${number}.bson`)) number++;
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
}
