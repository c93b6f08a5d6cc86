// One WebAssembly instance and its page cache, which serve all of a cluster's stores on a thread.
import { PAGE_BYTES, Verdict } from "../../asm/shared.ts";
import { sharedAddon } from "../addon/addon.ts";
import type { DiskFile } from "../host/disk.ts";
import { hasSystemCode } from "../host/system-error.ts";
import type { Address, EngineExports } from "./exports.ts";
import { Instance } from "./instance.ts";
import type { Callbacks } from "./program-writer.ts";
import { Damage, readFailure, StorageError } from "./storage-error.ts";

/** The rest of the 4 GiB that an instance can address is for documents on their way through. */
const MAX_CACHE_BYTES = 3 * 2 ** 30;
const MIN_CACHE_PAGES = 4;
const POPULATE_STEP_BYTES = 8 << 20;

/** A store's data file, and whom to tell when it cannot be written. */
export interface PageFile {
  readonly file: DiskFile;
  onWriteFailure(error: StorageError): void;
}

export function writeFailure(action: string, path: string, cause: unknown): StorageError {
  const isFull = hasSystemCode(cause, "ENOSPC", "EDQUOT");
  return new StorageError(
    isFull ? "OutOfDiskSpace" : "FileStreamFailed",
    `Could not ${action} ${path} (${(cause as Error).message}). The last write may not have been saved, and further ` +
      `writes are refused. ${isFull ? "Free some space" : "Check the disk"}, then reopen the database.`,
    { cause },
  );
}

export function damage(path: string, what: string): StorageError {
  return new Damage(path, what);
}

export class Engine {
  readonly instance: Instance;
  readonly exports: EngineExports;
  /** Set by a trap that no file explains. Nothing in the instance can be trusted after one. */
  failure: StorageError | undefined;
  readonly pagesMoved = { read: 0, written: 0 };
  /** Those of the scan that is running. */
  callbacks: Callbacks = { judges: [], computations: [] };
  private readonly files = new Map<number, PageFile>();
  private nextStoreId = 1;
  private populatedEnd = 0;
  /** Why the trap that is on its way was raised. */
  private readFault: StorageError | undefined;

  constructor(public cacheBytes: number) {
    this.instance = new Instance({
      readPage: (storeId, number, into) => this.readPage(storeId, number, into),
      writePage: (storeId, number, from) => this.writePage(storeId, number, from),
      judgeValue: (test, type, value) => this.judgeValue(test, type, value),
      computeValue: (computation, items) => this.computeValue(computation, items),
      reportDamage: (storeId, number) => {
        this.readFault = damage(this.fileOf(storeId).file.path, `page ${number} is not what was written`);
      },
      reportGrowth: (end) => this.populateAhead(end >>> 0),
    });
    this.exports = this.instance.exports;
    this.resizeCache(cacheBytes);
  }

  resizeCache(bytes: number): void {
    this.cacheBytes = bytes;
    this.exports.setCachePages(Math.max(MIN_CACHE_PAGES, Math.floor(Math.min(bytes, MAX_CACHE_BYTES) / PAGE_BYTES)));
  }

  get cachedBytes(): number {
    return this.exports.cachedPages() * PAGE_BYTES;
  }

  attach(pageFile: PageFile): number {
    this.files.set(this.nextStoreId, pageFile);
    return this.nextStoreId++;
  }

  detach(storeId: number): void {
    this.files.delete(storeId);
  }

  /** What to throw in place of an error that came out of a call. */
  explain(error: unknown): StorageError {
    if (error instanceof StorageError) return error;
    const { readFault } = this;
    this.readFault = undefined;
    if (readFault) return readFault;
    this.failure ??= new StorageError(
      "InternalError",
      `The storage engine stopped: ${this.instance.assertion ?? (error as Error).message}. ` +
        "Acknowledged writes are safe. Reopen the database.",
      { cause: error },
    );
    return this.failure;
  }

  checksum(bytes: Uint8Array, seed: number): number {
    this.instance.setInput(bytes);
    return this.exports.checksumInput(seed) >>> 0;
  }

  /** The first touch of memory can cost more than the insert that makes it, so another thread gets there first. */
  private populateAhead(end: number): void {
    if (end < POPULATE_STEP_BYTES || end + POPULATE_STEP_BYTES <= this.populatedEnd) return;
    const { bytes } = this.instance;
    const start = Math.max(end, this.populatedEnd);
    this.populatedEnd = Math.min(start + POPULATE_STEP_BYTES, bytes.length);
    if (this.populatedEnd > start) sharedAddon()?.populate(bytes.subarray(start, this.populatedEnd));
  }

  private judgeValue(test: number, type: number, value: Address): Verdict {
    try {
      return Verdict[this.callbacks.judges[test](this.instance.bytes, type, value >>> 0)];
    } catch {
      // Nothing may be thrown through the engine. The host meets the same error when it gets the document.
      return Verdict.maybe;
    }
  }

  private computeValue(computation: number, items: Address): Verdict {
    try {
      return Verdict[this.callbacks.computations[computation](this.instance.bytes, items >>> 0)];
    } catch {
      return Verdict.maybe;
    }
  }

  private fileOf(storeId: number): PageFile {
    return this.files.get(storeId) as PageFile;
  }

  private readPage(storeId: number, number: number, into: Address): boolean {
    const { file } = this.fileOf(storeId);
    this.pagesMoved.read++;
    try {
      if (file.read(this.instance.bytes, into >>> 0, PAGE_BYTES, number * PAGE_BYTES) === PAGE_BYTES) return true;
      this.readFault = damage(file.path, `it ends before page ${number}`);
    } catch (cause) {
      this.readFault = readFailure(file.path, cause);
    }
    return false;
  }

  private writePage(storeId: number, number: number, from: Address): boolean {
    const pageFile = this.fileOf(storeId);
    this.pagesMoved.written++;
    try {
      pageFile.file.write(this.instance.bytes, from >>> 0, PAGE_BYTES, number * PAGE_BYTES);
      return true;
    } catch (cause) {
      pageFile.onWriteFailure(writeFailure("write", pageFile.file.path, cause));
      return false;
    }
  }
}
