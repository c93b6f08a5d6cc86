// The trees of a store as one reader or writer sees them: its main view, a snapshot or a branch.
import { PAGE_BYTES, TreeKind } from "../../asm/shared.ts";
import type { Engine } from "./engine.ts";
import type { Address, EngineExports } from "./exports.ts";
import { StorageError } from "./storage-error.ts";

export type TreeId = number;

export interface TreeStats {
  readonly count: number;
  readonly valueBytes: number;
  readonly storageBytes: number;
  /** The highest record id that it has ever had. */
  readonly lastRecordId: number;
}

/** A key has one byte to a character. */
export interface TreeEntry {
  readonly key: string;
  readonly value: Buffer;
}

/** The state of the store under a view. */
export interface Health {
  readonly readRefusal: StorageError | undefined;
  readonly writeRefusal: StorageError | undefined;
  onBrokenWrite(error: StorageError): void;
}

const PAGE_OF_ENTRIES = 256;
const PAGE_OF_ENTRY_BYTES = 1 << 20;
const NO_BYTES = new Uint8Array(0);

export class View {
  isReleased = false;
  /** It rises with every change, so that a reader can tell whether what it read before a pause still holds. */
  writeCount = 0;

  constructor(
    readonly engine: Engine,
    private readonly health: Health,
    readonly address: Address,
    private readonly onRelease?: () => void,
  ) {}

  /** Ends a snapshot or a branch. */
  release(): void {
    if (this.isReleased || !this.onRelease) return;
    this.isReleased = true;
    this.onRelease();
    if (!this.engine.failure) this.engine.exports.freeView(this.address);
  }

  checkReadable(): void {
    const refusal = this.health.readRefusal ?? this.engine.failure;
    if (refusal) throw refusal;
    if (this.isReleased) throw new StorageError("FileNotOpen", "The snapshot has been released");
  }

  checkWritable(): void {
    if (this.health.writeRefusal) throw this.health.writeRefusal;
    this.checkReadable();
  }

  /** What to throw for a trap in a write, which may have left the trees halfway. */
  explainBrokenWrite(trap: unknown): StorageError {
    const error = this.engine.explain(trap);
    this.health.onBrokenWrite(error);
    return error;
  }

  read<T>(call: (exports: EngineExports) => T): T {
    this.checkReadable();
    try {
      return call(this.engine.exports);
    } catch (trap) {
      throw this.engine.explain(trap);
    }
  }

  write<T>(call: (exports: EngineExports) => T): T {
    this.checkWritable();
    this.writeCount++;
    try {
      return call(this.engine.exports);
    } catch (trap) {
      throw this.explainBrokenWrite(trap);
    }
  }

  /** For a branch: the size of the journal record that its changes so far would make. */
  changedBytes(): number {
    return this.read((exports) => exports.changedBytes(this.address));
  }

  /** For a snapshot: the size of the replaced pages that it keeps and that no newer snapshot sees. */
  retainedBytes(): number {
    return this.read((exports) => exports.retainedPages(this.address)) * PAGE_BYTES;
  }

  /** A tree of records is keyed as record-key.ts says. The new tree takes the lowest free id. */
  createTree(kind: "plain" | "records"): TreeId {
    return this.write((exports) => exports.createTree(this.address, TreeKind[kind]));
  }

  dropTree(tree: TreeId): void {
    this.write((exports) => exports.dropTree(this.address, tree));
  }

  hasTree(tree: TreeId): boolean {
    return this.read((exports) => exports.describeTree(this.address, tree)) !== 0;
  }

  /** asm/tree/tree.ts has the layout. */
  stats(tree: TreeId): TreeStats {
    const at = this.read((exports) => exports.describeTree(this.address, tree)) >>> 0;
    if (at === 0) throw new StorageError("InternalError", `There is no tree ${tree}`);
    const { bytes } = this.engine.instance;
    return {
      count: bytes.readUIntLE(at + 8, 6),
      valueBytes: bytes.readUIntLE(at + 16, 6),
      lastRecordId: bytes.readUIntLE(at + 24, 6),
      storageBytes: bytes.readUInt32LE(at + 40) * PAGE_BYTES,
    };
  }

  get(tree: TreeId, key: string): Buffer | undefined {
    this.setEntry(key);
    return this.read((exports) => exports.getEntry(this.address, tree)) ? this.engine.instance.takeOutput() : undefined;
  }

  put(tree: TreeId, key: string, value: Uint8Array): void {
    this.setEntry(key, value);
    this.write((exports) => exports.putEntry(this.address, tree, key.length));
  }

  /** Whether the key was there. */
  remove(tree: TreeId, key: string): boolean {
    this.setEntry(key);
    return this.write((exports) => exports.removeEntry(this.address, tree)) !== 0;
  }

  /** Some entries from the key upward, or from below it downward. None means that there are no more. */
  readEntries(tree: TreeId, key: string, reverse = false, maxCount = PAGE_OF_ENTRIES): TreeEntry[] {
    this.setEntry(key);
    this.read((exports) => exports.readEntries(this.address, tree, reverse ? -1 : 1, maxCount, PAGE_OF_ENTRY_BYTES));
    const bytes = this.engine.instance.takeOutput();
    const entries: TreeEntry[] = [];
    for (let at = 0; at < bytes.length; ) {
      const keyEnd = at + 4 + bytes.readUInt32LE(at);
      const end = keyEnd + 4 + bytes.readUInt32LE(keyEnd);
      entries.push({ key: bytes.toString("latin1", at + 4, keyEnd), value: bytes.subarray(keyEnd + 4, end) });
      at = end;
    }
    return entries;
  }

  /** All entries from the key upward. The tree may change between any two. */
  *entries(tree: TreeId, from = ""): Generator<TreeEntry> {
    for (let page = this.readEntries(tree, from); page.length > 0; ) {
      yield* page;
      page = this.readEntries(tree, `${page[page.length - 1].key}\0`);
    }
  }

  /** Repeats the operations of a journal record. */
  replay(operations: Uint8Array): void {
    this.engine.instance.setInput(operations);
    this.write((exports) => exports.replayInput(this.address));
  }

  private setEntry(key: string, value: Uint8Array = NO_BYTES): void {
    const { instance } = this.engine;
    const at = instance.reserve(key.length + value.length);
    instance.bytes.write(key, at, key.length, "latin1");
    instance.copyIn(at + key.length, value);
  }
}
