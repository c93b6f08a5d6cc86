import { statSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { loadAddon } from "../../../bindings/addon/addon.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { FileDisk } from "../../../bindings/host/files.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";
import { scratchDirectory } from "./scratch.ts";

const disks: [string, () => Disk][] = [
  ["files", () => new FileDisk(() => undefined)],
  ["files with the addon, if it is built", () => new FileDisk(loadAddon)],
  ["memory", () => new MemoryDisk()],
  ["faulty", () => new FaultyDisk()],
];
const withCode = (code: string): unknown => expect.objectContaining({ code });

describe.each(disks)("%s", (_name, makeDisk) => {
  function setUp(): { disk: Disk; directory: string } {
    const disk = makeDisk();
    const directory = join(scratchDirectory(), "a", "b");
    disk.makeDirectory(directory);
    return { disk, directory };
  }

  test("a file reads as an array of bytes would", () => {
    const { disk, directory } = setUp();
    const step = fc.tuple(fc.boolean(), fc.nat(200_000), fc.integer({ min: 1, max: 70_000 }));
    const property = fc.property(fc.array(step), (steps) => {
      const file = disk.open(join(directory, "f"), "create");
      const model = Buffer.alloc(300_000);
      let size = 0;
      steps.forEach(([cuts, position, length], index) => {
        if (cuts) file.truncate(position);
        else file.write(Buffer.alloc(length + 3, index + 1), 3, length, position);
        if (cuts) model.fill(0, position);
        else model.fill(index + 1, position, position + length);
        size = cuts ? position : Math.max(size, position + length);
        file.reserve(size + 100_000);
      });
      const read = Buffer.alloc(model.length, 0xff);
      expect([file.size(), file.read(read, 0, read.length, 0)]).toEqual([size, size]);
      expect(read.compare(model, 0, size, 0, size)).toBe(0);
      file.close();
    });
    fc.assert(property, { seed: 1, numRuns: 30 });
  });

  test("directories list, rename and remove", () => {
    const { disk, directory } = setUp();
    disk.open(join(directory, "one"), "create").close();
    disk.rename(join(directory, "one"), join(directory, "two"));
    disk.syncDirectory(directory);
    expect(disk.list(directory)).toEqual(["two"]);
    expect(() => disk.open(join(directory, "one"), "write")).toThrow(withCode("ENOENT"));
    expect(() => disk.list(join(directory, "two"))).toThrow(withCode("ENOTDIR"));
    disk.remove(directory);
    disk.remove(directory);
    expect(disk.list(directory)).toBeUndefined();
  });

  test("a sync outlives a close, and nothing else does", async () => {
    const { disk, directory } = setUp();
    const file = disk.open(join(directory, "f"), "create");
    file.write(Buffer.from("x"), 0, 1, 0);
    file.syncNow();
    const synced = file.sync();
    file.close();
    await synced;
    expect(() => file.write(Buffer.from("x"), 0, 1, 0)).toThrow(withCode("EBADF"));
    await expect(file.sync()).rejects.toEqual(withCode("EBADF"));
  });

  test("a directory is locked once at a time", () => {
    const { disk, directory } = setUp();
    const first = disk.lock(directory);
    first.release();
    const second = disk.lock(directory);
    first.release();
    expect(() => disk.lock(directory)).toThrow(expect.objectContaining({ codeName: "DBPathInUse" }));
    second.release();
  });
});

test.skipIf(process.platform === "win32")("real files are private to their owner", () => {
  const disk = new FileDisk(loadAddon);
  const directory = join(scratchDirectory(), "data");
  disk.makeDirectory(directory);
  disk.open(join(directory, "f"), "create").close();
  expect([directory, join(directory, "f")].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
});

test.runIf(process.env.SHARDLITE_EXPECT_ADDON)("the addon is built", () => {
  expect(loadAddon()).toBeDefined();
});

test("hints change no byte that was written", async () => {
  const file = new FileDisk(loadAddon).open(join(scratchDirectory(), "f"), "create");
  const written = Buffer.alloc(1 << 20, "shardlite");
  file.write(written, 0, written.length, 0);
  file.expectFilling(16 << 20);
  file.uncache(0, written.length);
  loadAddon()?.populate(written);
  await file.sync();
  const read = Buffer.alloc(written.length);
  file.read(read, 0, read.length, 0);
  file.close();
  expect([read, written].map((bytes) => bytes.equals(Buffer.alloc(1 << 20, "shardlite")))).toEqual([true, true]);
});
