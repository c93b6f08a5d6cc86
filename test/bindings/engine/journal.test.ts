import { expect, test, vi } from "vitest";
import { Journal } from "../../../bindings/engine/journal.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";

const MEGABYTE = 1 << 20;

test("a journal sets space aside ahead of its writes, once it has grown to a megabyte", () => {
  const disk = new MemoryDisk();
  disk.makeDirectory("/db");
  const file = disk.open("/db/journal", "create");
  const reserve = vi.spyOn(file, "reserve");
  const journal = new Journal([file]);
  const record = new Uint8Array(MEGABYTE / 4);
  const callsAfterEach = Array.from({ length: 9 }, () => {
    journal.append(record, 0, record.length);
    return reserve.mock.calls.length;
  });
  expect(callsAfterEach).toEqual([0, 0, 0, 1, 1, 1, 1, 2, 2]);
  expect(reserve.mock.calls).toEqual([[5 * MEGABYTE], [6 * MEGABYTE]]);
  expect(file.size()).toBe(9 * record.length);
});

test("only synced records leave the system's cache, and only the spent file is cut back", async () => {
  const disk = new MemoryDisk();
  disk.makeDirectory("/db");
  const uncache = vi.fn();
  const files = ["0", "1"].map((name) => Object.assign(disk.open(`/db/${name}`, "create"), { uncache }));
  const journal = new Journal(files);
  const append = (megabytes) => journal.append(new Uint8Array(megabytes * MEGABYTE), 0, megabytes * MEGABYTE);
  append(7);
  const syncing = journal.sync();
  append(4);
  await syncing;
  expect(uncache.mock.calls).toEqual([[2 * MEGABYTE, 6 * MEGABYTE]]);
  journal.switchFiles();
  append(5);
  journal.shortenSpentFile();
  expect(files.map((file) => file.size())).toEqual([2 * MEGABYTE, 5 * MEGABYTE]);
});
