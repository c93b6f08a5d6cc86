// What every kind of walk over a tree shares: where it is, how much is left of its slice, and what becomes of a document.
import { Bytes } from "../base/bytes";
import { NumberSet } from "../base/number-set";
import { Span, spanLength, spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { documentSize } from "../bson/walk";
import { Bounds } from "../keys/bounds";
import { isCacheOverfull, transfers } from "../pages/cache";
import { View } from "../pages/view";
import { SinkKind } from "../shared";
import { Cursor } from "../tree/cursor";
import { Bitmap } from "./bitmap";
import { MAYBE, NO, Test, YES } from "./predicate";
import { Segment } from "./segment";
import { isOutputFull, Sink } from "./sink";
import { BYTES_PER_WORK, testWork, WORK_PER_LOOKUP, WORK_PER_TRANSFER } from "./work";

/** With more paths than this, each document is charged for all of them. */
const UNCHARGED_PATHS: u32 = 8;
/** The paths times the bytes of a document that the engine judges. It cannot pause in one, but the host can. */
const MOST_WALKED_BYTES: u64 = 32 << 20;

@unmanaged
export class Walk {
  // The host reads these five as f64, in this order.
  keysExamined: f64;
  documentsExamined: f64;
  /** The size of the matches that were read. */
  matchedBytes: f64;
  /** Of the last record that a collection scan looked at. */
  lastRecordId: f64;
  /** A `ScanState`. */
  state: f64;

  documentsOnColumns: f64;
  view: View;
  recordsId: u32;
  finder: FieldFinder;
  predicate: Test | null;
  shardFilter: Bounds | null;
  sink: Sink;
  readsDocuments: bool;
  /** The records that it has met, if one may be named twice. */
  seen: NumberSet | null;
  /** Set if an index scan may go over to one. While it is open, the walk over the index only marks records in it. */
  bitmap: Bitmap | null;
  /** The walk over the index ends for that when it has examined this many documents. */
  bitmapAfter: f64;
  cursor: Cursor;
  /** For reading a record by its id. */
  recordCursor: Cursor;
  /** The bound beyond which the present segment goes on. It is empty at the segment's start. */
  resumption: Bytes;
  matchesLeft: i32;
  workLeft: i32;
  isSkipping: bool;

  @inline
  mustPause(): bool {
    return this.matchesLeft <= 0 || this.workLeft <= testWork || isOutputFull() || this.sink.isFull;
  }

  @inline
  mustLeaveWalk(transferLimit: u32): bool {
    return this.mustPause() || isCacheOverfull() || ((transfers - transferLimit) as i32) > 0;
  }

  get transferLimit(): u32 {
    return transfers + ((this.workLeft / WORK_PER_TRANSFER) as u32);
  }

  /** Whether entries need only be counted, because each is a match that no one reads. */
  get onlyCounts(): bool {
    if (this.predicate || this.shardFilter || this.seen) return false;
    return this.isSkipping || (this.sink.kind == SinkKind.count && !this.readsDocuments);
  }

  /** Returns true if the segment has ended instead, since no key is below an empty bound. */
  pauseAt(bound: Span): bool {
    this.resumption.assign(spanStart(bound), spanLength(bound));
    return spanLength(bound) == 0;
  }

  pauseAfterEntry(direction: i32): bool {
    this.pauseAt(this.cursor.key());
    if (direction > 0) this.resumption.push<u8>(0);
    return false;
  }

  /** Counts the cursor's entry and the rest of its run in that leaf as matches. The cursor ends on the last of them. */
  passEntries(segment: Segment): i32 {
    const count = max(min(this.cursor.entriesBefore(segment.edge, segment.direction), this.matchesLeft), 1);
    this.cursor.slot += (count - 1) * segment.direction;
    this.matchesLeft -= count;
    this.workLeft -= WORK_PER_LOOKUP;
    return count;
  }

  /** Returns the predicate's verdict, or NO for an orphan. Unless it is NO, the document counts as a match. */
  @inline
  visit(document: usize, recordId: u64): i32 {
    const predicate = this.predicate;
    const shardFilter = this.shardFilter;
    let verdict = MAYBE;
    if (this.finder.pathCount <= UNCHARGED_PATHS || this.chargePaths(document)) {
      this.finder.locate(document);
      verdict = predicate ? predicate.evaluateDocument() : YES;
    }
    if (verdict == NO || (shardFilter && !shardFilter.admits(document))) return NO;
    this.matchesLeft--;
    this.matchedBytes += documentSize(document) as f64;
    if (verdict != YES || !(this.isSkipping || this.sink.accept(document, recordId)))
      this.sink.leaveToHost(document, recordId);
    return verdict;
  }

  /** Counts the work of many paths in the document. False if that is too much to do without a pause. */
  private chargePaths(document: usize): bool {
    const bytes = (this.finder.pathCount as u64) * (documentSize(document) as u64);
    this.workLeft -= (min(bytes, MOST_WALKED_BYTES) / (BYTES_PER_WORK as u64)) as i32;
    return bytes <= MOST_WALKED_BYTES;
  }
}
