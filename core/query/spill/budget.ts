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

/** Once finished sorts hold this much between them, the next ones go to disk unless they are small. */
const MAX_KEPT_BYTES = 32 * 1024 * 1024;
const ALWAYS_KEPT_BYTES = 256 * 1024;

let allKeptBytes = 0;

/** A finished sort stays in memory for as long as its cursor is idle, so all those of a thread share one budget. */
export class KeptResult {
  private bytes = 0;

  /** Returns false if the result must go to disk instead. */
  keep(bytes: number, { allowDiskUse }: MemorySettings): boolean {
    if (allowDiskUse && bytes > ALWAYS_KEPT_BYTES && allKeptBytes > MAX_KEPT_BYTES) return false;
    this.bytes += bytes;
    allKeptBytes += bytes;
    return true;
  }

  release(): void {
    allKeptBytes -= this.bytes;
    this.bytes = 0;
  }
}
