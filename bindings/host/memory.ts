// A disk in memory. Relative paths start at its root.
import { Contents } from "./contents.ts";
import type { DirectoryLock, Disk, DiskFile } from "./disk.ts";
import { directoryInUse } from "./lock.ts";
import { systemError } from "./system-error.ts";

export type Folder = Map<string, FolderEntry>;
export type FolderEntry = Folder | Contents;
/** Names that are set, or removed, in one step. */
export type FolderChange = readonly (readonly [name: string, entry: FolderEntry | undefined])[];

export function applyFolderChange(folder: Folder, change: FolderChange): void {
  for (const [name, entry] of change) {
    if (entry) folder.set(name, entry);
    else folder.delete(name);
  }
}

function namesIn(path: string): string[] {
  return path.split(/[\\/]/).filter((name) => name !== "" && name !== ".");
}

export class MemoryFile implements DiskFile {
  private isClosed = false;

  constructor(
    readonly path: string,
    protected readonly contents: Contents,
    private readonly isWritable: boolean,
  ) {}

  protected check(syscall: string, writes = false): void {
    if (this.isClosed || (writes && !this.isWritable)) throw systemError("EBADF", syscall, this.path);
  }

  size(): number {
    this.check("fstat");
    return this.contents.size;
  }

  read(into: Uint8Array, offset: number, length: number, position: number): number {
    this.check("read");
    return this.contents.read(into, offset, length, position);
  }

  write(from: Uint8Array, offset: number, length: number, position: number): void {
    this.check("write", true);
    this.contents.write(from, offset, length, position);
  }

  truncate(size: number): void {
    this.check("ftruncate", true);
    this.contents.truncate(size);
  }

  reserve(_size: number): void {
    this.check("fallocate");
  }

  async sync(): Promise<void> {
    this.syncNow();
  }

  syncNow(): void {
    this.check("fsync");
  }

  close(): void {
    this.isClosed = true;
  }
}

export class MemoryDisk implements Disk {
  protected root: Folder = new Map();
  private readonly locked = new Set<Folder>();

  protected change(folder: Folder, change: FolderChange, _path: string): void {
    applyFolderChange(folder, change);
  }

  protected makeFile(path: string, contents: Contents, isWritable: boolean): DiskFile {
    return new MemoryFile(path, contents, isWritable);
  }

  protected find(path: string, names = namesIn(path)): FolderEntry | undefined {
    let entry: FolderEntry | undefined = this.root;
    for (const name of names) {
      if (entry instanceof Contents) throw systemError("ENOTDIR", "open", path);
      entry = entry?.get(name);
    }
    return entry;
  }

  protected folderAt(path: string, names = namesIn(path)): Folder {
    const entry = this.find(path, names);
    if (entry instanceof Map) return entry;
    throw systemError(entry ? "ENOTDIR" : "ENOENT", "open", path);
  }

  protected contentsAt(path: string): Contents {
    const entry = this.find(path);
    if (entry instanceof Contents) return entry;
    throw systemError(entry ? "EISDIR" : "ENOENT", "open", path);
  }

  private placeOf(path: string): [Folder, string] {
    const names = namesIn(path);
    return [this.folderAt(path, names.slice(0, -1)), names[names.length - 1]];
  }

  makeDirectory(path: string): void {
    const names = namesIn(path);
    for (let depth = 0; depth < names.length; depth++) {
      const parent = this.folderAt(path, names.slice(0, depth));
      if (parent.has(names[depth])) continue;
      this.change(parent, [[names[depth], new Map()]], path);
      this.syncDirectory(names.slice(0, depth).join("/"));
    }
    if (this.find(path) instanceof Contents) throw systemError("EEXIST", "mkdir", path);
  }

  list(path: string): string[] | undefined {
    return this.find(path) && [...this.folderAt(path).keys()].sort();
  }

  open(path: string, mode: "read" | "write" | "create"): DiskFile {
    if (mode === "create") {
      const [folder, name] = this.placeOf(path);
      if (folder.get(name) instanceof Map) throw systemError("EISDIR", "open", path);
      this.change(folder, [[name, new Contents()]], path);
    }
    return this.makeFile(path, this.contentsAt(path), mode !== "read");
  }

  openTemporary(): DiskFile {
    return this.makeFile("(temporary)", new Contents(), true);
  }

  rename(from: string, to: string): void {
    const [source, oldName] = this.placeOf(from);
    const [target, newName] = this.placeOf(to);
    const entry = source.get(oldName);
    if (!entry) throw systemError("ENOENT", "rename", from);
    const replaced = target.get(newName);
    if (replaced instanceof Map && replaced.size > 0) throw systemError("ENOTEMPTY", "rename", to);
    const removal: FolderChange = [[oldName, undefined]];
    this.change(target, [...(source === target ? removal : []), [newName, entry]], to);
    if (source !== target) this.change(source, removal, from);
  }

  remove(path: string): void {
    if (!this.find(path)) return;
    const [folder, name] = this.placeOf(path);
    this.change(folder, [[name, undefined]], path);
  }

  syncDirectory(path: string): void {
    this.folderAt(path);
  }

  refuseIfOwned(path: string): void {
    if (this.locked.has(this.folderAt(path))) throw directoryInUse(path, "another cluster in this process");
  }

  lock(path: string): DirectoryLock {
    this.refuseIfOwned(path);
    const folder = this.folderAt(path);
    this.locked.add(folder);
    let isHeld = true;
    return {
      release: (): void => {
        if (isHeld) this.locked.delete(folder);
        isHeld = false;
      },
    };
  }
}
