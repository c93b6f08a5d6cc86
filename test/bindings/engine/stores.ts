import { DurableStore } from "../../../bindings/engine/durable-store.ts";
import { Engine } from "../../../bindings/engine/engine.ts";
import type { View } from "../../../bindings/engine/view.ts";
import type { Disk } from "../../../bindings/host/disk.ts";

const TINY_CACHE_BYTES = 8 * 16384;

/** A store whose syncs and checkpoints come only when asked for, or when the journal has `checkpointBytes`. */
export async function openStore(disk: Disk, { cacheBytes = TINY_CACHE_BYTES, checkpointBytes = Infinity } = {}) {
  const schedule = {
    syncDelayMs: 0,
    checkpointDelayMs: 0,
    checkpointBytes,
    after: () => ({ cancel() {} }),
    nextTurn: () => Promise.resolve(),
  };
  disk.makeDirectory("/db");
  return DurableStore.open(new Engine(cacheBytes), { disk, directory: "/db", name: "test" }, schedule);
}

export function contentOf(view: View, tree = 0): [string, string][] {
  if (!view.hasTree(tree)) return [];
  return Array.from(view.entries(tree), ({ key, value }) => [key, value.toString("latin1")]);
}

export function sorted(model: Map<string, string>): [string, string][] {
  return [...model].sort(([left], [right]) => (left < right ? -1 : 1));
}

/** Quicker than a deep comparison, on megabytes. */
export function isSame(left: [string, string][], right: [string, string][]): boolean {
  return left.length === right.length && left.every(([key, value], i) => key === right[i][0] && value === right[i][1]);
}
