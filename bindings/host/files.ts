// The disk of real files.

import { randomUUID } from "node:crypto";
import {
  closeSync,
  fdatasync,
  fdatasyncSync,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readdirSync,
  readSync,
  renameSync,
  rmSync,
  writeSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { type Addon, sharedAddon } from "../addon/addon.ts";
import type { DirectoryLock, Disk, DiskFile } from "./disk.ts";
import { isExiting, syncAtExit } from "./exit.ts";
import { lockDirectory, refuseIfOwned } from "./lock.ts";
import { systemError, tolerating } from "./system-error.ts";

const OPEN_FLAGS = { read: "r", write: "r+", create: "w+" } as const;
const LARGE_GROWTH_BYTES = 4 << 20;

class RealFile implements DiskFile {
  private isClosed = false;
  private runningSyncs = 0;
  private reservedBytes = 0;

  constructor(
    readonly path: string,
    private readonly descriptor: number,
    private readonly addon: Addon | undefined,
  ) {}

  /** The system reuses descriptors, so a call after `close` could reach another file. */
  private use(syscall: string): number {
    if (this.isClosed) throw systemError("EBADF", syscall, this.path);
    return this.descriptor;
  }

  size(): number {
    return fstatSync(this.use("fstat")).size;
  }

  read(into: Uint8Array, offset: number, length: number, position: number): number {
    let done = 0;
    while (done < length) {
      const count = readSync(this.use("read"), into, offset + done, length - done, position + done);
      if (count === 0) break;
      done += count;
    }
    return done;
  }

  write(from: Uint8Array, offset: number, length: number, position: number): void {
    for (let done = 0; done < length; ) {
      const count = writeSync(this.use("write"), from, offset + done, length - done, position + done);
      if (count === 0) throw systemError("EIO", "write", this.path);
      done += count;
    }
    if (isExiting) this.syncNow();
  }

  truncate(size: number): void {
    ftruncateSync(this.use("ftruncate"), size);
    this.reservedBytes = 0;
  }

  reserve(size: number): void {
    if (size <= this.reservedBytes) return;
    this.addon?.preallocate(this.use("fallocate"), size);
    this.reservedBytes = size;
  }

  /** Another thread then takes the memory for the system's copy, which can cost far more than the writes. */
  expectFilling(size: number): void {
    const start = this.size();
    if (!this.addon || size - start < LARGE_GROWTH_BYTES) return;
    ftruncateSync(this.descriptor, size);
    this.addon.precache(this.descriptor, start, size);
  }

  uncache(start: number, end: number): void {
    if (!this.isClosed) this.addon?.uncache(this.descriptor, start, end);
  }

  sync(): Promise<void> {
    return new Promise((succeed, refuse) => {
      const descriptor = this.use("fsync");
      const done = (error: Error | null): void => {
        this.runningSyncs--;
        if (error) refuse(error);
        else succeed();
        if (this.isClosed) tolerating(["EIO", "ENOSPC", "EDQUOT"], () => this.releaseIfIdle());
      };
      if (this.addon) this.addon.sync(descriptor, done);
      else fdatasync(descriptor, done);
      this.runningSyncs++;
    });
  }

  syncNow(): void {
    if (this.addon) this.addon.syncNow(this.use("fsync"));
    else fdatasyncSync(this.use("fsync"));
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.releaseIfIdle();
  }

  private releaseIfIdle(): void {
    if (this.runningSyncs === 0) closeSync(this.descriptor);
  }
}

export class FileDisk implements Disk {
  constructor(private readonly findAddon: () => Addon | undefined) {}

  makeDirectory(path: string): void {
    const target = resolve(path);
    const firstMade = mkdirSync(target, { recursive: true, mode: 0o700 });
    if (firstMade === undefined) return;
    // Windows may answer with a longer spelling of the path, but syncs no directories anyway.
    for (let made = target; made.startsWith(firstMade); made = dirname(made)) this.syncDirectory(dirname(made));
  }

  list(path: string): string[] | undefined {
    return tolerating(["ENOENT"], () => readdirSync(path));
  }

  open(path: string, mode: "read" | "write" | "create"): DiskFile {
    if (mode === "create") rmSync(path, { force: true });
    return new RealFile(path, openSync(path, OPEN_FLAGS[mode], 0o600), this.findAddon());
  }

  openTemporary(): DiskFile {
    const path = join(tmpdir(), `shardlite-spill-${randomUUID()}`);
    const file = new RealFile(path, openSync(path, "wx+", 0o600), undefined);
    try {
      rmSync(path);
    } catch (error) {
      file.close();
      throw error;
    }
    return file;
  }

  rename(from: string, to: string): void {
    renameSync(from, to);
  }

  remove(path: string): void {
    rmSync(path, { recursive: true, force: true });
  }

  syncDirectory(path: string): void {
    // Windows cannot open a directory for this; NTFS journals its entries.
    if (process.platform === "win32") return;
    const descriptor = openSync(path, "r");
    try {
      tolerating(["EINVAL", "ENOTSUP"], () => fsyncSync(descriptor));
    } finally {
      closeSync(descriptor);
    }
  }

  lock(path: string): DirectoryLock {
    const lock = lockDirectory(resolve(path), this.findAddon());
    const cancelSync = syncAtExit(this, resolve(path));
    return {
      release(): void {
        cancelSync();
        lock.release();
      },
    };
  }

  refuseIfOwned(path: string): void {
    refuseIfOwned(resolve(path));
  }
}

export const fileDisk: Disk = new FileDisk(sharedAddon);
