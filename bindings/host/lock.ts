// One owner for a directory, among all processes and threads, with or without the addon.
//
//   shardlite.lock           the addon locks this file, and the system lets go when the holder dies
//   shardlite.owner/TOKEN    the owner file, which every owner takes
//
// People delete such files, so an owner also holds what cannot be deleted: the addon's lock on the directory itself,
// and the beacon of beacon.ts.
//
// The owner file is written in a folder of its own, which is then renamed into place. That fails while another owner's
// file is there. A dead owner's file is removed by its unique name, so of two takers neither can remove the other's.
import {
  closeSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { basename, join } from "node:path";
import type { Addon } from "../addon/addon.ts";
import { StorageError } from "../engine/storage-error.ts";
import { hasBeacon, raiseBeacon } from "./beacon.ts";
import type { DirectoryLock } from "./disk.ts";
import { describeSelf, judgeOwner, type Owner, parseOwner } from "./owner.ts";
import { hasSystemCode, tolerating } from "./system-error.ts";

const LOCK_FILE = "shardlite.lock";
const OWNER_FOLDER = "shardlite.owner";
const MAX_ATTEMPTS = 20;
/** Systems refuse to replace or remove a folder that is not empty with one of these codes. */
const OCCUPIED = ["ENOTEMPTY", "EEXIST", "EPERM"];

/** Returns whether a name in a directory belongs to its lock, and so does not count as content. */
export function isLockEntry(name: string): boolean {
  return name === LOCK_FILE || name.startsWith(OWNER_FOLDER);
}

function nameOf(owner: Owner | undefined): string {
  return owner ? `process ${owner.pid} on ${owner.host}` : "another process or thread";
}

export function directoryInUse(directory: string, holder: string): StorageError {
  return new StorageError(
    "DBPathInUse",
    `The directory ${directory} is in use by ${holder}. A directory has one owner: close it there first, ` +
      "or have the owner listen and connect to its mongodb:// address.",
  );
}

function perhapsInUse(directory: string, owner: Owner): StorageError {
  return new StorageError(
    "DBPathInUse",
    `The directory ${directory} is in use by ${nameOf(owner)}, as far as can be told from here. ` +
      `If that process has ended, delete ${join(directory, OWNER_FOLDER)} to unlock the directory.`,
  );
}

function readOwners(directory: string): { file: string; owner: Owner | undefined }[] {
  const folder = join(directory, OWNER_FOLDER);
  return (tolerating(["ENOENT"], () => readdirSync(folder)) ?? []).map((name) => {
    const file = join(folder, name);
    return { file, owner: parseOwner(tolerating(["ENOENT"], () => readFileSync(file, "utf8")) ?? "") };
  });
}

function inUseByHolder(directory: string): StorageError {
  return directoryInUse(directory, nameOf(readOwners(directory)[0]?.owner));
}

function removeEmptyOwnerFolder(directory: string): void {
  tolerating(["ENOENT", ...OCCUPIED], () => rmdirSync(join(directory, OWNER_FOLDER)));
}

/** Returns the files of the owners, and throws unless every one of them is dead. */
function findDeadOwners(directory: string, self: Owner): string[] {
  return readOwners(directory).map(({ file, owner }) => {
    const verdict = owner ? judgeOwner(owner, file, self) : "dead";
    if (owner && verdict === "unknown") throw perhapsInUse(directory, owner);
    if (verdict === "alive") throw directoryInUse(directory, nameOf(owner));
    return file;
  });
}

function evictDeadOwners(directory: string, self: Owner): void {
  for (const file of findDeadOwners(directory, self)) rmSync(file, { force: true });
  removeEmptyOwnerFolder(directory);
}

/** Throws if the directory has an owner. It takes no lock, and writes nothing. */
export function refuseIfOwned(directory: string): void {
  if (hasBeacon(directory)) throw inUseByHolder(directory);
  findDeadOwners(directory, describeSelf(-1, false));
}

function moveIntoPlace(directory: string, draft: string, self: Owner): void {
  for (let attempt = 1; ; attempt++) {
    try {
      renameSync(draft, join(directory, OWNER_FOLDER));
      return;
    } catch (error) {
      if (!hasSystemCode(error, ...OCCUPIED) || attempt === MAX_ATTEMPTS) throw error;
    }
    evictDeadOwners(directory, self);
  }
}

function takeOwnerFile(directory: string, holdsSystemLock: boolean): DirectoryLock {
  const draft = mkdtempSync(join(directory, `${OWNER_FOLDER}-`));
  const token = `${process.pid}${basename(draft).slice(OWNER_FOLDER.length)}.json`;
  const file = join(directory, OWNER_FOLDER, token);
  let descriptor: number | undefined;
  try {
    descriptor = openSync(join(draft, token), "wx", 0o600);
    const self = describeSelf(descriptor, holdsSystemLock);
    writeFileSync(descriptor, JSON.stringify(self));
    // Windows cannot rename a folder with an open file in it. A descriptor of -1 cannot prove that the owner is dead.
    if (process.platform === "win32") {
      closeSync(descriptor);
      descriptor = undefined;
      writeFileSync(join(draft, token), JSON.stringify({ ...self, descriptor: -1 }));
    }
    moveIntoPlace(directory, draft, self);
  } catch (error) {
    if (descriptor !== undefined) closeSync(descriptor);
    rmSync(draft, { recursive: true, force: true });
    throw error;
  }
  return {
    release(): void {
      rmSync(file, { force: true });
      removeEmptyOwnerFolder(directory);
      if (descriptor !== undefined) closeSync(descriptor);
    },
  };
}

/** Returns false if there is no addon, or the file system has no locks. */
function takeSystemLock(directory: string, descriptor: number, addon: Addon | undefined): boolean {
  const outcome = addon?.lock(descriptor);
  if (outcome === "busy") throw inUseByHolder(directory);
  return outcome === "taken";
}

export function lockDirectory(directory: string, addon: Addon | undefined): DirectoryLock {
  const held: DirectoryLock[] = [];
  const keepOpen = (path: string, flags: string): number => {
    const descriptor = openSync(path, flags, 0o600);
    held.push({ release: () => closeSync(descriptor) });
    return descriptor;
  };
  const release = (): void => {
    try {
      held.pop()?.release();
    } finally {
      if (held.length > 0) release();
    }
  };
  try {
    if (process.platform !== "win32") takeSystemLock(directory, keepOpen(directory, "r"), addon);
    const beacon = raiseBeacon(directory);
    if (beacon) held.push(beacon);
    else if (hasBeacon(directory)) throw inUseByHolder(directory);
    // Windows and network file systems lock only files.
    const holdsSystemLock =
      addon !== undefined && takeSystemLock(directory, keepOpen(join(directory, LOCK_FILE), "a+"), addon);
    held.push(takeOwnerFile(directory, holdsSystemLock));
  } catch (error) {
    release();
    throw error;
  }
  return { release };
}
