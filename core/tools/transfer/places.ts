// Tells whether two paths lead to one file, whatever links and spellings are on the way.
import { type BigIntStats, fstatSync, lstatSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, isAbsolute, join, sep } from "node:path";

/** Returns the path without links, also where its last parts do not exist yet. */
export function resolveLinks(path: string): string {
  // This also throws on a loop of links.
  if (statSync(path, { throwIfNoEntry: false })) return realpathSync.native(path);
  const folder = resolveLinks(dirname(path));
  if (!lstatSync(path, { throwIfNoEntry: false })) return join(folder, basename(path));
  const link = readlinkSync(path);
  return resolveLinks(isAbsolute(link) ? link : folder + sep + link);
}

function nodeOf({ dev, ino }: BigIntStats): string {
  return `${dev}:${ino}`;
}

/** Returns a key that is equal for all paths of one file or folder, hard links too. */
export function fileIdentity(path: string): string {
  const status = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (status) return nodeOf(status);
  // The usual file systems of macOS and Windows ignore case.
  return process.platform === "linux" ? resolveLinks(path) : resolveLinks(path).toLowerCase();
}

/** Returns the `fileIdentity` of what a descriptor is open on. */
export function descriptorIdentity(descriptor: number): string {
  return nodeOf(fstatSync(descriptor, { bigint: true }));
}

/** Returns whether the path is the folder, or anywhere below it. */
export function isInsideDirectory(path: string, folder: string): boolean {
  const key = fileIdentity(folder);
  for (let place = resolveLinks(path); fileIdentity(place) !== key; place = dirname(place)) {
    if (place === dirname(place)) return false;
  }
  return true;
}
