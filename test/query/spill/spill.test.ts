import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Document } from "bson";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import type { Disk } from "../../../bindings/host/disk.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { GATHERING, JOINS_AND_WINDOWS, PoolShare, SORTS_AND_GROUPS } from "../../../core/query/spill/budget.ts";
import { range, TestCluster } from "../../cluster/placement/support.ts";
import { FaultyDisk } from "../../support/faulty-disk.ts";

const COUNT = 200;
const PADDING = "x".repeat(8000);
const UNINDEXED_SORT = { $sort: { padding: 1, k: -1 } };
/** This keeps the next stage out of the scan. */
const COPY = { $replaceWith: { $mergeObjects: ["$$ROOT"] } };
const PIPELINES: [string, Document[]][] = [
  ["a shard's sort", [UNINDEXED_SORT]],
  ["$sort", [COPY, UNINDEXED_SORT]],
  ["$sort on the router", [{ $unionWith: "none" }, UNINDEXED_SORT]],
  ["$group", [COPY, { $group: { _id: "$k", padding: { $first: "$padding" } } }]],
  ["$setWindowFields", [{ $setWindowFields: { sortBy: { k: 1 }, output: { rank: { $rank: {} } } } }]],
  ["$lookup", [{ $lookup: { from: "items", localField: "k", foreignField: "k", as: "same" } }]],
];

// With the thread's pools taken, a megabyte is enough to spill.
const shares = [GATHERING, SORTS_AND_GROUPS, JOINS_AND_WINDOWS].map((pool) => new PoolShare(pool, false));
beforeAll(() => void shares.map((share) => share.keep(2 ** 30)));
afterAll(() => void shares.map((share) => share.release()));

/** Returns the counts of the disk's temporary files, which it keeps up to date. */
function watchFiles(disk: Disk): { made: number; open: Set<unknown> } {
  const files = { made: 0, open: new Set() };
  const openTemporary = disk.openTemporary.bind(disk);
  const spy = vi.spyOn(disk, "openTemporary").mockImplementation(() => {
    const file = openTemporary();
    const close = file.close.bind(file);
    file.close = () => void (files.open.delete(file) && close());
    files.made++;
    files.open.add(file);
    return file;
  });
  onTestFinished(() => spy.mockRestore());
  return files;
}

const run = (cluster: TestCluster, pipeline: Document[]): Promise<unknown[]> =>
  cluster
    .collection()
    .aggregate(pipeline)
    .map(({ k }) => k)
    .toArray();

const fill = (cluster: TestCluster): Promise<unknown> =>
  cluster.collection().insertMany(range(COUNT).map((k) => ({ k, padding: PADDING })));

describe.each([
  [{ code: "ENOSPC", on: "write" }, "OutOfDiskSpace"],
  [{ code: "EIO", on: "write", after: 1 }, "FileStreamFailed"],
  [{ code: "EIO", on: "read" }, "FileStreamFailed"],
] as const)("a disk that fails with %j", (fault, codeName) => {
  const disk = new FaultyDisk();
  let cluster: TestCluster;
  beforeAll(async () => {
    cluster = await TestCluster.open({ disk });
    await fill(cluster);
    return () => cluster.close();
  });

  test.each(PIPELINES)("ends %s cleanly, and only once", async (_, pipeline) => {
    const files = watchFiles(disk);
    disk.inject(fault);
    await expect(run(cluster, pipeline)).rejects.toMatchObject({ codeName });
    expect(files.open.size).toBe(0);
    expect(await run(cluster, pipeline)).toHaveLength(COUNT);
    expect(files.open.size).toBe(0);
  });
});

test.each(["in memory", "read-only"])("a database that is %s spills to real files", async (mode) => {
  const directory = mode === "read-only" ? mkdtempSync(join(tmpdir(), "shardlite-test-")) : undefined;
  let cluster = await TestCluster.open({ directory });
  onTestFinished(async () => {
    await cluster.close();
    if (directory) rmSync(directory, { recursive: true });
  });
  await fill(cluster);
  if (directory) {
    await cluster.close();
    cluster = await TestCluster.open({ directory, readOnly: true });
  }
  const files = watchFiles(fileDisk);
  expect(await run(cluster, [UNINDEXED_SORT])).toEqual(range(COUNT).reverse());
  expect([files.made, files.open.size]).toEqual([1, 0]);
});
