import { expect, test } from "vitest";
import type { DiskFile } from "../../bindings/host/disk.ts";
import { FaultyDisk } from "./faulty-disk.ts";

const BLOCK = 4096;
const SEEDS = Array.from({ length: 200 }, (_, index) => index);

function fill(file: DiskFile, letter: string, block: number): void {
  file.write(Buffer.alloc(BLOCK, letter), 0, BLOCK, block * BLOCK);
}

/** A letter for each block of the file: "0" for zeros, and "?" for a torn one. */
function picture(disk: FaultyDisk): string {
  const bytes = Buffer.alloc(8 * BLOCK);
  const size = disk.open("d/f", "read").read(bytes, 0, bytes.length, 0);
  let letters = "";
  for (let at = 0; at < size; at += BLOCK) {
    const isWhole = bytes.subarray(at, at + BLOCK).every((byte) => byte === bytes[at]);
    letters += isWhole ? String.fromCharCode(bytes[at] || 48) : "?";
  }
  return letters;
}

function withSyncedBlocks(seed: number): { disk: FaultyDisk; file: DiskFile } {
  const disk = new FaultyDisk(seed);
  disk.makeDirectory("d");
  const file = disk.open("d/f", "create");
  for (const block of [0, 1, 2]) fill(file, "a", block);
  file.syncNow();
  disk.syncDirectory("d");
  return { disk, file };
}

function afterUnsyncedWrites(seed: number): FaultyDisk {
  const { disk, file } = withSyncedBlocks(seed);
  for (const block of [1, 2, 3]) fill(file, "b", block);
  return disk;
}

test("a power loss keeps what was synced, and drops, tears or reorders the rest", () => {
  const run = (): string[] => SEEDS.map((seed) => picture(afterUnsyncedWrites(seed).restart()));
  const pictures = run();
  for (const found of pictures) expect(found).toMatch(/^a[ab?]{2}[b0?]?$/);
  for (const kind of [/^aaa$/, /^abbb$/, /^aab/, /\?/, /0$/])
    expect(pictures).toContainEqual(expect.stringMatching(kind));
  expect(run()).toEqual(pictures);
});

test("a process's death keeps everything, but syncs nothing", () => {
  const disks = SEEDS.map((seed) => afterUnsyncedWrites(seed).restart("processDeath"));
  expect(new Set(disks.map(picture))).toEqual(new Set(["abbb"]));
  expect(disks.map((disk) => picture(disk.restart()))).toContain("aaa");
});

test("a sync covers only the writes before it", async () => {
  const pictures = SEEDS.map(async (seed) => {
    const { disk, file } = withSyncedBlocks(seed);
    fill(file, "b", 0);
    const synced = file.sync();
    fill(file, "c", 1);
    await synced;
    return picture(disk.restart());
  });
  expect(new Set(await Promise.all(pictures))).toEqual(new Set(["baa", "bca", "b?a"]));
});

test("an unsynced rename happens whole or not at all", () => {
  const listings = SEEDS.map((seed) => {
    const { disk } = withSyncedBlocks(seed);
    disk.rename("d/f", "d/g");
    return disk.restart().list("d")?.join();
  });
  expect(new Set(listings)).toEqual(new Set(["f", "g"]));
});

test("the power goes at the chosen step, and stays off", () => {
  const { disk, file } = withSyncedBlocks(1);
  disk.cutPower(2);
  fill(file, "b", 0);
  expect(disk.isDown).toBe(false);
  for (const call of [() => file.syncNow(), () => file.size(), () => disk.list("d")]) expect(call).toThrow("EIO");
});

test("a second sync does not save what a failed one lost", () => {
  const pictures = SEEDS.map((seed) => {
    const { disk, file } = withSyncedBlocks(seed);
    fill(file, "b", 0);
    disk.inject({ code: "EIO", on: "sync" });
    expect(() => file.syncNow()).toThrow("EIO");
    file.syncNow();
    return picture(disk.restart());
  });
  expect(new Set(pictures)).toEqual(new Set(["aaa", "baa"]));
});

test("a full disk and a flipped bit strike where they are told", () => {
  const { disk, file } = withSyncedBlocks(1);
  disk.inject({ code: "ENOSPC", after: 1 });
  fill(file, "a", 0);
  expect(() => fill(file, "a", 0)).toThrow("ENOSPC");
  file.syncNow();
  disk.flipBit("d/f", BLOCK);
  expect([picture(disk), picture(disk.restart())]).toEqual(["a?a", "a?a"]);
});
