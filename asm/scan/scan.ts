// A walk over records or index ranges, through a predicate and an ownership filter, into a sink. It runs in slices.
// Between them it holds only a bound from which to go on, so the view may change meanwhile.
import { Bytes } from "../base/bytes";
import { NumberSet } from "../base/number-set";
import { List, lengthOf, Program } from "../base/program";
import { Span, spanLength, spanOf, spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { documentSize } from "../bson/walk";
import { touchRecordsAhead } from "../collection/look-ahead";
import { recordIdAt } from "../collection/read";
import { readRecord } from "../collection/table";
import { ColumnScan } from "../columns/column-scan";
import { input, inputProgram, output } from "../exchange";
import { Bounds } from "../keys/bounds";
import { isCacheOverfull, transfers, trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { ScanState, SinkKind } from "../shared";
import { cellValue, hasLongValue, inlineValue } from "../tree/cell";
import { CURSOR_BYTES, Cursor } from "../tree/cursor";
import { cellAt, countOf } from "../tree/node";
import { DOCUMENT_LINES, touchCells, touchLines } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId, writeRecordId } from "../tree/tree";
import { DistinctScan } from "./distinct-scan";
import { FieldBounds } from "./field-bounds";
import { KeyFields } from "./key-fields";
import { isBeyond } from "./key-range";
import { readParameters } from "./parameters";
import { MAYBE, NO, Test, YES } from "./predicate";
import { clearResults, doubtCount, emitSortKey, publishResults } from "./results";
import { KeyPlace, orderSegments, Segment } from "./segment";
import { isOutputFull, Sink } from "./sink";
import {
  BYTES_PER_WORK,
  takeTestWork,
  testWork,
  WORK_PER_LEAF,
  WORK_PER_LEAP,
  WORK_PER_LOOKUP,
  WORK_PER_TRANSFER,
} from "./work";

/** With more paths than this, each document is charged for all of them. */
const UNCHARGED_PATHS: u32 = 8;
/** With more paths than this, a leaf may take too long, and the work is checked after each document. */
const MOST_PATHS_PER_LEAF: u32 = 256;
/** The paths times the bytes of a document that the engine judges. It cannot pause in one, but the host can. */
const MOST_WALKED_BYTES: u64 = 32 << 20;
/** A short scan would touch more than it reads. */
const TOUCH_AFTER_DOCUMENTS = 16;
const LOOK_AHEAD_AFTER_DOCUMENTS = 3;
const SHORT_LEAP = 4;
const groupEnd = new Bytes();

@unmanaged
export class Scan {
  // The host reads these five as f64, in this order.
  keysExamined: f64;
  documentsExamined: f64;
  /** The size of the matches that were read. */
  matchedBytes: f64;
  /** Of the last record that a collection scan looked at. */
  lastRecordId: f64;
  /** A `ScanState`. */
  state: f64;

  program: Program;
  sink: Sink;
  private view: View;
  private recordsId: u32;
  private finder: FieldFinder;
  private segments: List<Segment>;
  /** Whether the segments are those of a list of parameters, whose values may come in any order, or twice. */
  private hasListedSegments: bool;
  private segmentIndex: i32;
  /** The bound beyond which the present segment goes on. It is empty at the segment's start. */
  private resumption: Bytes;
  private cursor: Cursor;
  private recordCursor: Cursor;
  private readsDocuments: bool;
  private seen: NumberSet | null;
  private covering: KeyFields | null;
  private predicate: Test | null;
  /** A test of an index entry's own values, which spares reading the records that fail it. */
  private indexCondition: Test | null;
  private indexConditionFields: KeyFields;
  private distinctScan: DistinctScan | null;
  /** The position of the field from which each match's index key is put out, or -1. */
  private keysFrom: i32;
  private shardFilter: Bounds | null;
  private matchesLeft: i32;
  private workLeft: i32;
  private isSkipping: bool;
  private readsBeforeLookAhead: i32;
  /** A probe has further sets of parameters, of `setWidth` each. Any other scan has a width of zero. */
  private sets: Bytes;
  private setWidth: i32;
  private nextSetOffset: usize;
  private setMatches: i32;
  /** It is made when a collection scan first finds that columns suit it. */
  private columns: ColumnScan | null;
  private documentsOnColumns: f64;

  static read(program: Program): Scan {
    const scan = changetype<Scan>(program.allocate(offsetof<Scan>()));
    const finder = FieldFinder.read(program);
    scan.program = program;
    scan.finder = finder;
    scan.resumption = program.newBuffer();
    scan.sets = program.newBuffer();
    scan.cursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
    scan.recordCursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
    scan.recordsId = program.integer();
    scan.segments = List.of<Segment>(program, program.integer());
    for (let i = 0; i < scan.segments.length; i++) scan.segments.set(i, Segment.read(program));
    scan.hasListedSegments = program.flag();
    scan.readsDocuments = program.flag();
    if (program.flag()) scan.seen = new NumberSet();
    if (program.flag()) scan.covering = KeyFields.read(program);
    if (program.flag()) scan.predicate = Test.read(program, finder);
    scan.sink = Sink.read(program, finder);
    if (program.flag()) {
      scan.indexConditionFields = KeyFields.read(program);
      scan.indexCondition = Test.read(program, finder);
    }
    if (program.flag()) scan.distinctScan = DistinctScan.read(program, finder);
    scan.keysFrom = program.integer();
    return scan;
  }

  /** Goes to the beginning, with the parameters in the input. A sink that gathers is not emptied. */
  start(view: View): void {
    const seen = this.seen;
    this.view = view;
    this.keysExamined = 0;
    this.documentsExamined = 0;
    this.documentsOnColumns = 0;
    this.matchedBytes = 0;
    this.lastRecordId = 0;
    this.segmentIndex = 0;
    this.setWidth = 0;
    this.resumption.clear();
    if (seen) seen.clear();
    if (this.columns) (this.columns as ColumnScan).restart();
    if (input.length == 0) return;
    readParameters(input.start, input.end, i32.MAX_VALUE);
    this.bind();
  }

  /** Makes a probe of a scan that has just started: it goes on with each further set of parameters in the input. */
  addSets(width: i32): void {
    this.sets.clear();
    this.sets.append(input.start, input.length);
    this.setWidth = width;
    this.nextSetOffset = 0;
    this.setMatches = 0;
  }

  /**
   * Answers with the number of matches, doubtful ones included. While skipping, the sink gets none of them. For a probe,
   * `maxMatches` is the limit of each set, toward which doubtful ones do not count.
   */
  run(maxMatches: i32, work: i32, isSkipping: bool, shardFilter: Bounds | null): i32 {
    clearResults();
    this.shardFilter = shardFilter;
    this.workLeft = work;
    takeTestWork();
    this.isSkipping = isSkipping;
    const matches = this.setWidth > 0 ? this.walkSets(maxMatches) : this.walkSegments(maxMatches);
    this.noteState();
    if (this.segmentIndex == this.segments.length) this.state = ScanState.done;
    publishResults();
    return matches;
  }

  /** Hands the sink a document from elsewhere. Returns false if only the host can take it. */
  offer(document: usize, recordId: u64): bool {
    this.finder.locate(document);
    return this.sink.accept(document, recordId);
  }

  /** Puts out the paths that it has read from columns, and returns for how many documents. */
  describeColumns(): f64 {
    output.clear();
    if (this.documentsOnColumns > 0) (this.columns as ColumnScan).appendPaths(output);
    return this.documentsOnColumns;
  }

  noteState(): void {
    this.state = this.sink.isFull ? ScanState.full : ScanState.running;
  }

  free(): void {
    const seen = this.seen;
    if (seen) seen.free();
    this.sink.free();
    this.program.free();
  }

  private bind(): void {
    const predicate = this.predicate;
    const indexCondition = this.indexCondition;
    for (let i = 0; i < this.segments.length; i++) this.segments.at(i).bind();
    if (this.hasListedSegments) orderSegments(this.segments);
    if (predicate) predicate.bind();
    if (indexCondition) indexCondition.bind();
  }

  private walkSegments(maxMatches: i32): i32 {
    this.matchesLeft = maxMatches;
    if (this.suitsColumns()) this.walkColumns();
    while (this.segmentIndex < this.segments.length && !this.mustPause()) {
      const transfersBefore = transfers;
      trimCache();
      if (this.walk(this.segments.at(this.segmentIndex))) {
        this.segmentIndex++;
        this.resumption.length = 0;
      }
      this.workLeft -= WORK_PER_LOOKUP + ((transfers - transfersBefore) as i32) * WORK_PER_TRANSFER;
    }
    return maxMatches - this.matchesLeft;
  }

  /** The records that it has seen stay seen from one set to the next, so that none comes twice. */
  private walkSets(limit: i32): i32 {
    const sets = this.sets;
    let matches = 0;
    while (true) {
      const doubtsBefore = doubtCount;
      const found = this.walkSegments(limit - this.setMatches);
      matches += found;
      this.setMatches += found - (doubtCount - doubtsBefore);
      if (this.setMatches >= limit) this.segmentIndex = this.segments.length;
      if (this.segmentIndex < this.segments.length || this.nextSetOffset == sets.length) return matches;
      this.nextSetOffset = readParameters(sets.start + this.nextSetOffset, sets.end, this.setWidth) - sets.start;
      this.setMatches = 0;
      this.segmentIndex = 0;
      this.resumption.length = 0;
      this.bind();
    }
  }

  @inline
  private mustPause(): bool {
    return this.matchesLeft <= 0 || this.workLeft <= testWork || isOutputFull() || this.sink.isFull;
  }

  private suitsColumns(): bool {
    if (this.segments.length != 1 || this.segmentIndex != 0) return false;
    const segment = this.segments.at(0);
    const isWhole = segment.treeId == this.recordsId && segment.direction > 0 && lengthOf(segment.low) == 0;
    const readsPaths = this.predicate != null || this.sink.takesDocumentsAsRows;
    return (
      isWhole && segment.isOpenEnded && readsPaths && ColumnScan.suits(this.view, this.recordsId, this.finder.pathCount)
    );
  }

  /** Goes on for as long as columns serve. `walkRecords` does the rest of the slice, and finds the end. */
  private walkColumns(): void {
    if (!this.columns)
      this.columns = ColumnScan.of(this.program, this.finder, this.recordsId, this.predicate, this.sink);
    const columns = this.columns as ColumnScan;
    const onlyCounts = this.isSkipping || this.sink.kind == SinkKind.count;
    let lastId = this.resumption.length == 0 ? 0 : readRecordId(this.resumption.start);
    while (!this.mustPause()) {
      if (!columns.open(this.view, lastId, this.workLeft, this.matchesLeft, onlyCounts, this.shardFilter != null))
        return;
      this.visitBlock(columns);
      lastId = columns.close(columns.hasNext || this.matchesLeft <= 0);
      const count = columns.recordCount();
      if (count > 0) this.lastRecordId = columns.lastRecordId() as i64 as f64;
      this.documentsExamined += count;
      this.documentsOnColumns += count;
      this.resumption.length = 0;
      // The zero that follows the id makes the bound just above it.
      writeRecordId(this.resumption.extend(RECORD_ID_BYTES + 1), lastId);
    }
  }

  private visitBlock(columns: ColumnScan): void {
    do {
      this.matchesLeft -= columns.absorb(this.matchesLeft);
      if (columns.hasNext && this.matchesLeft > 0) {
        const document = columns.nextDocument();
        this.visit(document, columns.recordId);
      }
      this.workLeft -= columns.takeWork();
    } while (columns.hasNext && (columns.isIndivisible || !this.mustPause()));
  }

  @inline
  private mustLeaveWalk(transferLimit: u32): bool {
    return this.mustPause() || isCacheOverfull() || ((transfers - transferLimit) as i32) > 0;
  }

  private get transferLimit(): u32 {
    return transfers + ((this.workLeft / WORK_PER_TRANSFER) as u32);
  }

  /** Whether entries need only be counted, because each is a match that no one reads. */
  private get onlyCounts(): bool {
    if (this.predicate || this.shardFilter || this.seen) return false;
    return this.isSkipping || (this.sink.kind == SinkKind.count && !this.readsDocuments);
  }

  /** True at the end of the segment. */
  private walk(segment: Segment): bool {
    if (segment.treeId != this.recordsId) return this.walkIndex(segment);
    return segment.namesRecords ? this.walkNamedRecords(segment) : this.walkRecords(segment);
  }

  /** Such a segment is its scan's only one, so the count of documents examined is the place in its list. */
  private walkNamedRecords(segment: Segment): bool {
    const count = (lengthOf(segment.low) / RECORD_ID_BYTES) as f64;
    const transferLimit = this.transferLimit;
    while (this.documentsExamined < count) {
      const recordId = readRecordId(segment.low + (this.documentsExamined++ as usize) * RECORD_ID_BYTES);
      const document = readRecord(this.recordCursor, this.view, this.recordsId, recordId);
      this.workLeft -= WORK_PER_LOOKUP + (document == 0 ? 0 : ((documentSize(document) / BYTES_PER_WORK) as i32));
      if (document != 0) this.visit(document, recordId);
      if (this.mustLeaveWalk(transferLimit)) break;
    }
    return this.documentsExamined == count;
  }

  private walkRecords(segment: Segment): bool {
    const cursor = this.cursor;
    const isOpenEnded = segment.isOpenEnded;
    const transferLimit = this.transferLimit;
    let hasEntry = segment.enter(cursor, this.view, this.resumption);
    for (; hasEntry && (isOpenEnded || !segment.isPast(cursor.key())); hasEntry = cursor.step(segment.direction)) {
      if (this.onlyCounts) {
        this.documentsExamined += this.passEntries(segment);
        this.lastRecordId = readRecordId(cellAt(cursor.leaf, cursor.slot)) as i64 as f64;
      } else {
        this.visitLeaf(segment.direction, isOpenEnded && this.finder.pathCount <= MOST_PATHS_PER_LEAF);
      }
      if (this.mustLeaveWalk(transferLimit)) return this.pauseAfterEntry(segment.direction);
    }
    return true;
  }

  private walkIndex(segment: Segment): bool {
    const cursor = this.cursor;
    const direction = segment.direction;
    const distinctScan = this.distinctScan;
    const onlyCounts = this.onlyCounts;
    const transferLimit = this.transferLimit;
    this.readsBeforeLookAhead = LOOK_AHEAD_AFTER_DOCUMENTS;
    for (let hasEntry = segment.enter(cursor, this.view, this.resumption), lastSlot = 0; hasEntry; ) {
      // Looking ahead pays only among entries that are mostly read.
      if (abs(cursor.slot - lastSlot) > SHORT_LEAP) this.readsBeforeLookAhead = LOOK_AHEAD_AFTER_DOCUMENTS;
      lastSlot = cursor.slot;
      const place = segment.placeOf(cursor.key());
      if (place == KeyPlace.past) return true;
      let settlesGroup = false;
      if (place == KeyPlace.inGap) this.keysExamined++;
      else if (onlyCounts) this.keysExamined += this.passEntries(segment);
      else if (this.keysFrom >= 0) this.listEntry(segment);
      else if (this.visitIndexEntry(segment) && distinctScan) {
        settlesGroup = distinctScan.settlesGroup(cursor.key(), direction, groupEnd);
      }
      if (place == KeyPlace.inGap || (settlesGroup && !(distinctScan as DistinctScan).takesLast)) {
        const target = settlesGroup ? spanOf(groupEnd.start, groupEnd.length) : segment.edge;
        this.workLeft -= WORK_PER_LEAP;
        if (this.mustLeaveWalk(transferLimit)) return this.pauseAt(target);
        hasEntry = cursor.leap(target, direction);
      } else if (this.mustLeaveWalk(transferLimit)) {
        return this.pauseAfterEntry(direction);
      } else {
        // Among orphans, the last entry of a group need not be its last match.
        hasEntry = settlesGroup && !this.shardFilter ? this.leapToLastOfGroup(segment) : cursor.step(direction);
      }
    }
    return true;
  }

  /** Where a gap comes before the group's end, it goes only to the last entry before that gap. */
  private leapToLastOfGroup(segment: Segment): bool {
    const edge = segment.edge;
    const isCut = isBeyond(groupEnd.start, groupEnd.length, spanStart(edge), spanLength(edge), segment.direction);
    this.workLeft -= WORK_PER_LEAP;
    return this.cursor.leapToLast(isCut ? edge : spanOf(groupEnd.start, groupEnd.length), segment.direction);
  }

  /** Returns true if the segment has ended instead, since no key is below an empty bound. */
  private pauseAt(bound: Span): bool {
    this.resumption.assign(spanStart(bound), spanLength(bound));
    return spanLength(bound) == 0;
  }

  private pauseAfterEntry(direction: i32): bool {
    this.pauseAt(this.cursor.key());
    if (direction > 0) this.resumption.push<u8>(0);
    return false;
  }

  /** Counts the cursor's entry and the rest of its run in that leaf as matches. The cursor ends on the last of them. */
  private passEntries(segment: Segment): i32 {
    const count = max(min(this.cursor.entriesBefore(segment.edge, segment.direction), this.matchesLeft), 1);
    this.cursor.slot += (count - 1) * segment.direction;
    this.matchesLeft -= count;
    this.workLeft -= WORK_PER_LOOKUP;
    return count;
  }

  /** Visits the cursor's record and, with `goesOn`, more of its leaf. The cursor ends on the last one visited. */
  private visitLeaf(direction: i32, goesOn: bool): void {
    const cursor = this.cursor;
    const leaf = cursor.leaf;
    const first = cursor.slot;
    const last = !goesOn ? first : direction > 0 ? countOf(leaf) - 1 : 0;
    if (this.documentsExamined >= TOUCH_AFTER_DOCUMENTS) touchCells(leaf);
    let slot = first;
    for (; ; slot += direction) {
      const cell = cellAt(leaf, slot);
      const isLong = hasLongValue(cell, RECORD_ID_BYTES);
      const document = isLong ? this.readLongDocument(cell) : inlineValue(cell, RECORD_ID_BYTES);
      if ((this.visit(document, readRecordId(cell)) != NO && this.mustPause()) || isLong || slot == last) break;
    }
    const count = abs(slot - first) + 1;
    cursor.slot = slot;
    this.lastRecordId = readRecordId(cellAt(leaf, slot)) as i64 as f64;
    this.documentsExamined += count;
    this.workLeft -= max(count, WORK_PER_LEAF);
  }

  private readLongDocument(cell: usize): usize {
    const value = cellValue(this.view.store, cell, RECORD_ID_BYTES);
    this.workLeft -= (spanLength(value) / BYTES_PER_WORK) as i32;
    return spanStart(value);
  }

  /** Returns true if the entry's document is surely a match, and has been located. */
  private visitIndexEntry(segment: Segment): bool {
    const recordId = recordIdAt(this.cursor, segment.isUnique);
    const seen = this.seen;
    const covering = this.covering;
    this.keysExamined++;
    this.workLeft--;
    if (this.indexCondition && this.failsIndexCondition(segment)) return false;
    if (seen && !seen.add(recordId)) return false;
    if (!this.shardFilter && (!this.readsDocuments || (this.isSkipping && !this.predicate))) {
      if (!this.isSkipping) this.sink.accept(0, recordId);
      this.matchesLeft--;
      return false;
    }
    let document: usize = covering && !this.shardFilter ? covering.restore(this.cursor, segment.isUnique) : 0;
    if (document == 0) {
      if (--this.readsBeforeLookAhead <= 0 && !this.indexCondition) this.lookAhead(segment);
      document = readRecord(this.recordCursor, this.view, this.recordsId, recordId);
      assert(document != 0, "an index names a missing record");
      if (this.documentsExamined++ == 0) touchLines(document, DOCUMENT_LINES);
      this.workLeft -= WORK_PER_LOOKUP;
      if (covering && !this.shardFilter) document = covering.extract(document);
    }
    this.workLeft -= (documentSize(document) / BYTES_PER_WORK) as i32;
    return this.visit(document, recordId) == YES;
  }

  private listEntry(segment: Segment): void {
    const matchesLeft = this.matchesLeft;
    this.visitIndexEntry(segment);
    if (this.matchesLeft == matchesLeft) return;
    const key = this.cursor.key();
    const start =
      this.keysFrom == 0 ? spanStart(key) : (segment.fieldBounds as FieldBounds).startOf(this.keysFrom, key);
    emitSortKey(start, spanStart(key) + spanLength(key) - start);
  }

  private lookAhead(segment: Segment): void {
    const inRun = this.cursor.entriesBefore(segment.edge, segment.direction);
    const most = this.predicate ? inRun : min(inRun, this.matchesLeft);
    this.readsBeforeLookAhead = touchRecordsAhead(
      this.cursor,
      segment.direction,
      segment.isUnique,
      this.recordsId,
      most,
    );
  }

  private failsIndexCondition(segment: Segment): bool {
    const values = this.indexConditionFields.restore(this.cursor, segment.isUnique);
    if (values == 0) return false;
    this.finder.locate(values);
    return (this.indexCondition as Test).evaluateDocument() == NO;
  }

  /** Counts the work of many paths in the document. False if that is too much to do without a pause. */
  private chargePaths(document: usize): bool {
    const bytes = (this.finder.pathCount as u64) * (documentSize(document) as u64);
    this.workLeft -= (min(bytes, MOST_WALKED_BYTES) / (BYTES_PER_WORK as u64)) as i32;
    return bytes <= MOST_WALKED_BYTES;
  }

  /** Returns the predicate's verdict, or NO for an orphan. Unless it is NO, the document counts as a match. */
  @inline
  private visit(document: usize, recordId: u64): i32 {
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
}

/** The input describes it. */
export function newScan(): Scan {
  return Scan.read(inputProgram());
}

export function startScan(scan: Scan, view: View): void {
  scan.start(view);
}

export function addScanSets(scan: Scan, width: i32): void {
  scan.addSets(width);
}

export function runScan(scan: Scan, maxMatches: i32, work: i32, isSkipping: bool, filter: Bounds | null): i32 {
  return scan.run(maxMatches, work, isSkipping, filter);
}

export function describeColumns(scan: Scan): f64 {
  return scan.describeColumns();
}

/** See `Run.fill`. */
export function fillIndex(scan: Scan, view: View, budget: i32): f64 {
  return scan.sink.run.fill(view, budget);
}

export function freeScan(scan: Scan): void {
  scan.free();
}
