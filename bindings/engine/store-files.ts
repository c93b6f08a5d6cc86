// The three files of a store, and how they come to be.
import { join } from "node:path";
import type { Disk, DiskFile } from "../host/disk.ts";
import { damage } from "./engine.ts";

export const DATA_SUFFIX = ".data";
export const JOURNAL_SUFFIXES = [".journal0", ".journal1"] as const;
/** A data file gets its real name only once it is whole. */
export const DRAFT_SUFFIX = ".draft";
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

function storeExists({ disk, directory, name }: StoreLocation): boolean {
  return disk.list(directory)?.includes(name + DATA_SUFFIX) ?? false;
}

/** A journal takes records only once the data file is there, so one that has any is what is left of a store. */
function refuseLostDataFile(location: StoreLocation): void {
  const { disk, directory, name } = location;
  const names = disk.list(directory) ?? [];
  const hasRecords = (suffix: string): boolean => {
    if (!names.includes(name + suffix)) return false;
    const journal = disk.open(pathOf(location, suffix), "read");
    const size = journal.size();
    journal.close();
    return size > 0;
  };
  if (names.includes(name + DRAFT_SUFFIX) || !JOURNAL_SUFFIXES.some(hasRecords)) return;
  throw damage(directory, `${name + DATA_SUFFIX} is missing`);
}

export class StoreFiles {
  readonly isNew: boolean;
  /** A new store's is the draft, until it is published. */
  data: DiskFile;
  /** Empty until they are opened. */
  readonly journals: DiskFile[] = [];

  constructor(private readonly location: StoreLocation) {
    this.isNew = !storeExists(location);
    if (this.isNew) refuseLostDataFile(location);
    this.data = this.isNew ? this.open(DRAFT_SUFFIX, "create") : this.open(DATA_SUFFIX, "write");
  }

  /** Makes the draft the store's data file. */
  async publish(): Promise<void> {
    const { disk, directory } = this.location;
    await this.data.sync();
    this.data.close();
    // The journals come first, so that a data file without them is always one that has lost them.
    this.openJournals(true);
    disk.rename(this.data.path, pathOf(this.location, DATA_SUFFIX));
    disk.syncDirectory(directory);
    this.data = this.open(DATA_SUFFIX, "write");
  }

  /** Journals may be missing from a new store, and from one that was closed cleanly. */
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
  const { disk, directory } = location;
  // As a draft, the data file no longer counts, and excuses the journals that a crash may leave.
  if (storeExists(location)) disk.rename(pathOf(location, DATA_SUFFIX), pathOf(location, DRAFT_SUFFIX));
  disk.syncDirectory(directory);
  for (const suffix of JOURNAL_SUFFIXES) disk.remove(pathOf(location, suffix));
  disk.syncDirectory(directory);
  disk.remove(pathOf(location, DRAFT_SUFFIX));
}
