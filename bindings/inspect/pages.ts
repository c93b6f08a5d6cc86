// Reads a data file's pages without the engine, and trusts nothing in them. asm/pages has the layouts.

import { PAGE_BYTES, TreeKind } from "../../asm/shared.ts";
import { damage, type Engine } from "../engine/engine.ts";
import { readFailure, type StorageError } from "../engine/storage-error.ts";
import type { DiskFile } from "../host/disk.ts";

const CHAIN_NEXT_OFFSET = 12;
export const CHAIN_DATA_OFFSET = 20;
/** No document, key or manifest is as large as this. */
const MAX_CHAIN_BYTES = 2 ** 27;
const TREE_BYTES = 48;

export type TreeKindName = "plain" | "records";

export interface PageRef {
  readonly number: number;
  readonly stamp: number;
}

/** A manifest has this summary of each tree. asm/tree/tree.ts has the layout. */
export interface TreeSummary {
  readonly id: number;
  readonly kind: TreeKindName;
  readonly root: PageRef;
  readonly count: number;
  readonly valueBytes: number;
  readonly lastRecordId: number;
  readonly pages: number;
  readonly chains: number;
}

export interface Manifest {
  readonly trees: ReadonlyMap<number, TreeSummary>;
  /** The pages of its trees, ascending. */
  readonly livePages: readonly number[];
  readonly ownPages: readonly number[];
}

export function readRef(bytes: Buffer, at: number): PageRef {
  return { number: bytes.readUInt32LE(at), stamp: bytes.readUInt32LE(at + 4) };
}

/** A reference of zeros is to no page. */
export function isPage({ number, stamp }: PageRef): boolean {
  return number !== 0 || stamp !== 0;
}

export function treeKindOf(code: number): TreeKindName | undefined {
  return (["plain", "records"] as const).find((name) => TreeKind[name] === code);
}

export class PageReader {
  /** `newer` gives the pages that the file need not be asked for. */
  constructor(
    private readonly engine: Engine,
    private readonly file: DiskFile,
    private readonly newer?: (number: number) => Buffer | undefined,
  ) {}

  damage(what: string): StorageError {
    return damage(this.file.path, what);
  }

  /** Returns the page, and throws unless its checksum and its number are right. */
  page(number: number): Buffer {
    const newer = this.newer?.(number);
    if (newer) return newer;
    const page = this.unchecked(number);
    const isWhole = page.readUInt32LE(0) === this.engine.checksum(page.subarray(4), 0);
    if (isWhole && page.readUInt32LE(4) === number) return page;
    throw this.damage(`page ${number} is not what was written`);
  }

  follow({ number, stamp }: PageRef): Buffer {
    const page = this.page(number);
    if (page.readUInt32LE(8) === stamp) return page;
    throw this.damage(`page ${number} is not what was written last`);
  }

  /** Adds the numbers of the chain's pages to `pages`. */
  chain(first: PageRef, length: number, pages: number[]): Buffer {
    if (length < 1 || length > MAX_CHAIN_BYTES)
      throw this.damage(`the chain at page ${first.number} has no true length`);
    const parts: Buffer[] = [];
    let ref = first;
    for (let left = length; left > 0; left -= PAGE_BYTES - CHAIN_DATA_OFFSET) {
      if (ref.number === 0) throw this.damage(`the chain at page ${first.number} ends early`);
      pages.push(ref.number);
      const page = this.follow(ref);
      parts.push(page.subarray(CHAIN_DATA_OFFSET, CHAIN_DATA_OFFSET + left));
      ref = readRef(page, CHAIN_NEXT_OFFSET);
    }
    if (isPage(ref)) throw this.damage(`the chain at page ${first.number} does not end`);
    return Buffer.concat(parts);
  }

  /** `place` is as a header has it. asm/store.ts has the layout. */
  manifest(place: Buffer): Manifest {
    const ownPages: number[] = [];
    const bytes = this.chain(readRef(place, 0), place.readUInt32LE(8), ownPages);
    const trees = readTrees(bytes);
    if (!trees) throw this.damage(`the manifest at page ${ownPages[0]} is malformed`);
    return { trees, livePages: listPages(bytes.subarray(4 + bytes.readUInt32LE(0))), ownPages };
  }

  protected unchecked(number: number): Buffer {
    const page = Buffer.allocUnsafe(PAGE_BYTES);
    let length: number;
    try {
      length = this.file.read(page, 0, PAGE_BYTES, number * PAGE_BYTES);
    } catch (cause) {
      throw readFailure(this.file.path, cause);
    }
    if (length < PAGE_BYTES) throw this.damage(`it ends before page ${number}`);
    return page;
  }
}

/** This reader returns pages even if their checksums fail. It is for the few pages without which nothing has a name. */
export class CredulousPageReader extends PageReader {
  override page(number: number): Buffer {
    return this.unchecked(number);
  }

  override follow({ number }: PageRef): Buffer {
    return this.unchecked(number);
  }
}

/** Returns the table that a manifest starts with; undefined if the bytes cannot be one. */
export function readTrees(manifest: Buffer): Map<number, TreeSummary> | undefined {
  const length = manifest.length < 4 ? 1 : manifest.readUInt32LE(0);
  if (length % TREE_BYTES !== 0 || 4 + length > manifest.length) return undefined;
  const trees = new Map<number, TreeSummary>();
  for (let id = 0; id < length / TREE_BYTES; id++) {
    const summary = readSummary(id, manifest.subarray(4 + id * TREE_BYTES));
    if (summary) trees.set(id, summary);
  }
  return trees;
}

function readSummary(id: number, bytes: Buffer): TreeSummary | undefined {
  const kind = treeKindOf(bytes.readUInt32LE(36));
  if (!kind) return undefined;
  const [count, valueBytes, lastRecordId] = [8, 16, 24].map((at) => bytes.readUIntLE(at, 6));
  const [pages, chains] = [40, 44].map((at) => bytes.readUInt32LE(at));
  return { id, kind, root: readRef(bytes, 0), count, valueBytes, lastRecordId, pages, chains };
}

/** Page 0, which has the headers, is left out. */
function listPages(bitmap: Buffer): number[] {
  const pages: number[] = [];
  for (let number = 1; number < bitmap.length * 8; number++) {
    if ((bitmap[number >> 3] >> (number & 7)) & 1) pages.push(number);
  }
  return pages;
}
