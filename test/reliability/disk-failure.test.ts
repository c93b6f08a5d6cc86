import { expect, test } from "vitest";
import type { DirectoryLock } from "../../bindings/host/disk.ts";
import { systemError } from "../../bindings/host/system-error.ts";
import { type Clock, systemClock } from "../../core/base/clock.ts";
import { Random } from "../fuzz/random.mjs";
import { type Fault, FaultyDisk } from "../support/faulty-disk.ts";
import { Ledger } from "./ledger.mjs";
import { copyOf, openOn, problemsIn, seeds } from "./support.ts";
import { prepare, work } from "./workload.mjs";

const FAULTS: [string, Fault, RegExp][] = [
  ["a full disk", { code: "ENOSPC", times: Infinity }, /Could not write \/db\/.*ENOSPC.*Free some space/],
  ["a full disk under a data file", { code: "ENOSPC", path: ".data" }, /Could not write \/db\/.*data.*Free some space/],
  ["a failed write", { code: "EIO" }, /Could not write \/db\/.*EIO.*Check the disk/],
  ["a failed sync", { code: "EIO", on: "sync" }, /Could not (sync|write) \/db\/.*EIO.*Check the disk/],
  ["a failed read", { code: "EIO", on: "read", times: Infinity }, /Could not read \/db\/.*EIO.*Check the disk/],
];

test.each(seeds(1).flatMap((seed) => FAULTS.map(([name, ...rest]) => [name, seed, ...rest] as const)))(
  "%s gives a clear error, and after reopening nothing acknowledged is lost (seed %i)",
  async (_, seed, fault, message) => {
    const ledger = new Ledger();
    let disk = new FaultyDisk(seed);
    let cluster = await openOn(disk, { shards: 2, cacheSizeMB: 0.25 });
    await prepare(cluster.client);
    disk.inject({ ...fault, after: new Random(seed).integer(0, fault.on === "sync" ? 40 : 200) });
    const failures = await work(cluster.client, 1, ledger.note);
    for (const failure of failures) expect(failure.message).toMatch(message);
    await cluster.close();

    disk = disk.restart("processDeath");
    cluster = await openOn(disk);
    await ledger.verify(cluster.client, "acknowledged");
    const target = ledger.acknowledged + 20;
    expect(await work(cluster.client, 2, ledger.note, () => ledger.acknowledged >= target)).toEqual([]);
    await cluster.client.close();
    disk = disk.restart("powerLoss");
    expect(await problemsIn(disk)).toEqual([]);
    cluster = await openOn(disk);
    await ledger.verify(cluster.client, "acknowledged");
    await cluster.client.close();
  },
);

test.each(seeds(2))("a full disk under shards of three members gives that error too (seed %i)", async (seed) => {
  const ledger = new Ledger();
  const disk = new FaultyDisk(seed);
  // Elections come at once.
  const clock: Clock = {
    now: Date.now,
    after: (delayMs, ...rest) => systemClock.after(delayMs === 10_000 ? 20 : delayMs, ...rest),
  };
  let cluster = await openOn(disk, { shards: 2, members: 3, clock });
  await prepare(cluster.client);
  disk.inject({ code: "ENOSPC", times: Infinity, after: new Random(seed).integer(0, 300) });
  await work(cluster.client, 1, ledger.note);
  for (const _id of ["first", "second"]) {
    await expect(cluster.collection("more").insertOne({ _id })).rejects.toThrow(/ENOSPC.*Free some space/);
  }
  await cluster.close();
  cluster = await openOn(disk.restart("processDeath"));
  await ledger.verify(cluster.client, "acknowledged");
  await cluster.client.close();
});

test("what a transaction holds fails, and does not wait, once its decision cannot be written", async () => {
  const disk = new FaultyDisk();
  const cluster = await openOn(disk, { shards: 2 });
  const accounts = cluster.collection("accounts");
  await prepare(cluster.client);
  disk.inject({ code: "ENOSPC", path: "config.journal" });
  const committing = cluster.client.withSession((session) =>
    session.withTransaction(() => accounts.updateMany({}, { $inc: { balance: 1 } }, { session })),
  );
  await expect(committing).rejects.toThrow(/Free some space/);
  await expect(accounts.updateOne({ _id: 0 }, { $inc: { balance: 1 } })).rejects.toThrow(/Free some space/);
  await expect(accounts.createIndex({ balance: 1 })).rejects.toThrow(/Free some space/);
  await expect(accounts.drop()).rejects.toThrow(/Free some space/);
  await cluster.close();
});

test("a disk that fills at any step of a first open, or of a close, leaves a directory that works", async () => {
  for (let after = 0, hasFailed = true; hasFailed; after++) {
    const disk = new FaultyDisk(after);
    let isAcknowledged = false;
    disk.inject({ code: "ENOSPC", after, times: Infinity });
    try {
      const cluster = await openOn(disk, { shards: 1 });
      await cluster
        .collection()
        .insertOne({ _id: 1 })
        .then(() => {
          isAcknowledged = true;
        })
        .finally(() => cluster.client.close());
      hasFailed = false;
    } catch (error) {
      expect(error).toMatchObject({ codeName: "OutOfDiskSpace", message: expect.stringContaining("Free some space") });
    }
    const cluster = await openOn(disk.restart("processDeath"), { shards: 1 });
    expect(await cluster.collection().countDocuments()).toBeGreaterThanOrEqual(Number(isAcknowledged));
    await cluster.client.close();
  }
});

test("a read-only directory opens for reading unless writing is asked for, and can be checked", async () => {
  const written = new FaultyDisk();
  await (await openOn(written)).client.close();
  const disk = copyOf(written);
  const { open } = disk;
  disk.lock = (path): DirectoryLock => {
    throw systemError("EROFS", "open", path);
  };
  disk.open = (path, mode) => (mode === "read" ? open.call(disk, path, mode) : (disk.lock(path) as never));
  await expect(openOn(disk, { readOnly: false })).rejects.toThrow(/\/db is read-only.*EROFS/);
  const cluster = await openOn(disk);
  expect(await cluster.collection().countDocuments()).toBe(0);
  await expect(cluster.collection().insertOne({})).rejects.toThrow(/cannot be written by this user/);
  await cluster.client.close();
  expect(await problemsIn(disk)).toEqual([]);
});
