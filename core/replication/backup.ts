// Copies of a whole cluster. All stores are frozen in one turn of the event loop, so a copy is what the death of the
// process at that moment would have left, and opening it settles the migrations and transactions that were under way.
import { join, resolve } from "node:path";
import type { Disk, DiskFile } from "../../bindings/disk/disk.ts";
import { MemoryDisk } from "../../bindings/disk/memory.ts";
import { hasSystemCode } from "../../bindings/disk/system-error.ts";
import { type Extent, Image } from "../../bindings/inspect/image.ts";
import type { Store } from "../../bindings/store.ts";
import { DATA_SUFFIX, DRAFT_SUFFIX } from "../../bindings/store-files.ts";
import { DatabaseError, fail } from "../base/errors.ts";
import { mustYield, nextSlice } from "../base/pace.ts";
import { CONFIG_STORE, contentEntries, isStoreName } from "./directory.ts";

export interface Piece extends Extent {
  readonly store: string;
}

export interface BackupResult {
  readonly directory: string;
  readonly bytes: number;
}

/** The frozen stores of another thread. */
export interface OtherImage {
  readonly pieces: AsyncIterable<Piece>;
  release(): void;
}

export class ClusterImage {
  readonly others: OtherImage[] = [];
  private readonly images = new Map<string, Image>();

  /** Release it: until then, the pages that later writes replace cannot be reused. */
  constructor(stores: ReadonlyMap<string, Store>) {
    try {
      for (const [name, store] of stores) this.images.set(name, new Image(store));
    } catch (error) {
      this.release();
      throw error;
    }
  }

  async *pieces(): AsyncGenerator<Piece> {
    yield* this.localPieces();
    for (const other of this.others) yield* other.pieces;
  }

  /** Each store is let go as soon as it has been read. */
  *localPieces(): Generator<Piece> {
    for (const [store, image] of this.images) {
      for (const extent of image.extents()) yield { store, ...extent };
      image.release();
    }
  }

  release(): void {
    for (const image of [...this.images.values(), ...this.others]) image.release();
  }
}

/** Data files in memory, by the names of their stores. */
export async function copyToMemory(pieces: AsyncIterable<Piece>): Promise<Map<string, DiskFile>> {
  const files = new Map<string, DiskFile>();
  for await (const { store, position, bytes } of pieces) {
    const file = files.get(store) ?? new MemoryDisk().open("/memory", "create");
    files.set(store, file);
    file.write(bytes, 0, bytes.length, position);
    if (mustYield()) await nextSlice();
  }
  return files;
}

/** The directory must be new or empty. It has a config store, and so opens, only once all else is on the disk. */
export async function writeBackup(
  disk: Disk,
  path: string,
  pieces: Iterable<Piece> | AsyncIterable<Piece>,
): Promise<BackupResult> {
  const writer = new BackupWriter(disk, resolve(path));
  try {
    writer.begin();
    for await (const piece of pieces) {
      writer.write(piece);
      if (mustYield()) await nextSlice();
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
  private readonly drafts = new Map<string, DiskFile>();
  private release: (() => void) | undefined;
  private bytes = 0;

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

  write({ store, position, bytes }: Piece): void {
    // The name may have come from a server.
    if (!isStoreName(store)) fail("BadValue", `${JSON.stringify(store)} is not the name of a store`);
    const draft = this.drafts.get(store) ?? this.disk.open(this.pathOf(store, DRAFT_SUFFIX), "create");
    this.drafts.set(store, draft);
    draft.write(bytes, 0, bytes.length, position);
    this.bytes += bytes.length;
  }

  async publish(): Promise<BackupResult> {
    const { disk, directory, drafts } = this;
    await Promise.all(Array.from(drafts.values(), (draft) => draft.sync()));
    for (const draft of drafts.values()) draft.close();
    for (const stores of [[...drafts.keys()].filter((store) => store !== CONFIG_STORE), [CONFIG_STORE]]) {
      for (const store of stores) disk.rename(this.pathOf(store, DRAFT_SUFFIX), this.pathOf(store, DATA_SUFFIX));
      disk.syncDirectory(directory);
    }
    this.release?.();
    return { directory, bytes: this.bytes };
  }

  discard(): void {
    try {
      for (const draft of this.drafts.values()) draft.close();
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
