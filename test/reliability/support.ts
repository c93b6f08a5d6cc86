import type { Disk } from "../../bindings/host/disk.ts";
import { MemoryDisk } from "../../bindings/host/memory.ts";
import type { Reporter } from "../../core/base/log.ts";
import { checkDirectory } from "../../core/cluster/recovery/check.ts";
import { ClosedDirectory } from "../../core/cluster/recovery/closed-directory.ts";
import type { ServiceOptions } from "../../core/commands/command.ts";
import { TestCluster } from "../cluster/placement/support.ts";

export const SILENT: Reporter = { progress() {}, note() {}, problem() {} };
export const PAGE = 16384;

/** `test/long-run.mjs` asks for more than the few cases of `npm test`. */
export function seeds(few: number): number[] {
  const first = Number(process.env.SEED ?? 0);
  return Array.from({ length: Number(process.env.SEEDS ?? few) }, (_, i) => first + i);
}

/** With a cache that the work overfills, and no wait for orphans. */
export function openOn(disk: Disk, options: ServiceOptions = {}): Promise<TestCluster> {
  const setParameter = { orphanCleanupDelaySecs: 0, journalCommitInterval: 10 };
  return TestCluster.open({ disk, directory: "/db", cacheSizeMB: 0.5, setParameter, ...options });
}

export async function problemsIn(disk: Disk | undefined, directory = "/db"): Promise<string[]> {
  return (await checkDirectory(new ClosedDirectory(directory, disk), SILENT)).problems;
}

export function readFile(disk: Disk, path: string): Buffer {
  const file = disk.open(path, "read");
  const bytes = Buffer.alloc(file.size());
  file.read(bytes, 0, bytes.length, 0);
  return bytes;
}

export function overwrite(disk: Disk, path: string, position: number, bytes: Uint8Array): void {
  disk.open(path, "write").write(bytes, 0, bytes.length, position);
}

export function copyOf(disk: Disk): MemoryDisk {
  const copy = new MemoryDisk();
  copy.makeDirectory("/db");
  for (const name of disk.list("/db") ?? []) {
    copy.open(`/db/${name}`, "create");
    overwrite(copy, `/db/${name}`, 0, readFile(disk, `/db/${name}`));
  }
  return copy;
}
