// The files that a command writes. None gets its name until all are whole and synced, so a failure replaces nothing.
import { randomBytes } from "node:crypto";
import { createWriteStream, existsSync, readdirSync, type Stats, statSync } from "node:fs";
import { type FileHandle, mkdir, open, rename, rm, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { DATA_SUFFIX, isStoreFile } from "../../../bindings/engine/store-files.ts";
import { fileDisk } from "../../../bindings/host/files.ts";
import { isLockEntry } from "../../../bindings/host/lock.ts";
import { CONFIG_STORE } from "../../shard/stores/directory.ts";
import { STANDARD_STREAM } from "../readers/input.ts";
import { restarting } from "../transfer/failover.ts";
import { isAddress } from "../transfer/locations.ts";
import { descriptorIdentity, fileIdentity, isInsideDirectory, resolveLinks } from "../transfer/places.ts";

type Pieces = AsyncIterable<string | Buffer> | Iterable<string>;
type Sink = NodeJS.WritableStream | ((pieces: AsyncIterable<string | Buffer>) => Promise<void>);

export interface OutputPlan {
  readonly paths: readonly string[];
  /** The files, directories and addresses that the command reads. */
  readonly inputs: readonly string[];
  readonly overwrite?: boolean;
}

const PERMISSION_BITS = 0o777;

async function writePieces(pieces: Pieces, to: Sink, path: string): Promise<void> {
  const source = Readable.from(pieces, { highWaterMark: 1 });
  const options = { end: to !== process.stdout };
  await (/\.gz$/i.test(path) ? pipeline(source, createGzip(), to, options) : pipeline(source, to, options));
}

/** Standard output, pipes and devices are there to be written to. */
function isStream(path: string): boolean {
  if (path === STANDARD_STREAM) return true;
  const status = statSync(path, { throwIfNoEntry: false });
  if (status?.isDirectory()) throw new Error(`${path} is a folder. Name a file, or pass --format dump`);
  return status !== undefined && !status.isFile();
}

function isDirectory(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

function inputKeys(input: string): string[] {
  if (input === STANDARD_STREAM) return [descriptorIdentity(0)];
  return isDirectory(input) ? readdirSync(input).map((name) => fileIdentity(join(input, name))) : [fileIdentity(input)];
}

/** This also guards a database that is read through an address, or not at all. */
function isDatabaseFile(place: string): boolean {
  const name = basename(place);
  return (isStoreFile(name) || isLockEntry(name)) && existsSync(join(dirname(place), CONFIG_STORE + DATA_SUFFIX));
}

function checkPlan({ paths, inputs, overwrite }: OutputPlan): void {
  const local = inputs.filter((input) => !isAddress(input));
  const read = new Set(local.flatMap(inputKeys));
  const written = new Map<string, string>();
  for (const path of paths.filter((one) => !isStream(one))) {
    const key = fileIdentity(path);
    const home = local.find((input) => isDirectory(input) && isInsideDirectory(path, input));
    if (home !== undefined) throw new Error(`${path} is in ${home}, which is only to be read. Write it elsewhere`);
    if (read.has(key)) throw new Error(`${path} is also an input. Write to another file`);
    if (isDatabaseFile(resolveLinks(path))) throw new Error(`${path} is a database's own file. Write to another file`);
    if (written.has(key))
      throw new Error(`${written.get(key)} and ${path} are the same file. Give each output its own`);
    if (!overwrite && existsSync(path)) throw new Error(`${path} exists. Pass --overwrite to replace it`);
    written.set(key, path);
  }
}

async function copyPermissions(file: FileHandle, { uid, gid, mode }: Stats): Promise<void> {
  // Only root may give a file away, and only a member of a group may give it to that.
  await file.chown(-1, gid).catch(() => {});
  await file.chmod(mode & PERMISSION_BITS);
  await file.chown(uid, -1).catch(() => {});
}

export class Outputs {
  /** The temporary file for each place. */
  private readonly drafts = new Map<string, string>();
  private readonly changedFolders = new Set<string>();

  /** Refuses paths that would do harm, lets the work write them, and then puts the files in place. */
  static async produce<T>(plan: OutputPlan, work: (outputs: Outputs) => Promise<T>): Promise<T> {
    checkPlan(plan);
    const outputs = new Outputs();
    try {
      const result = await work(outputs);
      // A file may have appeared during the work.
      checkPlan(plan);
      for (const [place, draft] of outputs.drafts) await rename(draft, place);
      for (const folder of outputs.changedFolders) fileDisk.syncDirectory(folder);
      return result;
    } finally {
      for (const draft of outputs.drafts.values()) await rm(draft, { force: true });
    }
  }

  /** `pieces` is called again if its read loses its place, except for a stream, which cannot take anything back. */
  async write(path: string, pieces: () => Pieces): Promise<void> {
    if (!isStream(path)) return restarting(() => this.writeDraft(path, pieces()));
    await writePieces(pieces(), path === STANDARD_STREAM ? process.stdout : createWriteStream(path), path).catch(
      (error) => {
        // A reader such as `head` may leave early.
        if (error.code !== "EPIPE" || path !== STANDARD_STREAM) throw error;
      },
    );
  }

  private async writeDraft(path: string, pieces: Pieces): Promise<void> {
    const place = resolveLinks(path);
    await this.makeFolder(dirname(place));
    const draft =
      this.drafts.get(place) ?? join(dirname(place), `.shardlite-${randomBytes(8).toString("hex")}.partial`);
    this.drafts.set(place, draft);
    await rm(draft, { force: true });
    const replaced = statSync(place, { throwIfNoEntry: false });
    // What replaces a private file is never open to others, not even while it is empty.
    const file = await open(draft, "wx", replaced ? 0o600 : 0o666);
    try {
      await writePieces(pieces, (source) => writeFile(file, source), path);
      if (replaced) await copyPermissions(file, replaced);
      await file.sync();
    } finally {
      await file.close();
    }
  }

  private async makeFolder(folder: string): Promise<void> {
    let existing = folder;
    for (; !existsSync(existing); existing = dirname(existing)) this.changedFolders.add(existing);
    this.changedFolders.add(existing);
    await mkdir(folder, { recursive: true });
  }
}
