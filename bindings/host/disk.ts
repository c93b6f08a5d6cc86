// All file access of the stores and of queries passes through these two interfaces, so that tests can run the real engine on a disk
// that fails on demand. Failures are thrown as Node's system errors, with `code`.

export interface DiskFile {
  readonly path: string;
  size(): number;
  /** Fills `length` bytes, or fewer at the end of the file, and returns how many. */
  read(into: Uint8Array, offset: number, length: number, position: number): number;
  /** Writes all `length` bytes or throws. Nothing written is sure to survive a power loss before a sync. */
  write(from: Uint8Array, offset: number, length: number, position: number): void;
  truncate(size: number): void;
  /** Hints that the file will grow to `size`. It never changes what `size()` returns. */
  reserve(size: number): void;
  /** Hints that the file is about to be filled up to `size`. It may lengthen the file with zeros. */
  expectFilling?(size: number): void;
  /** Hints that these synced bytes will not be read or written soon. */
  uncache?(start: number, end: number): void;
  /** Makes all earlier writes, and the length, durable. It runs off the main thread. */
  sync(): Promise<void>;
  /** Does what `sync` does, but blocks. */
  syncNow(): void;
  close(): void;
}

export interface DirectoryLock {
  release(): void;
}

export interface Disk {
  /** Creates the directory and its parents, durably, private to the owner. */
  makeDirectory(path: string): void;
  /** The names in a directory; undefined if there is none. */
  list(path: string): string[] | undefined;
  /** "create" makes an empty file, private to the owner, in place of any other. The other modes need the file. */
  open(path: string, mode: "read" | "write" | "create"): DiskFile;
  /** Makes an empty file without a name, private to the owner. It is gone once it is closed, even by a crash. */
  openTemporary(): DiskFile;
  rename(from: string, to: string): void;
  /** Removes a file, or a directory with all in it. A missing one is no error. */
  remove(path: string): void;
  /** Makes the creations, renames and removals in the directory durable. */
  syncDirectory(path: string): void;
  /** Takes the directory for this cluster alone, or throws a StorageError (DBPathInUse) that names its owner. */
  lock(path: string): DirectoryLock;
  /** Throws as `lock` would if the directory has an owner. It takes no lock, and writes nothing. */
  refuseIfOwned(path: string): void;
}
