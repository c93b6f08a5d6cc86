// A sign of an owner's life that no one can delete: a socket in Linux's abstract namespace, named after the directory.
// It needs no addon, lasts while the owner's event loop is blocked, and ends with the owner's thread. It carries no
// data. Other systems have no such namespace, and containers with their own network do not share it.
import { readFileSync, statSync } from "node:fs";
import { createServer } from "node:net";
import type { DirectoryLock } from "./disk.ts";
import { fromProc } from "./owner.ts";

/** Some versions of Node pad a shorter name with zeros and others do not, which would make two names of one. */
const NAME_LENGTH = 106;

function nameOf(directory: string): string {
  const { dev, ino } = statSync(directory, { bigint: true });
  return `shardlite-${dev}-${ino}-`.padEnd(NAME_LENGTH, "-");
}

export function hasBeacon(directory: string): boolean {
  return fromProc(() => readFileSync("/proc/net/unix", "latin1"))?.includes(nameOf(directory)) ?? false;
}

/**
 * Returns undefined if the beacon is taken, or the system has none. The caller keeps the directory open meanwhile, so
 * that a later directory cannot get its inode.
 */
export function raiseBeacon(directory: string): DirectoryLock | undefined {
  if (process.platform !== "linux") return undefined;
  const server = createServer((socket) => socket.destroy()).unref();
  // An exclusive socket is bound at once, but the reason for a failure comes only later.
  server.on("error", () => undefined).listen({ path: `\0${nameOf(directory)}`, exclusive: true });
  return server.listening ? { release: () => void server.close() } : undefined;
}
