import { expect, test } from "vitest";
import type { View } from "../../../bindings/engine/view.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";
import { seededRandom } from "../../fuzz/random.mjs";
import { contentOf, isSame, openStore, sorted } from "./stores.ts";

type Random = ReturnType<typeof seededRandom>;

const SHAPES: Record<string, { key(random: Random, step: number): string; valueLength(random: Random): number }> = {
  "short keys": { key: (random) => `${random(3000)}\0`.slice(0, 1 + random(5)), valueLength: (random) => random(300) },
  "ascending keys": { key: (_, step) => String(step).padStart(8, "0"), valueLength: () => 200 },
  "keys that make deep trees": { key: (random) => "p".repeat(990) + random(3000), valueLength: () => 3000 },
  "keys in chains": { key: (random) => "k".repeat(1020 + 3 * random(3)) + random(900), valueLength: () => 5000 },
  "values in chains": {
    key: (random) => String(random(100)),
    valueLength: (random) => [10, 8130, 16_360, 32_720][random(4)] + random(12),
  },
};

function change(view: View, model: Map<string, string>, shape: string, random: Random, step: number, puts: number) {
  const key = SHAPES[shape].key(random, step);
  if (random(100) < puts) {
    const value = `${step}`.padEnd(SHAPES[shape].valueLength(random), `${step},`);
    view.put(0, key, Buffer.from(value, "latin1"));
    model.set(key, value);
  } else {
    const victim = view.readEntries(0, key, true, 1)[0]?.key ?? view.readEntries(0, key, false, 1)[0]?.key ?? key;
    expect(view.remove(0, victim)).toBe(model.delete(victim));
  }
}

test.each(Object.keys(SHAPES))("a tree of %s is a sorted map, in snapshots and branches too", async (shape) => {
  const random = seededRandom(shape.length);
  const disk = new MemoryDisk();
  let store = await openStore(disk);
  store.main.createTree("plain");
  const model = new Map<string, string>();
  let forks: { view: View; model: Map<string, string>; isBranch: boolean }[] = [];
  for (let step = 0; step < 6000; step++) {
    change(store.main, model, shape, random, step, step < 3000 ? 85 : 20);
    for (const fork of forks)
      if (fork.isBranch && random(5) === 0) change(fork.view, fork.model, shape, random, step, 50);
    if (random(200) > 0) continue;
    store.commit();
    const isBranch = random(2) === 0;
    forks.push({ view: isBranch ? store.branch() : store.snapshot(), model: new Map(model), isBranch });
    if (random(3) === 0) await store.checkpoint();
    for (const fork of forks.length > 3 ? forks.splice(random(4), 1) : []) {
      expect(isSame(contentOf(fork.view), sorted(fork.model)), `a fork at step ${step}`).toBe(true);
      fork.view.release();
    }
    if (random(10) > 0) continue;
    store.abandon();
    store = await openStore(disk);
    forks = [];
  }
  expect(isSame(contentOf(store.main), sorted(model))).toBe(true);
  expect(store.main.stats(0).count).toBe(model.size);

  for (const key of model.keys()) store.main.remove(0, key);
  expect(store.main.stats(0)).toMatchObject({ count: 0, valueBytes: 0, storageBytes: 0 });
  for (const fork of forks) fork.view.release();
  await store.checkpoint();
  await store.checkpoint();
  expect(store.file.size(), "every page is free again").toBeLessThanOrEqual(3 * 16384);
});

test("dropping a tree frees its pages and chains", async () => {
  const store = await openStore(new MemoryDisk());
  const tree = store.main.createTree("plain");
  for (let i = 0; i < 300; i++) store.main.put(tree, "k".repeat(2000) + i, Buffer.alloc(20_000));
  await store.checkpoint();
  store.main.dropTree(tree);
  await store.checkpoint();
  await store.checkpoint();
  expect(store.file.size()).toBeLessThanOrEqual(3 * 16384);
});

test("rewriting the same entries does not grow the files", async () => {
  const disk = new MemoryDisk();
  const store = await openStore(disk, { checkpointBytes: 200_000 });
  store.main.createTree("plain");
  const sizes: number[] = [];
  for (let round = 0; round < 40; round++) {
    for (let i = 0; i < 500; i++) {
      store.main.put(0, `key ${i}`, Buffer.alloc(900 + (round % 3) * 50));
      store.commit();
      await store.backlog;
    }
    sizes.push(disk.list("/db").reduce((sum, name) => sum + disk.open(`/db/${name}`, "read").size(), 0));
  }
  expect(Math.max(...sizes.slice(20))).toBeLessThan(Math.max(...sizes.slice(0, 10)) * 1.2);
});
