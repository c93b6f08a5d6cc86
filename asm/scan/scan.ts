// A walk over records or index ranges, through a predicate and an ownership filter, into a sink. It runs in slices.
// Between them it holds only the last key that it saw, so the view may change meanwhile.
import { Bytes } from "../base/bytes";
import { NumberSet } from "../base/number-set";
import { List, lengthOf, Program, readTexts } from "../base/program";
import { spanLength, spanStart } from "../base/span";
import { FieldFinder } from "../bson/fields";
import { documentSize } from "../bson/walk";
import { touchRecordsAhead } from "../collection/look-ahead";
import { recordIdAt } from "../collection/read";
import { readRecord } from "../collection/table";
import { ColumnScan } from "../columns/column-scan";
import { input, inputProgram } from "../exchange";
import { Bounds } from "../keys/bounds";
import { isCacheOverfull, transfers, trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { ScanState, SinkKind } from "../shared";
import { cellValue, hasLongValue, inlineValue } from "../tree/cell";
import { CURSOR_BYTES, Cursor } from "../tree/cursor";
import { cellAt, countOf } from "../tree/node";
import { DOCUMENT_LINES, touchCells, touchLines } from "../tree/touch";
import { RECORD_ID_BYTES, readRecordId, writeRecordId } from "../tree/tree";
import { readParameters } from "./parameters";
import { MAYBE, NO, Test, YES } from "./predicate";
import { clearResults, emitDoubtful, publishResults } from "./results";
import { KeyFields, Segment } from "./segment";
import { isOutputFull, Sink } from "./sink";
import { BYTES_PER_WORK, WORK_PER_LEAF, WORK_PER_LOOKUP, WORK_PER_TRANSFER } from "./work";

/** With more paths than this, each document is charged for all of them. */
const UNCHARGED_PATHS: u32 = 8;
/** With more paths than this, a leaf may take too long, and the work is checked after each document. */
const MOST_PATHS_PER_LEAF: u32 = 256;
/** The paths times the bytes of a document that the engine judges. It cannot pause in one, but the host can. */
const MOST_WALKED_BYTES: u64 = 32 << 20;
/** A short scan would touch more than it reads. */
const TOUCH_AFTER_DOCUMENTS = 16;
const LOOK_AHEAD_AFTER_DOCUMENTS = 3;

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
  private segmentIndex: i32;
  private lastKey: Bytes;
  private cursor: Cursor;
  private recordCursor: Cursor;
  private readsDocuments: bool;
  private seen: NumberSet | null;
  private covering: KeyFields | null;
  private predicate: Test | null;
  /** A test of an index entry's own values, which spares reading the records that fail it. */
  private indexCondition: Test | null;
  private indexConditionFields: KeyFields;
  private shardFilter: Bounds | null;
  private matchesLeft: i32;
  private workLeft: i32;
  private isSkipping: bool;
  private readsBeforeLookAhead: i32;
  /** It is made when a collection scan first finds that columns suit it. */
  private columns: ColumnScan | null;

  static read(program: Program): Scan {
    const scan = changetype<Scan>(program.allocate(offsetof<Scan>()));
    const finder = FieldFinder.read(program);
    scan.program = program;
    scan.finder = finder;
    scan.lastKey = program.newBuffer();
    scan.cursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
    scan.recordCursor = changetype<Cursor>(program.allocate(CURSOR_BYTES));
    scan.recordsId = program.integer();
    scan.segments = List.of<Segment>(program, program.integer());
    for (let i = 0; i < scan.segments.length; i++) scan.segments.set(i, Segment.read(program));
    scan.readsDocuments = program.flag();
    if (program.flag()) scan.seen = new NumberSet();
    if (program.flag()) scan.covering = KeyFields.read(program, readTexts(program));
    if (program.flag()) scan.predicate = Test.read(program, finder);
    scan.sink = Sink.read(program, finder);
    if (program.flag()) {
      scan.indexConditionFields = KeyFields.read(program, readTexts(program));
      scan.indexCondition = Test.read(program, finder);
    }
    return scan;
  }

  /** Goes to the beginning, with the parameters in the input. A sink that gathers is not emptied. */
  start(view: View): void {
    const seen = this.seen;
    const predicate = this.predicate;
    const indexCondition = this.indexCondition;
    this.view = view;
    this.keysExamined = 0;
    this.documentsExamined = 0;
    this.matchedBytes = 0;
    this.lastRecordId = 0;
    this.segmentIndex = 0;
    this.lastKey.clear();
    if (seen) seen.clear();
    if (this.columns) (this.columns as ColumnScan).restart();
    if (input.length == 0) return;
    readParameters();
    for (let i = 0; i < this.segments.length; i++) this.segments.at(i).bind();
    if (predicate) predicate.bind();
    if (indexCondition) indexCondition.bind();
  }

  /** Answers with the number of matches, doubtful ones included. While skipping, the sink gets none of them. */
  run(maxMatches: i32, work: i32, isSkipping: bool, shardFilter: Bounds | null): i32 {
    clearResults();
    this.shardFilter = shardFilter;
    this.matchesLeft = maxMatches;
    this.workLeft = work;
    this.isSkipping = isSkipping;
    if (this.suitsColumns()) this.walkColumns();
    while (this.segmentIndex < this.segments.length && !this.mustPause()) {
      const transfersBefore = transfers;
      trimCache();
      if (this.walk(this.segments.at(this.segmentIndex))) {
        this.segmentIndex++;
        this.lastKey.length = 0;
      }
      this.workLeft -= WORK_PER_LOOKUP + ((transfers - transfersBefore) as i32) * WORK_PER_TRANSFER;
    }
    this.noteState();
    if (this.segmentIndex == this.segments.length) this.state = ScanState.done;
    publishResults();
    return maxMatches - this.matchesLeft;
  }

  /** Hands the sink a document from elsewhere. Returns false if only the host can take it. */
  offer(document: usize, recordId: u64): bool {
    this.finder.locate(document);
    return this.sink.accept(document, recordId);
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

  @inline
  private mustPause(): bool {
    return this.matchesLeft <= 0 || this.workLeft <= 0 || isOutputFull() || this.sink.isFull;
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

  /** Goes on for as long as columns serve. `walk` does the rest of the slice, and finds the end. */
  private walkColumns(): void {
    if (!this.columns)
      this.columns = ColumnScan.of(this.program, this.finder, this.recordsId, this.predicate, this.sink);
    const columns = this.columns as ColumnScan;
    const onlyCounts = this.isSkipping || this.sink.kind == SinkKind.count;
    let lastId = this.lastKey.length == 0 ? 0 : readRecordId(this.lastKey.start);
    while (!this.mustPause()) {
      if (!columns.open(this.view, lastId, this.workLeft, this.matchesLeft, onlyCounts, this.shardFilter != null))
        return;
      this.visitBlock(columns);
      lastId = columns.close(columns.hasNext || this.matchesLeft <= 0);
      const count = columns.recordCount();
      if (count > 0) this.lastRecordId = columns.lastRecordId() as i64 as f64;
      this.documentsExamined += count;
      this.lastKey.length = 0;
      writeRecordId(this.lastKey.extend(RECORD_ID_BYTES), lastId);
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

  /** True at the end of the segment. */
  private walk(segment: Segment): bool {
    const cursor = this.cursor;
    const isOpenEnded = segment.isOpenEnded;
    const isIndex = segment.treeId != this.recordsId;
    const transferLimit = transfers + ((this.workLeft / WORK_PER_TRANSFER) as u32);
    this.readsBeforeLookAhead = LOOK_AHEAD_AFTER_DOCUMENTS;
    let hasEntry = segment.enter(cursor, this.view, this.lastKey);
    for (; hasEntry && (isOpenEnded || !segment.isPast(cursor.key())); hasEntry = cursor.step(segment.direction)) {
      if (isIndex) this.visitIndexEntry(segment);
      else this.visitLeaf(segment.direction, isOpenEnded && this.finder.pathCount <= MOST_PATHS_PER_LEAF);
      if (this.mustPause() || isCacheOverfull() || ((transfers - transferLimit) as i32) > 0) {
        const key = cursor.key();
        this.lastKey.assign(spanStart(key), spanLength(key));
        return false;
      }
    }
    return true;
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
      if ((this.visit(document, readRecordId(cell)) && this.mustPause()) || isLong || slot == last) break;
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

  private visitIndexEntry(segment: Segment): void {
    const recordId = recordIdAt(this.cursor, segment.isUnique);
    const seen = this.seen;
    const covering = this.covering;
    this.keysExamined++;
    this.workLeft--;
    if (this.indexCondition && this.failsIndexCondition(segment)) return;
    if (seen && !seen.add(recordId)) return;
    if (!this.shardFilter && (!this.readsDocuments || (this.isSkipping && !this.predicate))) {
      if (!this.isSkipping) this.sink.accept(0, recordId);
      this.matchesLeft--;
      return;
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
    this.visit(document, recordId);
  }

  private lookAhead(segment: Segment): void {
    const most = this.predicate ? i32.MAX_VALUE : this.matchesLeft;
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

  /** Whether the document counted as a match. */
  @inline
  private visit(document: usize, recordId: u64): bool {
    const predicate = this.predicate;
    const shardFilter = this.shardFilter;
    let verdict = MAYBE;
    if (this.finder.pathCount <= UNCHARGED_PATHS || this.chargePaths(document)) {
      this.finder.locate(document);
      verdict = predicate ? predicate.evaluateDocument() : YES;
    }
    if (verdict == NO || (shardFilter && !shardFilter.admits(document))) return false;
    this.matchesLeft--;
    this.matchedBytes += documentSize(document) as f64;
    if (verdict != YES || !(this.isSkipping || this.sink.accept(document, recordId))) emitDoubtful(document, recordId);
    return true;
  }
}

/** The input describes it. */
export function newScan(): Scan {
  return Scan.read(inputProgram());
}

export function startScan(scan: Scan, view: View): void {
  scan.start(view);
}

export function runScan(scan: Scan, maxMatches: i32, work: i32, isSkipping: bool, filter: Bounds | null): i32 {
  return scan.run(maxMatches, work, isSkipping, filter);
}

/** See `Run.fill`. */
export function fillIndex(scan: Scan, view: View, budget: i32): f64 {
  return scan.sink.run.fill(view, budget);
}

export function freeScan(scan: Scan): void {
  scan.free();
}
