// How much a blocking stage may hold in memory, and how it measures what it holds.
import { fail } from "../../base/errors.ts";
import { Binary, type Value } from "../../base/values.ts";

/** MongoDB's limit for a stage that may not spill. */
const MEMORY_LIMIT_BYTES = 100 * 1024 * 1024;
/** The same limit for one value that a stage builds, by `heapSize`, which is a few times what MongoDB counts. */
export const MAX_VALUE_BYTES = 3 * MEMORY_LIMIT_BYTES;
/** A stage that may spill does so sooner: several run at once, and the heap grows to a multiple of what is live. */
const SPILL_BYTES = 24 * 1024 * 1024;

/** What a stage that is already spilling buffers of encoded records. It fits a buffer that has doubled to 8 MB. */
export const SPILL_BUFFER_BYTES = 7 * 1024 * 1024;

export interface MemorySettings {
  readonly allowDiskUse: boolean;
  readonly budgetBytes?: number;
}

export function budgetOf({ allowDiskUse, budgetBytes }: MemorySettings): number {
  return budgetBytes ?? (allowDiskUse ? SPILL_BYTES : MEMORY_LIMIT_BYTES);
}

export function requireDiskUse(settings: MemorySettings, work: string): void {
  if (settings.allowDiskUse) return;
  fail(
    "QueryExceededMemoryLimitNoDiskUseAllowed",
    `${work} exceeded its memory limit of ${budgetOf(settings)} bytes. Pass allowDiskUse: true to let it use the disk`,
  );
}

/** Roughly the heap bytes that a value holds on to. */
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
  return value instanceof Binary ? 128 + value.length() : 64;
}

const ALWAYS_KEPT_BYTES = 256 * 1024;

/** Once the others of a pool hold its `maxBytes` between them, a result goes to disk unless it is small. */
interface Pool {
  readonly maxBytes: number;
  bytes: number;
}

export const SORTS_AND_GROUPS: Pool = { maxBytes: 32 * 1024 * 1024, bytes: 0 };
/** It is larger because these are read many times, and each shard of one join has a table of its own. */
export const JOINS_AND_WINDOWS: Pool = { maxBytes: 96 * 1024 * 1024, bytes: 0 };

/** What a stage has gathered stays in memory for as long as its cursor is idle, so the stages of a thread share pools. */
export class KeptResult {
  private bytes = 0;

  constructor(private readonly pool: Pool) {}

  /** Returns false if these bytes must go to disk instead. */
  keep(bytes: number, { allowDiskUse }: MemorySettings): boolean {
    const { pool } = this;
    if (allowDiskUse && this.bytes + bytes > ALWAYS_KEPT_BYTES && pool.bytes - this.bytes > pool.maxBytes) return false;
    this.bytes += bytes;
    pool.bytes += bytes;
    return true;
  }

  release(): void {
    this.pool.bytes -= this.bytes;
    this.bytes = 0;
  }
}
