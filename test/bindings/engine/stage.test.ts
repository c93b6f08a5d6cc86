import { describe, expect, test } from "vitest";
import type { Store } from "../../../bindings/engine/store.ts";
import type { View } from "../../../bindings/engine/view.ts";
import { auditPages } from "../../../bindings/inspect/audit.ts";
import { Image } from "../../../bindings/inspect/image.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { openStore } from "./stores.ts";

const KEYS = 30;
const VALUE_BYTES = 20_000;
/** Written so often, the values pass what one journal record of a stage may hold. */
const UNLOGGED_ROUNDS = 15;

function fill(view: View, version: number, rounds = 1): void {
  for (let put = 0; put < rounds * KEYS; put++) view.put(0, `key ${put % KEYS}`, Buffer.alloc(VALUE_BYTES, version));
}

function versionsOf(view: View): number[] {
  return [...new Set(Array.from(view.entries(0), ({ value }) => value[0]))];
}

async function filledStore(disk: FaultyDisk): Promise<Store> {
  const store = await openStore(disk, { cacheBytes: 2 ** 21 });
  store.main.createTree("plain");
  fill(store.main, 1);
  store.commit();
  await store.sync();
  return store;
}

function problemsOf(store: Store): string[] {
  const image = new Image(store);
  const { problems, byTree } = auditPages(image);
  image.release();
  return [...problems, ...[...byTree.values()].flat()];
}

test("a stage shows only once it is published, and not to the snapshots from before that", async () => {
  const store = await filledStore(new FaultyDisk(1));
  const stage = store.stage();
  fill(stage, 2);
  const during = store.snapshot();
  await store.checkpoint();
  expect(versionsOf(store.main)).toEqual([1]);
  expect(store.canPublish(stage)).toBe(true);
  await store.publish(stage);
  stage.release();
  expect(versionsOf(store.main)).toEqual([2]);
  await store.checkpoint();
  fill(store.main, 3);
  expect(versionsOf(during)).toEqual([1]);
  expect(during.retainedBytes()).toBeGreaterThan(KEYS * VALUE_BYTES);
  during.release();
  expect(problemsOf(store)).toEqual([]);
});

test("any change to the main view puts a stage out of date", async () => {
  const store = await filledStore(new FaultyDisk(1));
  const stage = store.stage();
  fill(stage, 2);
  store.main.put(0, "key 0", Buffer.alloc(VALUE_BYTES, 1));
  expect(store.canPublish(stage)).toBe(false);
  stage.release();
  expect(problemsOf(store)).toEqual([]);
});

describe.each(["powerLoss", "processDeath"] as const)("after a %s", (cause) => {
  test("a stage too large for a journal record is whole or absent, and so is what follows it", async () => {
    const outcomes = new Set<string>();
    for (let steps = 1, isDone = false; !isDone; steps += steps > 60 ? 1 : 15) {
      const disk = new FaultyDisk(steps);
      const store = await filledStore(disk);
      const stage = store.stage();
      fill(stage, 2, UNLOGGED_ROUNDS);
      const journalBytes = store.fileBytes() - store.file.size();
      const saved = store.publish(stage);
      stage.release();
      expect(store.fileBytes() - store.file.size()).toBe(journalBytes);
      store.main.put(0, "later", Buffer.of(9));
      store.commit();
      disk.cutPower(steps);
      const [isSaved, isSynced] = (await Promise.allSettled([saved, store.sync()])).map(
        ({ status }) => status === "fulfilled",
      );
      isDone = !disk.isDown;
      const reopened = await openStore(disk.restart(cause));
      const versions = versionsOf(reopened.main).join();
      expect(isSynced ? ["2,9"] : isSaved ? ["2", "2,9"] : ["1", "2", "2,9"]).toContain(versions);
      expect(problemsOf(reopened)).toEqual([]);
      outcomes.add(versions);
    }
    expect([...outcomes]).toEqual(expect.arrayContaining(["1", "2,9"]));
  });
});
