// A disk for tests, which fails on demand. The same seed and the same calls give the same damage.
//
// A step is a write, a truncation, a sync, or a change to a directory.
import { setImmediate } from "node:timers";
import type { Contents } from "../../bindings/host/contents.ts";
import type { DiskFile } from "../../bindings/host/disk.ts";
import {
  type Folder,
  type FolderChange,
  type FolderEntry,
  MemoryDisk,
  MemoryFile,
} from "../../bindings/host/memory.ts";
import { systemError } from "../../bindings/host/system-error.ts";
import { applyFileChange, type FileChange, Unsynced } from "./unsynced.ts";

type Operation = "read" | "write" | "sync" | "directory";

export interface Fault {
  readonly code: "ENOSPC" | "EIO";
  /** Which calls it strikes. By default, writes. */
  readonly on?: Operation;
  /** Only files whose path holds this text. */
  readonly path?: string;
  /** How many such calls succeed first. By default, none. */
  readonly after?: number;
  /** How many then fail. By default, one. */
  readonly times?: number;
}

interface Hardware {
  readonly unsynced: Unsynced;
  random(): number;
  checkPower(path: string): void;
  /** Counts the call, and gives the error that it must end with, if any. */
  begin(operation: Operation, path: string): Error | undefined;
}

const afterIo = setImmediate;

/** A Weyl sequence through MurmurHash3's finalizer. */
function seededRandom(seed: number): () => number {
  let state = seed | 0;
  return () => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return ((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32;
  };
}

class FaultyFile extends MemoryFile {
  constructor(
    path: string,
    contents: Contents,
    isWritable: boolean,
    private readonly hardware: Hardware,
  ) {
    super(path, contents, isWritable);
  }

  protected override check(syscall: string, writes = false): void {
    this.hardware.checkPower(this.path);
    super.check(syscall, writes);
  }

  private apply(change: FileChange): void {
    this.hardware.unsynced.ofFile(this.contents).pending.push(change);
    applyFileChange(this.contents, change);
  }

  override read(into: Uint8Array, offset: number, length: number, position: number): number {
    const error = this.hardware.begin("read", this.path);
    if (error) throw error;
    return super.read(into, offset, length, position);
  }

  override write(from: Uint8Array, offset: number, length: number, position: number): void {
    this.check("write", true);
    if (offset + length > from.length) throw new RangeError("A write reaches past the end of its buffer");
    const error = this.hardware.begin("write", this.path);
    // A write that fails may have done some of its work.
    const count = error ? Math.floor(this.hardware.random() * length) : length;
    if (count > 0) this.apply({ position, bytes: new Uint8Array(from.subarray(offset, offset + count)) });
    if (error) throw error;
  }

  override truncate(size: number): void {
    this.check("ftruncate", true);
    const error = this.hardware.begin("write", this.path);
    if (error) throw error;
    this.apply({ size });
  }

  override async sync(): Promise<void> {
    const finish = this.startSync();
    await new Promise((resolve) => afterIo(resolve));
    finish();
  }

  override syncNow(): void {
    this.startSync()();
  }

  private startSync(): () => void {
    this.check("fsync");
    const history = this.hardware.unsynced.ofFile(this.contents);
    const mark = history.mark();
    const error = this.hardware.begin("sync", this.path);
    return () => {
      this.hardware.checkPower(this.path);
      // As on Linux, what a failed sync lost still reads back until a restart, and no later sync saves it.
      history.settle(mark, () => !error || this.hardware.random() < 0.5);
      if (error) throw error;
    };
  }
}

export class FaultyDisk extends MemoryDisk {
  /** The steps so far. A run without faults tells how many places there are to cut the power. */
  steps = 0;
  private powerCutStep = Number.POSITIVE_INFINITY;
  private readonly faults: { fault: Fault; seen: number }[] = [];
  private readonly random: () => number;
  private unsynced: Unsynced;

  constructor(readonly seed = 1) {
    super();
    this.random = seededRandom(seed);
    this.unsynced = new Unsynced(this.random);
  }

  /** Whether the power has been cut. Every call then throws EIO, but for closing a file or releasing a lock. */
  get isDown(): boolean {
    return this.steps >= this.powerCutStep;
  }

  /** Cuts the power in the middle of the Nth step from now; with 0, at once. */
  cutPower(afterSteps = 0): void {
    this.powerCutStep = Math.min(this.powerCutStep, this.steps + afterSteps);
  }

  inject(fault: Fault): void {
    this.faults.push({ fault, seen: 0 });
  }

  /** Flips a bit of a file, durably, and says in which byte. By default the seed picks it. */
  flipBit(path: string, position?: number): number {
    const contents = this.contentsAt(path);
    const at = position ?? Math.floor(this.random() * contents.size);
    if (at >= contents.size) throw new RangeError(`${path} has no byte ${at}`);
    const bit = 1 << Math.floor(this.random() * 8);
    const byte = new Uint8Array(1);
    for (const copy of [this.unsynced.ofFile(contents).durable, contents]) {
      if (copy.read(byte, 0, 1, at) === 0) continue;
      byte[0] ^= bit;
      copy.write(byte, 0, 1, at);
    }
    return at;
  }

  /**
   * Stops this disk for good, and gives the one that the next process finds: unlocked, and with no faults set. After a
   * process's death everything is there, but what was unsynced still is, and a later power loss may take it.
   */
  restart(cause: "powerLoss" | "processDeath" = "powerLoss"): FaultyDisk {
    this.cutPower();
    const next = new FaultyDisk(Math.floor(this.random() * 2 ** 32));
    if (cause === "processDeath") next.unsynced = this.unsynced;
    next.root = cause === "processDeath" ? this.root : this.unsynced.afterPowerLoss(this.root);
    return next;
  }

  private checkPower(path: string): void {
    if (this.isDown) throw systemError("EIO", "power cut at", path);
  }

  private begin(operation: Operation, path: string): Error | undefined {
    this.checkPower(path);
    if (operation !== "read") this.steps++;
    if (this.isDown) return systemError("EIO", "power cut at", path);
    for (const armed of this.faults) {
      const { code, on = "write", path: part = "", after = 0, times = 1 } = armed.fault;
      if (on !== operation || !path.includes(part)) continue;
      armed.seen++;
      if (armed.seen > after && armed.seen <= after + times) return systemError(code, operation, path);
    }
    return undefined;
  }

  protected override find(path: string, names?: string[]): FolderEntry | undefined {
    this.checkPower(path);
    return super.find(path, names);
  }

  protected override change(folder: Folder, change: FolderChange, path: string): void {
    const error = this.begin("directory", path);
    if (error) throw error;
    this.unsynced.ofFolder(folder).pending.push(change);
    super.change(folder, change, path);
  }

  protected override makeFile(path: string, contents: Contents, isWritable: boolean): DiskFile {
    return new FaultyFile(path, contents, isWritable, {
      unsynced: this.unsynced,
      random: this.random,
      checkPower: (at) => this.checkPower(at),
      begin: (operation, at) => this.begin(operation, at),
    });
  }

  override syncDirectory(path: string): void {
    const history = this.unsynced.ofFolder(this.folderAt(path));
    const error = this.begin("sync", path);
    if (error) throw error;
    history.settle(history.mark());
  }
}
