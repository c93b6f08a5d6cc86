// A snapshot of a whole cluster. All stores are frozen in one turn of the event loop, so a copy is what the death of the
// process at that moment would have left, and opening it settles the migrations and transactions that were under way.
//
// A clone takes the stores' pages as they are. A backup takes only their live data, from one member of each shard.
import type { DiskFile } from "../../bindings/host/disk.ts";
import { MemoryDisk } from "../../bindings/host/memory.ts";
import { type FileExtent, Image } from "../../bindings/inspect/image.ts";
import { fail } from "../base/errors.ts";
import { mustYield, nextSlice } from "../base/pace.ts";
import { isRelocationCopy } from "../shard/data/catalog.ts";
import type { Member } from "../shard/member.ts";
import type { RangeDeletion } from "../shard/messages.ts";
import type { BackupPiece } from "../shard/stores/backup.ts";
import { parseStoreName } from "../shard/stores/directory.ts";
import { LiveData } from "./live-data.ts";
import type { LoggedMember } from "./logged-member.ts";
import { compareOpTimes, NO_OPTIME } from "./oplog/optime.ts";
import { storedConfig } from "./set/config.ts";

export interface ClonePiece extends FileExtent {
  readonly store: string;
}

export interface Pieces {
  readonly clone: ClonePiece;
  readonly backup: BackupPiece;
}

export type ImagePurpose = keyof Pieces;

export interface FreezeRequest<P extends ImagePurpose> {
  readonly purpose: P;
  /** Opening the image keeps these copies of relocated collections, and drops all others. */
  readonly committedCopies: readonly string[];
}

/** The caller must release an image. Until then, the pages that later writes replace cannot be reused. */
export interface ClusterImage<Piece> {
  readonly pieces: AsyncGenerator<Piece>;
  release(): void;
}

/** A running member, under the name of its store. */
type Stored = readonly [store: string, member: LoggedMember];

/** Joins images into one, and releases each part as soon as it has been read. */
export function joinImages<Piece>(freezers: Iterable<() => ClusterImage<Piece>>): ClusterImage<Piece> {
  const parts: ClusterImage<Piece>[] = [];
  const release = (): void => {
    for (const part of parts) part.release();
  };
  async function* pieces(): AsyncGenerator<Piece> {
    for (const part of parts) {
      for await (const piece of part.pieces) {
        yield piece;
        if (mustYield()) await nextSlice();
      }
      part.release();
    }
  }
  try {
    for (const freeze of freezers) parts.push(freeze());
  } catch (error) {
    release();
    throw error;
  }
  return { pieces: pieces(), release };
}

/** Freezes the running members of one thread's shards. */
export function freezeShards<P extends ImagePurpose>(
  { purpose, committedCopies }: FreezeRequest<P>,
  shards: Iterable<string>,
  members: ReadonlyMap<string, LoggedMember>,
): ClusterImage<Pieces[P]> {
  const byShard = new Map(Array.from(shards, (shard): [string, Stored[]] => [shard, []]));
  for (const stored of members) byShard.get(parseStoreName(stored[0]).shard)?.push(stored);
  const freezers = [...byShard].flatMap(([shard, running]): (() => ClusterImage<Pieces[ImagePurpose]>)[] => {
    if (running.length === 0) fail("HostUnreachable", `Cannot copy ${shard}, since all its members are down`);
    return purpose === "clone"
      ? running.map((stored) => () => freezePages(stored))
      : [() => freezeLiveData(running, committedCopies)];
  });
  return joinImages(freezers) as ClusterImage<Pieces[P]>;
}

function freezePages([store, { member }]: Stored): ClusterImage<ClonePiece> {
  const image = new Image(member.dataset.store);
  async function* pieces(): AsyncGenerator<ClonePiece> {
    for (const extent of image.extents()) yield { store, ...extent };
  }
  return { pieces: pieces(), release: () => image.release() };
}

function buildsIndexes([store, { member }]: Stored): boolean {
  const own = parseStoreName(store).member;
  return storedConfig(member)?.members.find(({ id }) => id === own)?.buildIndexes ?? true;
}

/**
 * A member that lags still has deleted documents, so all get the data of the one that has come furthest. Those that it
 * does not fit are left out, and copy it when the backup is opened.
 */
function freezeLiveData(running: readonly Stored[], committedCopies: readonly string[]): ClusterImage<BackupPiece> {
  const fitting = running.filter((stored) => stored[1].log.last !== NO_OPTIME && buildsIndexes(stored));
  const chosen = fitting.length > 0 ? fitting : running;
  const byProgress = ([, left]: Stored, [, right]: Stored): number =>
    compareOpTimes(right.log.last, left.log.last) || Number(left.member.isSecondary) - Number(right.member.isSecondary);
  const [[, { member: source }]] = chosen.toSorted(byProgress);
  const orphaned = orphanedRanges(source);
  const snapshot = source.dataset.snapshot();
  const names = Array.from(snapshot.collections, ({ ns }) => ns);
  const uncommitted = names.filter((ns) => isRelocationCopy(ns) && !committedCopies.includes(ns));
  const slices = new LiveData(snapshot, orphaned, new Set(uncommitted)).operations();
  const stores = chosen.map(([store]) => store);
  async function* pieces(): AsyncGenerator<BackupPiece> {
    for (const operations of slices) yield { stores, operations };
  }
  return {
    pieces: pieces(),
    release(): void {
      slices.return();
      if (!snapshot.view.isReleased) snapshot.release();
    },
  };
}

/** A shard's ownership changes in the same turn as the config store, so it also decides a running migration's range. */
function orphanedRanges({ rangeDeleter, ownerships }: Member): Map<string, RangeDeletion[]> {
  const byNs = new Map<string, RangeDeletion[]>();
  for (const task of rangeDeleter.tasks.list()) {
    if (ownerships.get(task.ns)?.hasBound(task.min) !== false) continue;
    if (!byNs.get(task.ns)?.push(task)) byNs.set(task.ns, [task]);
  }
  return byNs;
}

/** Returns data files in memory, by the names of their stores. */
export async function copyToMemory(pieces: AsyncIterable<ClonePiece>): Promise<Map<string, DiskFile>> {
  const files = new Map<string, DiskFile>();
  for await (const { store, position, bytes } of pieces) {
    const file = files.get(store) ?? new MemoryDisk().open("/memory", "create");
    files.set(store, file);
    file.write(bytes, 0, bytes.length, position);
  }
  return files;
}
