// The three files of a store, and how they come to be.
import { join } from "node:path";
import type { Disk, DiskFile } from "./disk/disk.ts";
import { damage } from "./engine.ts";

export const DATA_SUFFIX = ".data";
const JOURNAL_SUFFIXES = [".journal0", ".journal1"] as const;
/** A data file gets its real name only once it is whole. */
const DRAFT_SUFFIX = ".draft";
const SUFFIXES = [DATA_SUFFIX, DRAFT_SUFFIX, ...JOURNAL_SUFFIXES];

export interface StoreLocation {
  readonly disk: Disk;
  readonly directory: string;
  readonly name: string;
}

export function isStoreFile(fileName: string): boolean {
  return SUFFIXES.some((suffix) => fileName.endsWith(suffix));
}

function pathOf({ directory, name }: StoreLocation, suffix: string): string {
  return join(directory, name + suffix);
}

export function storeExists({ disk, directory, name }: StoreLocation): boolean {
  return disk.list(directory)?.includes(name + DATA_SUFFIX) ?? false;
}

export class StoreFiles {
  readonly isNew: boolean;
  /** A new store's is the draft, until it is published. */
  data: DiskFile;
  /** Empty until they are opened. */
  readonly journals: DiskFile[] = [];

  constructor(private readonly location: StoreLocation) {
    this.isNew = !storeExists(location);
    this.data = this.isNew ? this.open(DRAFT_SUFFIX, "create") : this.open(DATA_SUFFIX, "write");
  }

  /** Makes the draft the store's data file. */
  async publish(): Promise<void> {
    const { disk, directory } = this.location;
    for (const suffix of JOURNAL_SUFFIXES) this.journals.push(this.open(suffix, "create"));
    await this.data.sync();
    this.data.close();
    disk.rename(this.data.path, pathOf(this.location, DATA_SUFFIX));
    disk.syncDirectory(directory);
    this.data = this.open(DATA_SUFFIX, "write");
  }

  /** Journals may be missing from a store that was closed cleanly, or whose creation a power loss cut short. */
  openJournals(mayBeMissing: boolean): void {
    const { disk, directory, name } = this.location;
    const names = disk.list(directory) ?? [];
    for (const suffix of JOURNAL_SUFFIXES) {
      const exists = names.includes(name + suffix);
      if (!exists && !mayBeMissing) throw damage(this.data.path, `its journal ${name + suffix} is missing`);
      this.journals.push(this.open(suffix, exists ? "write" : "create"));
    }
    disk.syncDirectory(directory);
  }

  private open(suffix: string, mode: "write" | "create"): DiskFile {
    return this.location.disk.open(pathOf(this.location, suffix), mode);
  }
}

export function removeStoreFiles(location: StoreLocation): void {
  // Without its data file a store does not exist, so that goes first.
  location.disk.remove(pathOf(location, DATA_SUFFIX));
  location.disk.syncDirectory(location.directory);
  for (const suffix of SUFFIXES) location.disk.remove(pathOf(location, suffix));
}
