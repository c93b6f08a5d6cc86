import { expect, test } from "vitest";
import { Engine } from "../../../bindings/engine/engine.ts";
import { seededRandom } from "../../fuzz/random.mjs";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { contentOf, isSame, openStore, sorted } from "./stores.ts";

/** Commits until the disk goes down. Answers with each state that was reached, and the ones that were promised. */
async function writeUntilDown(disk: FaultyDisk, start: [string, string][], random: (limit: number) => number) {
  const model = new Map(start);
  const run = { states: [start], acknowledged: 0, synced: 0 };
  try {
    const store = await openStore(disk, { checkpointBytes: 60_000 });
    if (!store.main.hasTree(0)) store.main.createTree("plain");
    for (let step = 0; step < 200; step++) {
      for (let left = 1 + random(3); left > 0; left--) {
        const [key, value] = [`key ${random(60)}`, `${step}`.padEnd(random(10) === 0 ? 20_000 : 2500, "x")];
        if (random(5) === 0) {
          expect(store.main.remove(0, key)).toBe(model.delete(key));
          continue;
        }
        store.main.put(0, key, Buffer.from(value));
        model.set(key, value);
      }
      run.states.push(sorted(model));
      store.commit();
      run.acknowledged = run.states.length - 1;
      const syncs = random(6) === 0;
      await (syncs ? store.sync() : undefined);
      if (syncs) run.synced = run.acknowledged;
    }
    await store.close();
  } catch (error) {
    if (!disk.isDown) throw error;
  }
  return run;
}

test("after any crash, also in recovery, a store is at a commit no older than was promised", async () => {
  for (let seed = 0; seed < 60; seed++) {
    const random = seededRandom(seed);
    let disk = new FaultyDisk(seed);
    let content: [string, string][] = [];
    for (let life = 0; life < 3; life++) {
      disk.cutPower(random(3) === 0 ? random(15) : random(200));
      const run = await writeUntilDown(disk, content, random);
      const cause = random(3) === 0 ? "processDeath" : "powerLoss";
      disk = disk.restart(cause);
      for (let again = random(3); again > 0; again--) {
        disk.cutPower(random(12));
        await openStore(disk).catch((error) => expect(disk.isDown, `seed ${seed}: ${error}`).toBe(true));
        disk = disk.restart(cause);
      }
      const store = await openStore(disk);
      content = contentOf(store.main);
      const allowed = run.states.slice(cause === "powerLoss" ? run.synced : run.acknowledged);
      expect(
        allowed.some((state) => isSame(state, content)),
        `seed ${seed}, life ${life}`,
      ).toBe(true);
      store.abandon();
    }
  }
});

async function filledDisk() {
  const disk = new FaultyDisk(1);
  const store = await openStore(disk);
  store.main.createTree("plain");
  for (let i = 0; i < 100; i++) {
    store.main.put(0, `key ${i}`, Buffer.alloc(i % 10 ? 1000 : 20_000, i));
    store.commit();
    await store.sync();
  }
  return { disk, store, content: contentOf(store.main) };
}

test("a flipped bit in a closed store gives an error that names the file, or the right answer", async () => {
  const { disk, store, content } = await filledDisk();
  await store.close();
  const random = seededRandom(2);
  const size = disk.open("/db/test.data", "read").size();
  let errors = 0;
  for (let i = 0; i < 100; i++) {
    const damaged = disk.restart("processDeath");
    damaged.flipBit("/db/test.data", i < 20 ? (i % 2) * 8192 + random(64) : random(size));
    try {
      expect(isSame(contentOf((await openStore(damaged)).main), content)).toBe(true);
    } catch (error) {
      expect(error).toMatchObject({ codeName: "DataCorruptionDetected", message: expect.stringMatching("test.data") });
      errors++;
    }
  }
  expect(errors).toBeGreaterThan(40);
});

test("damage in the synced part of the journal does not pass for its end", async () => {
  const { disk } = await filledDisk();
  const damaged = disk.restart("processDeath");
  damaged.flipBit("/db/test.journal0", 50_000);
  await expect(openStore(damaged)).rejects.toThrow(/test.journal0.* is damaged: record \d+ was synced/);
});

test("after a failed sync, writes are refused and reads go on", async () => {
  const { disk, store, content } = await filledDisk();
  store.main.remove(0, "key 1");
  store.commit();
  disk.inject({ code: "EIO", on: "sync", times: 1 });
  await expect(store.sync()).rejects.toThrow(/Could not sync .*further writes are refused/);
  expect(() => store.main.remove(0, "key 2")).toThrow(/further writes are refused/);
  expect(contentOf(store.main).length).toBe(content.length - 1);
});

test("a file of a newer format, or a foreign one, is refused by name", async () => {
  const { disk, store } = await filledDisk();
  await store.close();
  const file = disk.open("/db/test.data", "write");
  const header = Buffer.alloc(64);
  file.read(header, 0, 64, 0);
  header.writeUInt32LE(2, 16);
  header.writeUInt32LE(new Engine(0).checksum(header.subarray(0, 60), 0), 60);
  file.write(header, 0, 64, 0);
  await expect(openStore(disk)).rejects.toThrow(/test.data has format version 2.*Upgrade/);
  file.write(Buffer.alloc(16384, "text"), 0, 16384, 0);
  await expect(openStore(disk)).rejects.toThrow(/test.data is not a Shardlite data file/);
});
