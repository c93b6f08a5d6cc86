// Walks a tree in key order, checks all that the engine takes for granted, and goes on past what is damaged.
// asm/tree/node.ts and cell.ts have the layouts.
import { PAGE_BYTES, RECORD_ID_BYTES } from "../../asm/shared.ts";
import { isDamage } from "../engine/storage-error.ts";
import type { TreeEntry } from "../engine/view.ts";
import { isPage, type PageReader, type PageRef, readRef, type TreeSummary } from "./pages.ts";

const SLOTS_OFFSET = 64;
const SLOT_BYTES = 8;
const PREFIX_OFFSET = 32;
const MAX_PREFIX = 32;
const MAX_LEVEL = 23;
const MAX_INLINE_KEY = 1024;
const CHAIN_HEAD_BYTES = 12;
const LONG_VALUE = 0x8000;

/** The keys from `low` up to, but without, `high`. */
interface Bounds {
  readonly low: string;
  readonly high: string | undefined;
}

/** A part of a tree that cannot be read. */
export interface Gap extends Bounds {
  readonly reason: string;
  /** The node that is damaged, or that heads a damaged chain. */
  readonly page: number;
}

interface Cell {
  readonly key: string;
  readonly stored: Buffer;
  readonly hasLongValue: boolean;
}

export class TreeWalk {
  /** The walk has met these so far. */
  readonly pages: number[] = [];
  readonly gaps: Gap[] = [];
  private count = 0;
  private valueBytes = 0;
  private chains = 0;
  private lastKey = "";

  constructor(private readonly reader: PageReader) {}

  *entries(root: PageRef): Generator<TreeEntry> {
    if (isPage(root)) yield* this.below(root, undefined, { low: "", high: undefined });
  }

  /** Returns what is wrong with the tree. Call it once all entries have been read. */
  problems(summary: TreeSummary): string[] {
    if (this.gaps.length > 0) return this.gaps.map(({ reason }) => reason);
    const figures = [
      ["entries", this.count, summary.count],
      ["bytes", this.valueBytes, summary.valueBytes],
      ["pages", this.pages.length, summary.pages],
      ["chains", this.chains, summary.chains],
    ] as const;
    const problems = figures
      .filter(([, found, counted]) => found !== counted)
      .map(([name, found, counted]) => `it has ${found} ${name}, but counts ${counted}`);
    if (summary.kind === "records" && this.count > 0) {
      const last = Buffer.from(this.lastKey, "latin1");
      const isIssued = last.length === RECORD_ID_BYTES && last.readUIntBE(0, RECORD_ID_BYTES) <= summary.lastRecordId;
      if (!isIssued) problems.push("it has a record id that was never given out");
    }
    return problems;
  }

  private *below(ref: PageRef, expectedLevel: number | undefined, bounds: Bounds): Generator<TreeEntry> {
    this.pages.push(ref.number);
    const node = this.attempt(ref, bounds, () => this.readNode(ref, expectedLevel, bounds));
    if (!node) return;
    const { page, level, cells } = node;
    if (level > 0) {
      for (let child = 0; child <= cells.length; child++) {
        const low = child === 0 ? bounds.low : cells[child - 1].key;
        const next = child === 0 ? readRef(page, 24) : readRef(cells[child - 1].stored, 0);
        yield* this.below(next, level - 1, { low, high: cells[child]?.key ?? bounds.high });
      }
      return;
    }
    for (const { key, stored, hasLongValue } of cells) {
      const value = hasLongValue
        ? this.attempt(ref, { low: key, high: `${key}\0` }, () => this.readLong(stored))
        : stored;
      if (!value) continue;
      this.count++;
      this.valueBytes += value.length;
      this.lastKey = key;
      yield { key, value };
    }
  }

