// What this process holds. It needs `node --expose-gc`.
import { existsSync, readdirSync } from "node:fs";
import { setTimeout } from "node:timers/promises";

const MIB = 2 ** 20;

/** In MiB and in numbers. Descriptors are counted where the system lists them. */
export async function measureResources() {
  // WebAssembly memories and buffers are freed a little after the collection that finds them.
  for (let round = 0; round < 3; round++) {
    globalThis.gc();
    await setTimeout(20);
  }
  const { heapUsed, external, rss } = process.memoryUsage();
  return {
    heap: heapUsed / MIB,
    external: external / MIB,
    resident: rss / MIB,
    descriptors: existsSync("/dev/fd") ? readdirSync("/dev/fd").length : 0,
    handles: process.getActiveResourcesInfo().length,
    listeners: process.eventNames().reduce((sum, name) => sum + process.listenerCount(name), 0),
  };
}

export function show(label, figures) {
  const parts = Object.entries(figures).map(([name, figure]) => `${name} ${Math.round(figure * 10) / 10}`);
  console.log(`${label}: ${parts.join(", ")}`);
}
