// A store that survives crashes: each commit is a journal record, and checkpoints move them into the data file.
import { PAGE_BYTES } from "../../asm/shared.ts";
import { damage, type Engine, writeFailure } from "./engine.ts";
import { HEADER_POSITIONS, type Header, readHeader, writeHeader } from "./header.ts";
import { Journal } from "./journal.ts";
import { StorageError } from "./storage-error.ts";
import { random32, Store } from "./store.ts";
import { StoreFiles, type StoreLocation } from "./store-files.ts";
import type { View } from "./view.ts";

/** When a store does its background work. The figures are read each time, so they may change. */
export interface Schedule {
  readonly syncDelayMs: number;
  readonly checkpointDelayMs: number;
  /** A checkpoint starts once the journal has this much. At twice as much, writers wait for it. */
  readonly checkpointBytes: number;
  after(delayMs: number, callback: () => void): { cancel(): void };
  /** Resolves once the host's event loop has turned. */
  nextTurn(): Promise<void>;
}

const PAGES_PER_SLICE = 64;

function ignore(): void {
  // The failure is kept in `writeRefusal`, where the next write finds it.
}

export class DurableStore extends Store {
  private readonly salt = random32();
  private checkpointNumber = 0;
  /** Keeps the pages that the header reaches from being reused. */
  private lastCheckpoint: View | undefined;
  private runningCheckpoint: Promise<void> | undefined;
  /** The checkpoint that is saving a commit which was too large for a journal record. */
  private unloggedCommit: Promise<void> | undefined;
  private runningSync: Promise<void> | undefined;
  private syncTimer: { cancel(): void } | undefined;
  private checkpointTimer: { cancel(): void } | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    engine: Engine,
    private readonly files: StoreFiles,
    private readonly schedule: Schedule,
    private readonly journal = new Journal(files.journals),
  ) {
    super(engine, files.data);
  }

  /** Creates the store if there is none, and recovers it if it was not closed. */
  static async open(engine: Engine, location: StoreLocation, schedule: Schedule): Promise<DurableStore> {
    let store: DurableStore | undefined;
    try {
      store = new DurableStore(engine, new StoreFiles(location), schedule);
      await (store.files.isNew ? store.create() : store.recover());
      engine.exports.startLog(store.main.address);
      return store;
    } catch (error) {
      store?.abandon();
      throw error instanceof StorageError ? error : writeFailure("open a store in", location.directory, error);
    }
  }

  override commit(): void {
    if (this.writeRefusal) throw this.writeRefusal;
    const { engine, journal } = this;
    const sequence = journal.sequence + 1;
    const record = engine.exports.sealRecord(this.main.address, this.salt, sequence, sequence - journal.synced) >>> 0;
    if (record === 0) return;
    const { bytes } = engine.instance;
    try {
      journal.append(bytes, record, bytes.readUInt32LE(record + 8));
    } catch (error) {
      throw this.stop(error);
    }
    engine.exports.discardRecord(this.main.address);
    if (!this.syncTimer) this.startTimers();
    if (journal.position >= this.schedule.checkpointBytes && !this.runningCheckpoint) this.checkpoint().catch(ignore);
  }

  /** Whoever asks while a sync runs shares the next one. */
  override sync(): Promise<void> | undefined {
    if (this.writeRefusal) return Promise.reject(this.writeRefusal);
    return this.journal.synced < this.journal.sequence ? this.syncUpTo(this.journal.sequence) : undefined;
  }

  override get backlog(): Promise<void> | undefined {
    return this.journal.position >= 2 * this.schedule.checkpointBytes ? this.runningCheckpoint : undefined;
  }

  override async checkpoint(isClean = false): Promise<void> {
    while (this.runningCheckpoint !== undefined) await this.runningCheckpoint;
    // Starting a tick later keeps a checkpoint from freezing the middle of someone's change.
    this.runningCheckpoint = Promise.resolve()
      .then(() => this.runCheckpoint(isClean))
      .catch((error: unknown) => Promise.reject(this.stop(error)))
      .finally(() => {
        this.runningCheckpoint = undefined;
      });
    await this.runningCheckpoint;
  }

  override fileBytes(): number {
    return this.journal.files.reduce((bytes, file) => bytes + file.size(), this.file.size());
  }

  override trimJournals(): void {
    if (this.runningCheckpoint || this.writeRefusal) return;
    try {
      this.journal.trim();
    } catch (error) {
      throw this.stop(error);
    }
  }

  /** After a failure it writes nothing: what was acknowledged is in the journal. */
  override close(): Promise<void> {
    this.closing ??= this.finish().finally(() => this.abandon());
    return this.closing;
  }

  override abandon(): void {
    this.syncTimer?.cancel();
    this.checkpointTimer?.cancel();
    super.abandon();
    for (const file of this.journal.files) file.close();
  }

  /**
   * The commit takes a sequence number and writes no record. Recovery stops at that gap, so until the checkpoint's
   * header is on the disk, a crash loses the whole commit and all that follows it.
   */
  protected override commitUnlogged(): Promise<void> {
    this.journal.sequence++;
    const saved: Promise<void> = this.checkpoint().finally(() => {
      if (this.unloggedCommit === saved) this.unloggedCommit = undefined;
    });
    saved.catch(ignore);
    this.unloggedCommit = saved;
    return saved;
  }

  private async finish(): Promise<void> {
    await this.unloggedCommit?.catch(ignore);
    await this.runningCheckpoint?.catch(ignore);
    if (this.writeRefusal || this.engine.failure) return;
    await this.checkpoint(true);
    await this.runningSync?.catch(ignore);
    // What was written during that checkpoint is in the journal alone.
    await this.sync();
    this.trimJournals();
  }

  private stop(cause: unknown): StorageError {
    const error = cause instanceof StorageError ? cause : writeFailure("write", this.file.path, cause);
    if (!this.writeRefusal) this.engine.exports.stopWriting(this.main.address);
    this.writeRefusal ??= error;
    return error;
  }

  private startTimers(): void {
    const { schedule } = this;
    this.syncTimer = schedule.after(schedule.syncDelayMs, () => {
      this.syncTimer = undefined;
      this.sync()?.catch(ignore);
    });
    this.checkpointTimer ??= schedule.after(schedule.checkpointDelayMs, () => {
      this.checkpointTimer = undefined;
      this.checkpoint().catch(ignore);
    });
  }

  private async syncUpTo(sequence: number): Promise<void> {
    while (this.journal.synced < sequence) {
      if (this.writeRefusal) throw this.writeRefusal;
      // No record beyond a gap may count as synced.
      await (this.unloggedCommit ?? this.syncJournal());
    }
  }

  private syncJournal(): Promise<void> {
    this.runningSync ??= this.journal
      .sync()
      .catch((error: unknown) => Promise.reject(this.stop(error)))
      .finally(() => {
        this.runningSync = undefined;
      });
    return this.runningSync;
  }

  private async recover(): Promise<void> {
    const { engine, file } = this;
    const { header, stalePosition } = readHeader(engine, file);
    if (stalePosition !== undefined) {
      // The pages of the older checkpoint are about to be reused, so no header may lead to them any more.
      await file.sync();
      writeHeader(engine, file, stalePosition, header);
      await file.sync();
    }
    this.files.openJournals(header.isClean);
    this.checkpointNumber = header.checkpoint;
    this.lastCheckpoint = this.load(header.manifest);
    this.journal.recover(engine, header.salt, header.sequence, (operations) => this.replay(operations));
    // This also brings the new salt into force.
    await this.saveCheckpoint(false);
  }

  /** A record whose checksum fits may still make no sense to the engine. */
  private replay(operations: Buffer): void {
    try {
      this.main.replay(operations);
    } catch (error) {
      const { failure, instance } = this.engine;
      if (error !== failure || instance.assertion === undefined) throw error;
      throw damage(
        this.file.path,
        `record ${this.journal.sequence + 1} of its journal is malformed: ${instance.assertion}`,
      );
    }
  }

  private freeze(isClean: boolean, sequence: number): { frozen: View; header: Header } {
    const { frozen, manifest } = this.freezeMain();
    return { frozen, header: { isClean, salt: this.salt, checkpoint: ++this.checkpointNumber, sequence, manifest } };
  }

  /** Answers with the page to go on from, or zero. */
  private flushSlice(frozen: View, from: number): number {
    const next = frozen.write((exports) => exports.flushCheckpoint(frozen.address, from, PAGES_PER_SLICE));
    if (this.writeRefusal) throw this.writeRefusal;
    return next;
  }

  private async create(): Promise<void> {
    const { frozen, header } = this.freeze(false, 0);
    this.flushSlice(frozen, 0);
    for (const position of HEADER_POSITIONS) writeHeader(this.engine, this.file, position, header);
    this.lastCheckpoint = frozen;
    await this.files.publish();
    this.file = this.files.data;
  }

  private runCheckpoint(isClean: boolean): Promise<void> {
    this.commit();
    this.journal.switchFiles();
    return this.saveCheckpoint(isClean);
  }

  private async saveCheckpoint(isClean: boolean): Promise<void> {
    const { engine, file, journal } = this;
    const { frozen, header } = this.freeze(isClean, journal.sequence);
    file.expectFilling?.(this.neededBytes);
    for (let next = this.flushSlice(frozen, 0); next !== 0; next = this.flushSlice(frozen, next)) {
      await this.schedule.nextTurn();
    }
    await file.sync();
    for (const position of HEADER_POSITIONS) {
      if (this.writeRefusal) throw this.writeRefusal;
      writeHeader(engine, file, position, header);
      await file.sync();
    }
    if (this.writeRefusal) throw this.writeRefusal;
    journal.synced = Math.max(journal.synced, header.sequence);
    this.lastCheckpoint?.release();
    this.lastCheckpoint = frozen;
    journal.shortenSpentFile();
    if (file.size() > this.neededBytes) file.truncate(this.neededBytes);
  }

  private get neededBytes(): number {
    return this.engine.exports.filePages(this.main.address) * PAGE_BYTES;
  }
}
