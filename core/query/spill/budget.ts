// How much a blocking stage may hold in memory, and how it measures what it holds.
import type { Disk } from "../../../bindings/host/disk.ts";
import { fail } from "../../base/errors.ts";
import { rawSize } from "../../base/raw.ts";
import { Binary, RawValue, type Value } from "../../base/values.ts";

/** MongoDB's limit for a stage that may not spill. */
const MEMORY_LIMIT_BYTES = 100 * 1024 * 1024;
/** The same limit for one value that a stage builds, by `heapSize`, which is a few times what MongoDB counts. */
export const MAX_VALUE_BYTES = 3 * MEMORY_LIMIT_BYTES;
/** A stage that may spill does so sooner: several run at once, and the heap grows to a multiple of what is live. */
const SPILL_BYTES = 24 * 1024 * 1024;

/** Rows as BSON lie outside the heap and take just their size, so a stage may hold more of them. */
const ENCODED_SPILL_BYTES = 64 * 1024 * 1024;

/** A stage that is already spilling buffers this many bytes of rows. */
export const SPILL_BUFFER_BYTES = 7 * 1024 * 1024;

export interface MemorySettings {
  /** Where stages spill. Joins and windows do so even without `allowDiskUse`. */
  readonly disk: Disk;
  readonly allowDiskUse: boolean;
  /** How much one stage may hold in memory, in place of the defaults. */
  readonly budgetBytes?: number;
}

export function budgetOf({ allowDiskUse, budgetBytes }: MemorySettings): number {
  return budgetBytes ?? (allowDiskUse ? SPILL_BYTES : MEMORY_LIMIT_BYTES);
}

/** Returns the budget of a stage that holds its rows or values as BSON. */
export function encodedBudgetOf({ allowDiskUse, budgetBytes }: MemorySettings): number {
  return budgetBytes ?? (allowDiskUse ? ENCODED_SPILL_BYTES : MEMORY_LIMIT_BYTES);
}

export function requireDiskUse(settings: MemorySettings, work: string): void {
  if (settings.allowDiskUse) return;
  fail(
    "QueryExceededMemoryLimitNoDiskUseAllowed",
    `${work} exceeded its memory limit of ${budgetOf(settings)} bytes. Pass allowDiskUse: true to let it use the disk`,
  );
}

/** Returns roughly the heap bytes that a value holds on to. */
export function heapSize(value: Value | undefined): number {
  if (typeof value === "string") return 16 + value.length;
  if (typeof value !== "object" || value === null) return 8;
  if (value instanceof Map) {
    let size = 96;
    for (const field of value.values()) size += 24 + heapSize(field);
    return size;
  }
  if (Array.isArray(value)) {
    let size = 32;
    for (const item of value) size += heapSize(item);
    return size;
  }
  if (value instanceof RawValue) return 160 + rawSize(value);
  return value instanceof Binary ? 128 + value.length() : 64;
}

/** Memory that the stages of a thread share. */
interface Pool {
  /** Once the others hold this much between them, a stage must spill. */
  readonly maxBytes: number;
  /** A stage may hold this much whatever the others do. */
  readonly leastBytes: number;
  bytes: number;
}

const MEGABYTE = 1024 * 1024;

/** The pool of the sorts and groups that are still reading their input. A burst of them all runs at once. */
export const GATHERING: Pool = { maxBytes: 192 * MEGABYTE, leastBytes: MEGABYTE, bytes: 0 };
/** The pool of finished sorts and groups, which stay for as long as their cursors are idle. */
export const SORTS_AND_GROUPS: Pool = { maxBytes: 32 * MEGABYTE, leastBytes: MEGABYTE / 4, bytes: 0 };
/** This pool is larger because its documents are read many times, and each shard of one join has a table of its own. */
export const JOINS_AND_WINDOWS: Pool = { maxBytes: 96 * MEGABYTE, leastBytes: MEGABYTE / 4, bytes: 0 };

/** One stage's part of a pool. */
export class PoolShare {
  private bytes = 0;

  constructor(
    private readonly pool: Pool,
    private readonly maySpill: boolean,
  ) {}

  /** Sets how much the stage holds in all. It returns false, and changes nothing, if the stage must spill instead. */
  keep(bytes: number): boolean {
    const { pool } = this;
    if (this.maySpill && bytes > pool.leastBytes && pool.bytes - this.bytes > pool.maxBytes) return false;
    pool.bytes += bytes - this.bytes;
    this.bytes = bytes;
    return true;
  }

  release(): void {
    this.keep(0);
  }
}
