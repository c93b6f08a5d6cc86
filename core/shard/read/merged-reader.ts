// A sort that several walks over indexes give between them. Each is in order, so they only need merging.
import { readInt32 } from "../../base/decode.ts";
import type { Key } from "../../base/keys.ts";
import type { Query } from "./query.ts";
import { type Found, FoundBuilder, NOTHING, type SyncReader } from "./reader.ts";
import type { ReadingAhead } from "./recheck.ts";

interface Strand {
  readonly reader: SyncReader;
  found: Found;
  /** The query's `writeCount` when `found` was read. */
  readAt: number;
  /** Its next document: the position in `found`, and the offset in its bytes. */
  at: number;
  offset: number;
  /** How many to read next. It grows, so that a small limit reads little of each strand. */
  appetite: number;
}

const FIRST_APPETITE = 2;
const MAX_APPETITE = 256;
const SLICE_DOCUMENTS = 1024;
const SLICE_BYTES = 1 << 20;

function keyOf({ found, at }: Strand): Key {
  return found.sortKeys[at];
}

export class MergedReader implements ReadingAhead {
  mayBeStale = false;
  /** Those that have a document at hand, the lowest last. */
  private readonly ready: Strand[] = [];
  /** Those that must be read before anything more can be given. */
  private readonly hungry: Strand[];
  /** A record that several strands have has one sort key, so only the records of the latest key are remembered. */
  private readonly given = new Set<number>();
  private lastKey: Key | undefined;

  /** The readers must give sort keys. */
  constructor(
    private readonly query: Query,
    private readonly readers: readonly SyncReader[],
  ) {
    this.hungry = readers.map((reader) => ({
      reader,
      found: NOTHING,
      readAt: 0,
      at: 0,
      offset: 0,
      appetite: FIRST_APPETITE,
    }));
    this.hungry.reverse();
  }

  get isDone(): boolean {
    return this.ready.length + this.hungry.length === 0;
  }

  read(wanted: number): Found {
    const builder = new FoundBuilder();
    this.mayBeStale = false;
    const most = Math.min(wanted, SLICE_DOCUMENTS);
    while (builder.recordIds.length < most && builder.writer.length < SLICE_BYTES && this.feed()) {
      const strand = this.ready.pop();
      if (!strand) break;
      this.take(strand, builder);
      this.queue(strand);
    }
    return builder.finish();
  }

  close(): void {
    for (const reader of this.readers) reader.close();
  }

  /** False if a strand did a slice of work and found nothing, which is a time to pause. */
  private feed(): boolean {
    for (let strand = this.hungry.pop(); strand; strand = this.hungry.pop()) {
      strand.found = strand.reader.read(strand.appetite);
      strand.readAt = this.query.writeCount;
      strand.at = 0;
      strand.offset = 0;
      strand.appetite = Math.min(strand.appetite * 2, MAX_APPETITE);
      this.queue(strand);
      if (strand.found.count === 0 && !strand.reader.isDone) return false;
    }
    return true;
  }

  private take(strand: Strand, builder: FoundBuilder): void {
    const { bytes, recordIds } = strand.found;
    const key = keyOf(strand);
    const recordId = recordIds[strand.at++];
    const start = strand.offset;
    strand.offset += readInt32(bytes, start);
    if (key !== this.lastKey) this.given.clear();
    this.lastKey = key;
    if (this.given.has(recordId)) return;
    this.given.add(recordId);
    this.mayBeStale ||= strand.readAt !== this.query.writeCount;
    builder.writer.raw(bytes.subarray(start, strand.offset));
    builder.note(recordId, key);
  }

  private queue(strand: Strand): void {
    if (strand.at === strand.found.count) {
      if (!strand.reader.isDone) this.hungry.push(strand);
      return;
    }
    const key = keyOf(strand);
    const after = this.ready.findLastIndex((other) => keyOf(other) > key);
    this.ready.splice(after + 1, 0, strand);
  }
}