  private attempt<T>({ number: page }: PageRef, bounds: Bounds, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.gaps.push({ ...bounds, reason: error.finding, page });
      return undefined;
    }
  }

  /** `stored` is a chain's head, and then whatever follows the chain's last page. */
  private readLong(stored: Buffer): Buffer {
    const tail = stored.subarray(CHAIN_HEAD_BYTES);
    this.chains++;
    return Buffer.concat([
      this.reader.chain(readRef(stored, 4), stored.readUInt32LE(0) - tail.length, this.pages),
      tail,
    ]);
  }

  private readNode(
    ref: PageRef,
    expectedLevel: number | undefined,
    { low, high }: Bounds,
  ): { page: Buffer; level: number; cells: Cell[] } {
    const page = this.reader.follow(ref);
    const require = (holds: boolean, otherwise: string): void => {
      if (!holds) throw this.reader.damage(`page ${ref.number} ${otherwise}`);
    };
    const [level, count, cellsStart, garbage, prefixLength] = [12, 14, 16, 18, 20].map((at) => page.readUInt16LE(at));
    require(level === (expectedLevel ?? level) && level <= MAX_LEVEL, "is at the wrong level");
    require(SLOTS_OFFSET + count * SLOT_BYTES <= cellsStart && cellsStart <= PAGE_BYTES, "has too many cells");
    require(prefixLength <= MAX_PREFIX && (count > 0 || level > 0), "has a malformed header");
    const prefix = page.toString("latin1", PREFIX_OFFSET, PREFIX_OFFSET + prefixLength);
    const cells: Cell[] = [];
    let cellBytes = garbage;
    for (let slot = SLOTS_OFFSET; cells.length < count; slot += SLOT_BYTES) {
      const start = page.readUInt16LE(slot + 4);
      const keyEnd = start + page.readUInt16LE(slot + 6);
      require(start >= cellsStart && keyEnd + 2 <= PAGE_BYTES, "has a cell out of bounds");
      const field = page.readUInt16LE(keyEnd);
      const end = keyEnd + 2 + (field & ~LONG_VALUE);
      const hasLongValue = field >= LONG_VALUE;
      const isLengthRight = level > 0 ? field === 8 : !hasLongValue || end - keyEnd - 2 >= CHAIN_HEAD_BYTES;
      require(end <= PAGE_BYTES && isLengthRight, "has a cell of the wrong length");
      const key = this.readKey(page, start, keyEnd);
      require(key.startsWith(prefix) && headOf(key, prefixLength) === page.readUInt32LE(slot), "misfiles a key");
      const isAscending = cells.length === 0 ? key >= low : key > cells[cells.length - 1].key;
      require(isAscending && (high === undefined || key < high), "has a key out of order");
      cells.push({ key, stored: page.subarray(keyEnd + 2, end), hasLongValue });
      cellBytes += end - start;
    }
    require(cellBytes === PAGE_BYTES - cellsStart, "miscounts its free space");
    return { page, level, cells };
  }

  private readKey(page: Buffer, start: number, end: number): string {
    const inline = page.toString("latin1", start, Math.min(end, start + MAX_INLINE_KEY));
    if (end - start <= MAX_INLINE_KEY) return inline;
    const head = page.subarray(start + MAX_INLINE_KEY, end);
    const key = head.length === CHAIN_HEAD_BYTES ? this.readLong(head).toString("latin1") : "";
    if (key.length > MAX_INLINE_KEY && key.startsWith(inline)) return key;
    throw this.reader.damage(`page ${page.readUInt32LE(4)} has a malformed long key`);
  }
}

/** Returns the entries that a damaged page would have if it were a leaf, as far as they lie within it. */
export function guessEntries(page: Buffer): TreeEntry[] {
  const entries: TreeEntry[] = [];
  const slotsEnd = Math.min(SLOTS_OFFSET + page.readUInt16LE(14) * SLOT_BYTES, PAGE_BYTES);
  for (let slot = SLOTS_OFFSET; slot < slotsEnd; slot += SLOT_BYTES) {
    const start = page.readUInt16LE(slot + 4);
    const keyEnd = start + page.readUInt16LE(slot + 6);
    const end = keyEnd + 2 > PAGE_BYTES ? Number.POSITIVE_INFINITY : keyEnd + 2 + page.readUInt16LE(keyEnd);
    if (end <= PAGE_BYTES)
      entries.push({ key: page.toString("latin1", start, keyEnd), value: page.subarray(keyEnd + 2, end) });
  }
  return entries;
}

function headOf(key: string, skipped: number): number {
  let head = 0;
  for (let at = skipped; at < skipped + 4; at++) head = head * 256 + (at < key.length ? key.charCodeAt(at) : 0);
  return head;
}
