// Writes a backup: a directory of data files that are built from the pieces of an image (replication/image.ts).
import { join, resolve } from "node:path";
import { Engine } from "../../../bindings/engine/engine.ts";
import { DATA_SUFFIX, DRAFT_SUFFIX } from "../../../bindings/engine/store-files.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { hasSystemCode } from "../../../bindings/host/system-error.ts";
import { FileBuilder } from "../../../bindings/inspect/rewrite.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { mustYield, nextSlice } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { CONFIG_STORE, contentEntries, isStoreName } from "./directory.ts";

export interface BackupPiece {
  /** The members of one shard, which all get the same content. */
  readonly stores: readonly string[];
  /** The next changes to their trees, for a FileBuilder. */
  readonly operations: Uint8Array;
}

export interface BackupResult {
  readonly directory: string;
  readonly bytes: number;
}

/** Entries come in key order, so only the last pages of a tree are needed again. */
const CACHE_BYTES = 4 * 2 ** 20;

/** The directory must be new or empty. It has a config store, and so opens, only once all else is on the disk. */
export async function writeBackup(
  disk: Disk,
  path: string,
  pieces: Iterable<BackupPiece> | AsyncIterable<BackupPiece>,
): Promise<BackupResult> {
  const writer = new BackupWriter(disk, resolve(path));
  try {
    writer.begin();
    for await (const { stores, operations } of pieces) {
      for (const store of stores) {
        writer.draftOf(store).apply(operations);
        if (mustYield()) await nextSlice();
      }
    }
    return await writer.publish();
  } catch (cause) {
    writer.discard();
    if (!(cause instanceof Error && "syscall" in cause)) throw cause;
    const code = hasSystemCode(cause, "ENOSPC", "EDQUOT") ? "OutOfDiskSpace" : "FileStreamFailed";
    throw new DatabaseError(code, `Could not write a copy to ${path} (${cause.message})`, { cause });
  }
}

export function refuseContent(disk: Disk, directory: string): void {
  const [entry] = contentEntries(disk, directory);
  if (entry) fail("InvalidPath", `${directory} is not empty: it has ${entry}. Choose an empty or a new directory.`);
}

class BackupWriter {
  private readonly engine = new Engine(CACHE_BYTES);
  private readonly drafts = new Map<string, FileBuilder>();
  private release: (() => void) | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
  ) {}

  begin(): void {
    const { disk, directory } = this;
    refuseContent(disk, directory);
    disk.makeDirectory(directory);
    this.release = disk.lock(directory).release;
    refuseContent(disk, directory);
  }

  draftOf(store: string): FileBuilder {
    // The name may have come from a server.
    if (!isStoreName(store)) fail("BadValue", `${JSON.stringify(store)} is not the name of a store`);
    const draft =
      this.drafts.get(store) ??
      new FileBuilder(this.engine, this.disk.open(this.pathOf(store, DRAFT_SUFFIX), "create"));
    this.drafts.set(store, draft);
    return draft;
  }

  async publish(): Promise<BackupResult> {
    const { disk, directory, drafts } = this;
    for (const draft of drafts.values()) {
      draft.finish();
      if (mustYield()) await nextSlice();
    }
    const files = Array.from(drafts.values(), ({ file }) => file);
    await Promise.all(files.map((file) => file.sync()));
    const bytes = sum(files.map((file) => file.size()));
    for (const file of files) file.close();
    for (const stores of [[...drafts.keys()].filter((store) => store !== CONFIG_STORE), [CONFIG_STORE]]) {
      for (const store of stores) disk.rename(this.pathOf(store, DRAFT_SUFFIX), this.pathOf(store, DATA_SUFFIX));
      disk.syncDirectory(directory);
    }
    this.release?.();
    return { directory, bytes };
  }

  discard(): void {
    try {
      for (const { file } of this.drafts.values()) file.close();
      for (const store of this.drafts.keys()) {
        for (const suffix of [DATA_SUFFIX, DRAFT_SUFFIX]) this.disk.remove(this.pathOf(store, suffix));
      }
    } catch {
      // The first failure is the one to report.
    } finally {
      this.release?.();
    }
  }

  private pathOf(store: string, suffix: string): string {
    return join(this.directory, store + suffix);
  }
}
