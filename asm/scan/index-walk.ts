// The walk over a range of an index. It leaps over the entries that cannot match, and reads a record only if it must.
import { Bytes } from "../base/bytes";
import { Program } from "../base/program";
import { spanLength, spanOf, spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { documentSize } from "../bson/walk";
import { touchRecordsAhead } from "../collection/look-ahead";
import { recordIdAt } from "../collection/read";
import { readRecord } from "../collection/table";
import { DOCUMENT_LINES, touchLines, touchUpTo } from "../tree/touch";
import { Bitmap } from "./bitmap";
import { DistinctScan } from "./distinct-scan";
import { FieldBounds } from "./field-bounds";
import { KeyFields } from "./key-fields";
import { isBeyond } from "./key-range";
import { NO, Test, YES } from "./predicate";
import { emitSortKey } from "./results";
import { KeyPlace, Segment } from "./segment";
import { Walk } from "./walk";
import { BYTES_PER_WORK, MARKS_PER_WORK, WORK_PER_LEAP, WORK_PER_LOOKUP } from "./work";

const LOOK_AHEAD_AFTER_DOCUMENTS = 3;
/** Looking ahead touches this much of each document. */
const LOOKED_AHEAD_BYTES: usize = 256;
const SHORT_LEAP = 4;
const groupEnd = new Bytes();

@unmanaged
export class IndexWalk {
  private covering: KeyFields | null;
  /** A test of an index entry's own values, which spares reading the records that fail it. */
  private indexCondition: Test | null;
  private indexConditionFields: KeyFields;
  private distinctScan: DistinctScan | null;
  /** The position of the field from which each match's index key is put out, or -1. */
  private keysFrom: i32;
  private readsBeforeLookAhead: i32;

  static read(program: Program, finder: FieldFinder): IndexWalk {
    const walk = changetype<IndexWalk>(program.allocate(offsetof<IndexWalk>()));
    if (program.flag()) walk.covering = KeyFields.read(program);
    if (program.flag()) {
      walk.indexConditionFields = KeyFields.read(program);
      walk.indexCondition = Test.read(program, finder);
    }
    if (program.flag()) walk.distinctScan = DistinctScan.read(program, finder);
    walk.keysFrom = program.integer();
    return walk;
  }

  /** Whether it reads the record of each entry within its bounds. */
  get readsEveryRecord(): bool {
    return !this.covering && !this.indexCondition && !this.distinctScan && this.keysFrom < 0;
  }

  /** Takes the present parameters. */
  bind(): void {
    const indexCondition = this.indexCondition;
    if (indexCondition) indexCondition.bind();
  }

  /** Returns true at the end of the segment. */
  run(walk: Walk, segment: Segment): bool {
    const cursor = walk.cursor;
    const direction = segment.direction;
    const distinctScan = this.distinctScan;
    const onlyCounts = walk.onlyCounts;
    const transferLimit = walk.transferLimit;
    const bitmap = walk.bitmap;
    const onlyMarks = bitmap != null && bitmap.isOpen;
    this.readsBeforeLookAhead = LOOK_AHEAD_AFTER_DOCUMENTS;
    for (let hasEntry = segment.enter(cursor, walk.view, walk.resumption), lastSlot = 0; hasEntry; ) {
      // Looking ahead pays only among entries that are mostly read.
      if (abs(cursor.slot - lastSlot) > SHORT_LEAP) this.readsBeforeLookAhead = LOOK_AHEAD_AFTER_DOCUMENTS;
      lastSlot = cursor.slot;
      const place = segment.placeOf(cursor.key());
      if (place == KeyPlace.past) return true;
      let settlesGroup = false;
      if (place == KeyPlace.inGap) walk.keysExamined++;
      else if (onlyCounts) walk.keysExamined += walk.passEntries(segment);
      else if (onlyMarks) markEntries(walk, segment, bitmap as Bitmap);
      else if (this.keysFrom >= 0) this.listEntry(walk, segment);
      else if (this.visitIndexEntry(walk, segment) && distinctScan) {
        settlesGroup = distinctScan.settlesGroup(cursor.key(), direction, groupEnd);
      }
      if (place == KeyPlace.inGap || (settlesGroup && !(distinctScan as DistinctScan).takesLast)) {
        const target = settlesGroup ? spanOf(groupEnd.start, groupEnd.length) : segment.edge;
        walk.workLeft -= WORK_PER_LEAP;
        if (walk.mustLeaveWalk(transferLimit)) return walk.pauseAt(target);
        hasEntry = cursor.leap(target, direction);
      } else if (walk.mustLeaveWalk(transferLimit) || walk.documentsExamined >= walk.bitmapAfter) {
        return walk.pauseAfterEntry(direction);
      } else {
        // Among orphans, the last entry of a group need not be its last match.
        hasEntry = settlesGroup && !walk.shardFilter ? this.leapToLastOfGroup(walk, segment) : cursor.step(direction);
      }
    }
    return true;
  }

  /** Where a gap comes before the group's end, it goes only to the last entry before that gap. */
  private leapToLastOfGroup(walk: Walk, segment: Segment): bool {
    const edge = segment.edge;
    const isCut = isBeyond(groupEnd.start, groupEnd.length, spanStart(edge), spanLength(edge), segment.direction);
    walk.workLeft -= WORK_PER_LEAP;
    return walk.cursor.leapToLast(isCut ? edge : spanOf(groupEnd.start, groupEnd.length), segment.direction);
  }

  /** Returns true if the entry's document is surely a match, and has been located. */
  private visitIndexEntry(walk: Walk, segment: Segment): bool {
    const recordId = recordIdAt(walk.cursor, segment.isUnique);
    const seen = walk.seen;
    const covering = this.covering;
    walk.keysExamined++;
    walk.workLeft--;
    if (this.indexCondition && this.failsIndexCondition(walk, segment)) return false;
    if (walk.bitmap && recordId <= (walk.bitmap as Bitmap).lastReadId) return false;
    if (seen && !seen.add(recordId)) return false;
    if (!walk.shardFilter && (!walk.readsDocuments || (walk.isSkipping && !walk.predicate))) {
      if (!walk.isSkipping) walk.sink.accept(0, recordId);
      walk.matchesLeft--;
      return false;
    }
    let document: usize = covering && !walk.shardFilter ? covering.restore(walk.cursor, segment.isUnique) : 0;
    if (document == 0) {
      if (--this.readsBeforeLookAhead <= 0 && !this.indexCondition) this.lookAhead(walk, segment);
      document = readRecord(walk.recordCursor, walk.view, walk.recordsId, recordId);
      assert(document != 0, "an index names a missing record");
      if (walk.documentsExamined++ == 0) touchLines(document, DOCUMENT_LINES);
      if (walk.finder.reach > LOOKED_AHEAD_BYTES) touchUpTo(document, walk.finder.reach);
      walk.workLeft -= WORK_PER_LOOKUP;
      if (covering && !walk.shardFilter) document = covering.extract(document);
    }
    walk.workLeft -= (documentSize(document) / BYTES_PER_WORK) as i32;
    return walk.visit(document, recordId) == YES;
  }

  private listEntry(walk: Walk, segment: Segment): void {
    const matchesLeft = walk.matchesLeft;
    this.visitIndexEntry(walk, segment);
    if (walk.matchesLeft == matchesLeft) return;
    const key = walk.cursor.key();
    const start =
      this.keysFrom == 0 ? spanStart(key) : (segment.fieldBounds as FieldBounds).startOf(this.keysFrom, key);
    emitSortKey(start, spanStart(key) + spanLength(key) - start);
  }

  private lookAhead(walk: Walk, segment: Segment): void {
    const inRun = walk.cursor.entriesBefore(segment.edge, segment.direction);
    const most = walk.predicate ? inRun : min(inRun, walk.matchesLeft);
    this.readsBeforeLookAhead = touchRecordsAhead(
      walk.cursor,
      segment.direction,
      segment.isUnique,
      walk.recordsId,
      most,
    );
  }

  private failsIndexCondition(walk: Walk, segment: Segment): bool {
    const values = this.indexConditionFields.restore(walk.cursor, segment.isUnique);
    if (values == 0) return false;
    walk.finder.locate(values);
    return (this.indexCondition as Test).evaluateDocument() == NO;
  }
}

/** Marks the records of the cursor's entry and of the rest of its run in that leaf. The cursor ends on the last entry. */
function markEntries(walk: Walk, segment: Segment, bitmap: Bitmap): void {
  const cursor = walk.cursor;
  const seen = walk.seen;
  const count = max(cursor.entriesBefore(segment.edge, segment.direction), 1);
  for (let i = 0; i < count; i++) {
    if (i > 0) cursor.slot += segment.direction;
    const recordId = recordIdAt(cursor, segment.isUnique);
    if (!seen || !seen.has(recordId)) bitmap.mark(recordId);
  }
  walk.keysExamined += count;
  walk.workLeft -= 1 + count / MARKS_PER_WORK;
  // The slice ends, so that the scan can go back.
  if (bitmap.hasLostOrder) walk.workLeft = 0;
}
