// A store: trees in one data file. This part keeps its views and its health. A plain Store lasts as long as the
// process, and uses its file only for pages that the cache has no room for; durable-store.ts adds the journal.

import { randomInt } from "node:crypto";
import { PAGE_BYTES, ViewKind } from "../../asm/shared.ts";
import type { DiskFile } from "../host/disk.ts";
import type { Engine, PageFile } from "./engine.ts";
import { readHeader } from "./header.ts";
import { StorageError } from "./storage-error.ts";
import { type Health, View } from "./view.ts";

/** Not from `Math.random`, which tests often replace with one that repeats itself. */
export function random32(): number {
  return randomInt(2 ** 32);
}

export class Store implements PageFile, Health {
  readonly main: View;
  /** Why writes are refused, once they are. */
  writeRefusal: StorageError | undefined;
  /** Why reads are refused too: a write stopped halfway, or the store is closed. */
  readRefusal: StorageError | undefined;
  private readonly id: number;
  private readonly forks = new Set<View>();
  isReleased = false;

  constructor(
    readonly engine: Engine,
    public file: DiskFile,
  ) {
    this.id = engine.attach(this);
    // A random first stamp keeps pages from before a crash apart from those that are written after it.
    this.main = new View(engine, this, engine.exports.newStore(this.id, random32()));
  }

  /** A store in memory that starts as the data file, which becomes its own. */
  static restore(engine: Engine, file: DiskFile): Store {
    const store = new Store(engine, file);
    store.load(readHeader(engine, file).header.manifest).release();
    return store;
  }

  /** A read-only view of this moment. Release it: it keeps the pages that later writes replace. */
  snapshot(): View {
    return this.fork(ViewKind.snapshot);
  }

  /** A snapshot that takes writes of its own, which no one else sees and which end with it. */
  branch(): View {
    return this.fork(ViewKind.branch);
  }

  /** A branch that `publish` can make the main view's content. Release it, also after that. */
  stage(): View {
    return this.fork(ViewKind.stage);
  }

  /** Returns false if the main view has changed since the stage began. */
  canPublish(stage: View): boolean {
    return stage.read((exports) => exports.canPublish(this.main.address, stage.address)) !== 0;
  }

  /** Shows all of a stage's changes at once, as one commit. A promise resolves once that survives the process. */
  publish(stage: View): Promise<void> | undefined {
    this.commit();
    const isLogged = stage.write((exports) => exports.publishStage(this.main.address, stage.address));
    this.main.writeCount++;
    if (!isLogged) return this.commitUnlogged();
    this.commit();
    return undefined;
  }

  /** Makes the main view's changes since the last commit one atomic step that survives the process. */
  commit(): void {
    if (this.writeRefusal) throw this.writeRefusal;
  }

  /** Resolves once all commits so far would survive a power loss. */
  sync(): Promise<void> | undefined {
    return this.writeRefusal && Promise.reject(this.writeRefusal);
  }

  /** Writers wait for this while checkpoints cannot keep up with them. */
  get backlog(): Promise<void> | undefined {
    return undefined;
  }

  /** Moves all commits so far into the data file. */
  async checkpoint(): Promise<void> {
    this.commit();
  }

  /** Keeps this moment's pages as they are, and adds a manifest of them. Answers with that manifest's place. */
  freezeMain(): { frozen: View; manifest: Buffer } {
    const frozen = this.adopt(this.main.write((exports) => exports.beginCheckpoint(this.main.address)));
    return { frozen, manifest: this.engine.instance.takeOutput() };
  }

  fileBytes(): number {
    return this.main.read((exports) => exports.filePages(this.main.address)) * PAGE_BYTES;
  }

  /** Returns the size of the pages that the main view reaches. */
  liveBytes(): number {
    return this.main.read((exports) => exports.livePages(this.main.address)) * PAGE_BYTES;
  }

  /** Gives back the space of the records that checkpoints have made needless. */
  trimJournals(): void {}

  async close(): Promise<void> {
    this.abandon();
  }

  /** Closes it as a crash of the process would. */
  abandon(): void {
    if (this.isReleased) return;
    this.isReleased = true;
    this.readRefusal = new StorageError("FileNotOpen", `${this.file.path} has been closed`);
    this.writeRefusal = this.readRefusal;
    for (const view of this.forks) view.release();
    if (!this.engine.failure) this.engine.exports.freeStore(this.main.address);
    this.engine.detach(this.id);
    this.file.close();
  }

  onWriteFailure(error: StorageError): void {
    this.writeRefusal ??= error;
  }

  onBrokenWrite(error: StorageError): void {
    this.writeRefusal ??= error;
    this.readRefusal ??= error;
  }

  /** Commits changes to the main view that are in no log. */
  protected commitUnlogged(): Promise<void> | undefined {
    return undefined;
  }

  /** Gives a new store the content of a manifest. The view keeps those pages from being reused. */
  protected load(manifest: Buffer): View {
    this.engine.instance.setInput(manifest);
    return this.adopt(this.main.write((exports) => exports.loadCheckpoint(this.main.address)));
  }

  /** Takes charge of a view that the engine has made. */
  private adopt(address: number): View {
    const view: View = new View(this.engine, this, address, () => this.forks.delete(view));
    this.forks.add(view);
    return view;
  }

  private fork(kind: ViewKind): View {
    return this.adopt(this.main.read((exports) => exports.forkView(this.main.address, kind)));
  }
}
