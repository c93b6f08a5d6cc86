// Writes a data file anew from its trees' entries. Unlike a copy of its pages, that has no remains of earlier entries
// in its free space or in the keys that part its nodes.
//
// The entries travel as the operations of a journal record, whose layout is in asm/tree/change.ts.

import { JournalOperation, TreeKind } from "../../asm/shared.ts";
import type { Engine } from "../engine/engine.ts";
import { HEADER_POSITIONS, writeHeader } from "../engine/header.ts";
import { random32, Store } from "../engine/store.ts";
import type { TreeEntry, TreeId } from "../engine/view.ts";
import type { DiskFile } from "../host/disk.ts";
import type { TreeKindName } from "./pages.ts";

const HEAD_BYTES = 12;
const ALL_PAGES = 2 ** 31 - 1;

function head(operation: number, tree: TreeId, first: number): Buffer {
  const bytes = Buffer.alloc(HEAD_BYTES);
  writeHead(bytes, 0, tree * 8 + operation, first, 0);
  return bytes;
}

function writeHead(bytes: Buffer, at: number, subject: number, first: number, second: number): number {
  return bytes.writeUInt32LE(second, bytes.writeUInt32LE(first, bytes.writeUInt32LE(subject, at)));
}

/** Returns the operations that make empty trees of these ids. */
export function creations(trees: ReadonlyMap<TreeId, TreeKindName>): Buffer {
  const operations: Buffer[] = [];
  // A replay cannot skip an id, so it makes and drops those in between.
  for (let id = 0, left = trees.size; left > 0; id++) {
    const kind = trees.get(id);
    operations.push(head(JournalOperation.create, id, TreeKind[kind ?? "plain"]));
    if (kind) left--;
    else operations.push(head(JournalOperation.drop, id, 0));
  }
  return Buffer.concat(operations);
}

/** Returns the operations that put the entries into the tree. */
export function puts(tree: TreeId, entries: readonly TreeEntry[]): Buffer {
  const bytes = Buffer.allocUnsafe(
    entries.reduce((sum, { key, value }) => sum + HEAD_BYTES + key.length + value.length, 0),
  );
  let at = 0;
  for (const { key, value } of entries) {
    at = writeHead(bytes, at, tree * 8 + JournalOperation.put, key.length, value.length);
    at += bytes.write(key, at, "latin1");
    bytes.set(value, at);
    at += value.length;
  }
  return bytes;
}

export class FileBuilder {
  private readonly store: Store;

  /** A page's free space shows what the engine's memory held before, so the engine must serve only such builders. */
  constructor(
    engine: Engine,
    readonly file: DiskFile,
  ) {
    this.store = new Store(engine, file);
  }

  apply(operations: Uint8Array): void {
    this.store.main.replay(operations);
    this.checkWrites();
  }

  /** Makes the file one that was closed cleanly. The caller syncs and closes it. */
  finish(): void {
    const { store, file } = this;
    // Another builder may have pushed this one's pages out of the cache.
    this.checkWrites();
    const { frozen, manifest } = store.freezeMain();
    frozen.write((exports) => exports.flushCheckpoint(frozen.address, 0, ALL_PAGES));
    this.checkWrites();
    const header = { isClean: true, salt: random32(), checkpoint: 1, sequence: 0, manifest };
    for (const position of HEADER_POSITIONS) writeHeader(store.engine, file, position, header);
  }

  /** A failure throws the disk's own error, since the store's is worded for a database that is in use. */
  private checkWrites(): void {
    const { writeRefusal } = this.store;
    if (writeRefusal) throw writeRefusal.cause;
  }
}
