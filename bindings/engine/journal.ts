// A store's journal: two files that take turns. A checkpoint switches to the other one, whose records the checkpoint
// before has made needless, and overwrites it from the start. asm/store.ts has the layout of a record.
import { RECORD_HEADER_BYTES } from "../../asm/shared.ts";
import type { DiskFile } from "../host/disk.ts";
import { damage, type Engine, writeFailure } from "./engine.ts";
import { readFailure } from "./storage-error.ts";

const WINDOW_BYTES = 1 << 20;
/** Each time a file passes a multiple of the step, space is set aside for so much more. A small journal gets none. */
const RESERVE_STEP_BYTES = 1 << 20;
const RESERVE_AHEAD_BYTES = 4 << 20;
/**
 * Only recovery reads a journal, so its synced records leave the system's cache, whose pages the next ones then reuse.
 * Overwriting them would need a read from the disk, so a spent file is cut back too. A short start is spared both,
 * because a sync of overwritten bytes is quicker than one that lengthens the file.
 */
const KEPT_BYTES = 2 << 20;

interface JournalRecord {
  readonly sequence: number;
  /** The last record that was known to be synced when this one was written. */
  readonly synced: number;
  /** Good until the next record is read. */
  readonly operations: Buffer;
}

export class Journal {
  /** Of the last record that was written, and of the last that is known to be on the disk. */
  sequence = 0;
  synced = 0;
  /** How much has been written since the last switch. */
  position = 0;
  private current = 0;
  private cachedFrom = KEPT_BYTES;
  private readonly unsyncedFiles = new Set<DiskFile>();

  constructor(readonly files: readonly DiskFile[]) {}

  append(bytes: Uint8Array, offset: number, length: number): void {
    const file = this.files[this.current];
    try {
      const passesStep = (this.position % RESERVE_STEP_BYTES) + length >= RESERVE_STEP_BYTES;
      if (passesStep) file.reserve(this.position + length + RESERVE_AHEAD_BYTES);
      file.write(bytes, offset, length, this.position);
    } catch (cause) {
      throw writeFailure("write", file.path, cause);
    }
    if (this.position === 0 || this.unsyncedFiles.size === 0) this.unsyncedFiles.add(file);
    this.position += length;
    this.sequence++;
  }

  switchFiles(): void {
    this.current = 1 - this.current;
    this.position = 0;
    this.cachedFrom = KEPT_BYTES;
  }

  /** Only once a checkpoint has made the other file's records needless. */
  shortenSpentFile(): void {
    const spent = this.files[1 - this.current];
    if (spent.size() > KEPT_BYTES) spent.truncate(KEPT_BYTES);
  }

  /** Only while no checkpoint runs, since one that does still needs the other file. */
  trim(): void {
    for (const [number, file] of this.files.entries()) file.truncate(number === this.current ? this.position : 0);
  }

  /** Only one may run at a time. */
  async sync(): Promise<void> {
    const { sequence, current, position } = this;
    const files = [...this.unsyncedFiles];
    this.unsyncedFiles.clear();
    for (const file of files) {
      await file.sync().catch((cause: unknown) => {
        throw writeFailure("sync", file.path, cause);
      });
    }
    this.synced = Math.max(this.synced, sequence);
    if (current === this.current) this.uncacheUpTo(Math.min(position, this.position));
  }

  private uncacheUpTo(position: number): void {
    const end = position - (position % KEPT_BYTES);
    if (end <= this.cachedFrom) return;
    this.files[this.current].uncache?.(this.cachedFrom, end);
    this.cachedFrom = end;
  }

  /**
   * Hands over each record after `sequence`, as far as they run without a gap. A gap is what a power loss leaves of
   * unsynced records, unless a later record says that the missing one had been synced.
   */
  recover(engine: Engine, salt: number, sequence: number, apply: (operations: Buffer) => void): void {
    const readers = this.files.map((file) => new JournalReader(engine, file, salt));
    const [first, second] = readers.map((reader) => reader.recordAt(0)?.sequence ?? Number.POSITIVE_INFINITY);
    this.sequence = sequence;
    let lastSynced = 0;
    for (const reader of first <= second ? readers : readers.toReversed()) {
      for (const record of reader.records()) {
        lastSynced = Math.max(lastSynced, record.synced);
        if (record.sequence !== this.sequence + 1) continue;
        apply(record.operations);
        this.sequence++;
      }
    }
    if (lastSynced > this.sequence) {
      const paths = this.files.map((file) => file.path).join(" or ");
      throw damage(paths, `record ${this.sequence + 1} was synced, and cannot be read`);
    }
    this.synced = this.sequence;
  }
}

class JournalReader {
  private readonly size: number;
  private readonly marker = Buffer.alloc(4);
  private window = Buffer.alloc(0);
  private windowStart = 0;

  constructor(
    private readonly engine: Engine,
    private readonly file: DiskFile,
    private readonly salt: number,
  ) {
    this.size = file.size();
    this.marker.writeUInt32LE(salt);
  }

  /** Every whole record with the salt, also those beyond a broken one. */
  *records(): Generator<JournalRecord> {
    for (let position = 0; position + RECORD_HEADER_BYTES < this.size; ) {
      const record = this.recordAt(position);
      if (record) yield record;
      position = record ? position + RECORD_HEADER_BYTES + record.operations.length : this.nextCandidate(position);
    }
  }

  recordAt(position: number): JournalRecord | undefined {
    if (position + RECORD_HEADER_BYTES >= this.size) return undefined;
    const header = this.read(position, RECORD_HEADER_BYTES);
    const length = header.readUInt32LE(8);
    if (header.readUInt32LE(4) !== this.salt || length <= RECORD_HEADER_BYTES) return undefined;
    if (position + length > this.size) return undefined;
    const bytes = this.read(position, length);
    if (this.engine.checksum(bytes.subarray(4), this.salt) !== bytes.readUInt32LE(0)) return undefined;
    const sequence = bytes.readDoubleLE(16);
    return { sequence, synced: sequence - bytes.readUInt32LE(12), operations: bytes.subarray(RECORD_HEADER_BYTES) };
  }

  /** The next position at which a record could start, going by the salt that it has four bytes in. */
  private nextCandidate(position: number): number {
    const from = position + 5;
    const bytes = this.read(from, Math.min(WINDOW_BYTES / 16, this.size - from));
    const found = bytes.indexOf(this.marker);
    return from - 4 + (found >= 0 ? found : bytes.length - 3);
  }

  private read(position: number, length: number): Buffer {
    if (position < this.windowStart || position + length > this.windowStart + this.window.length) {
      this.window = Buffer.allocUnsafe(Math.min(Math.max(length, WINDOW_BYTES), this.size - position));
      this.windowStart = position;
      try {
        this.file.read(this.window, 0, this.window.length, position);
      } catch (cause) {
        throw readFailure(this.file.path, cause);
      }
    }
    return this.window.subarray(position - this.windowStart, position - this.windowStart + length);
  }
}
