// A scan of records or index ranges, through a predicate and an ownership filter, into a sink. It runs in slices, each of
// which walks on from where the last one paused. Between them it holds only a bound, so the view may change meanwhile.
import { Bytes } from "../base/bytes";
import { NumberSet } from "../base/number-set";
import { List, lengthOf, Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { ColumnScan } from "../columns/column-scan";
import { RecordReader } from "../columns/reader";
import { input, inputProgram, output } from "../exchange";
import { trimHostCalls } from "../expression/host-call";
import { Bounds } from "../keys/bounds";
import { transfers, trimCache } from "../pages/cache";
import { View } from "../pages/view";
import { ScanState, SinkKind } from "../shared";
import { CURSOR_BYTES, Cursor } from "../tree/cursor";
import { treeOf } from "../tree/tree";
import { Bitmap } from "./bitmap";
import { walkBitmap } from "./bitmap-walk";
import { IndexWalk } from "./index-walk";
import { readParameters } from "./parameters";
import { Test } from "./predicate";
import { walkColumns, walkNamedRecords, walkRecords } from "./record-walk";
import { clearResults, doubtCount, publishResults } from "./results";
import { orderSegments, Segment } from "./segment";
import { Sink } from "./sink";
import { Walk } from "./walk";
import { takeTestWork, WORK_PER_LOOKUP, WORK_PER_TRANSFER } from "./work";

/** An index scan goes over to a bitmap once it has read this many documents, and one in so many of the collection's. */
const LEAST_DOCUMENTS_BEFORE_BITMAP = 256;
const COLLECTION_SHARE_BEFORE_BITMAP = 1024;

@unmanaged
export class Scan extends Walk {
  program: Program;
  private segments: List<Segment>;
  /** Whether the segments are those of a list of parameters, whose values may come in any order, or twice. */
  private hasListedSegments: bool;
  private segmentIndex: i32;
  private indexWalk: IndexWalk;
  /** A probe has further sets of parameters, of `setWidth` each. Any other scan has a width of zero. */
  private sets: Bytes;
  private setWidth: i32;
  private nextSetOffset: usize;
  private setMatches: i32;
  /** It is made when the scan first finds that columns suit it. */
  private columns: ColumnScan | null;
  /** Reads the records of the bitmap. */
  private reader: RecordReader | null;
  private writeCount: f64;
  private groupedRows: f64;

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
    if (program.flag()) scan.predicate = Test.read(program, finder);
    scan.sink = Sink.read(program, finder);
    scan.indexWalk = IndexWalk.read(program, finder);
    const allowsAnyOrder = program.flag();
    if (scan.suitsBitmap(allowsAnyOrder)) scan.bitmap = Bitmap.of(program, !allowsAnyOrder);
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
    this.bitmapAfter = Infinity;
    if (this.bitmap) this.awaitBitmap(this.bitmap as Bitmap);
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
    this.bitmapAfter = Infinity;
    this.nextSetOffset = 0;
    this.setMatches = 0;
  }

  /**
   * Answers with the number of matches, doubtful ones included. While skipping, the sink gets none of them. For a probe,
   * `maxMatches` is the limit of each set, toward which doubtful ones do not count. `writeCount` is the view's.
   */
  run(maxMatches: i32, work: i32, isSkipping: bool, shardFilter: Bounds | null, writeCount: f64): i32 {
    const bitmap = this.bitmap;
    clearResults();
    this.writeCount = writeCount;
    this.shardFilter = shardFilter;
    this.workLeft = work;
    takeTestWork();
    trimHostCalls();
    this.isSkipping = isSkipping;
    const matches = this.setWidth > 0 ? this.walkSets(maxMatches) : this.walkSegments(maxMatches);
    if (this.sink.kind == SinkKind.groups) this.foreseeGroups(matches);
    this.noteState();
    if (this.segmentIndex == this.segments.length && !(bitmap && bitmap.isOpen)) this.state = ScanState.done;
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
    if (this.bitmap) (this.bitmap as Bitmap).close();
    this.sink.free();
    this.program.free();
  }

  private foreseeGroups(matches: i32): void {
    const count = treeOf(this.view, this.recordsId).count as f64;
    this.groupedRows += matches as f64;
    if (this.keysExamined == 0) this.sink.groups.foresee(this.groupedRows, this.documentsExamined / count);
  }

  private bind(): void {
    const predicate = this.predicate;
    for (let i = 0; i < this.segments.length; i++) this.segments.at(i).bind();
    if (this.hasListedSegments) orderSegments(this.segments);
    if (predicate) predicate.bind();
    this.indexWalk.bind();
  }

  private walkSegments(maxMatches: i32): i32 {
    const bitmap = this.bitmap;
    this.matchesLeft = maxMatches;
    if (bitmap && bitmap.isOpen && (bitmap.hasLostOrder || bitmap.writeCount != this.writeCount)) this.goBack(bitmap);
    if (this.scansCollection() && this.suitsColumns()) walkColumns(this, this.columnScan());
    while (this.segmentIndex < this.segments.length && !this.mustPause()) {
      const transfersBefore = transfers;
      trimCache();
      if (this.walk(this.segments.at(this.segmentIndex))) {
        this.segmentIndex++;
        this.resumption.length = 0;
      }
      this.workLeft -= WORK_PER_LOOKUP + ((transfers - transfersBefore) as i32) * WORK_PER_TRANSFER;
      if (this.documentsExamined >= this.bitmapAfter) this.openBitmap(bitmap as Bitmap);
    }
    if (bitmap && bitmap.isOpen && this.segmentIndex == this.segments.length) this.readBitmap(bitmap);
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

  private scansCollection(): bool {
    if (this.segments.length != 1 || this.segmentIndex != 0) return false;
    const segment = this.segments.at(0);
    const isWhole = segment.treeId == this.recordsId && segment.direction > 0 && lengthOf(segment.low) == 0;
    return isWhole && segment.isOpenEnded;
  }

  private suitsColumns(): bool {
    const readsPaths = this.predicate != null || this.sink.takesDocumentsAsRows;
    return readsPaths && ColumnScan.suits(this.view, this.recordsId, this.finder.pathCount);
  }

  private columnScan(): ColumnScan {
    if (!this.columns)
      this.columns = ColumnScan.of(this.program, this.finder, this.recordsId, this.predicate, this.sink);
    return this.columns as ColumnScan;
  }

  /** Marking goes to the end of the ranges, so it is for the readers that take every match. */
  private suitsBitmap(allowsAnyOrder: bool): bool {
    const takesAll = allowsAnyOrder || this.sink.kind == SinkKind.groups || this.sink.kind == SinkKind.top;
    const readsIndex = this.segments.length > 0 && this.segments.at(0).treeId != this.recordsId;
    return takesAll && readsIndex && this.readsDocuments && this.indexWalk.readsEveryRecord;
  }

  private awaitBitmap(bitmap: Bitmap): void {
    const count = treeOf(this.view, this.recordsId).count as f64;
    bitmap.close();
    bitmap.lastReadId = 0;
    this.bitmapAfter = max<f64>(LEAST_DOCUMENTS_BEFORE_BITMAP, count / COLLECTION_SHARE_BEFORE_BITMAP);
  }

  private openBitmap(bitmap: Bitmap): void {
    if (!this.reader) this.reader = RecordReader.of(this.program, this.recordsId, this.finder);
    const firstId = (this.reader as RecordReader).firstRecordId(this.view);
    bitmap.open(firstId, treeOf(this.view, this.recordsId).lastRecordId);
    bitmap.segmentIndex = this.segmentIndex;
    bitmap.resumption.assign(this.resumption.start, this.resumption.length);
    bitmap.keysExamined = this.keysExamined;
    bitmap.writeCount = this.writeCount;
    this.bitmapAfter = Infinity;
  }

  private readBitmap(bitmap: Bitmap): void {
    const columns = this.suitsColumns() ? this.columnScan() : null;
    if (walkBitmap(this, bitmap, this.reader as RecordReader, columns)) bitmap.close();
  }

  /** Returns to where the marking began. The walk from there passes over the records that the bitmap has given. */
  private goBack(bitmap: Bitmap): void {
    bitmap.close();
    this.segmentIndex = bitmap.segmentIndex;
    this.resumption.assign(bitmap.resumption.start, bitmap.resumption.length);
    this.keysExamined = bitmap.keysExamined;
  }

  /** True at the end of the segment. */
  private walk(segment: Segment): bool {
    if (segment.treeId != this.recordsId) return this.indexWalk.run(this, segment);
    return segment.namesRecords ? walkNamedRecords(this, segment) : walkRecords(this, segment);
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

export function runScan(
  scan: Scan,
  maxMatches: i32,
  work: i32,
  isSkipping: bool,
  filter: Bounds | null,
  writeCount: f64,
): i32 {
  return scan.run(maxMatches, work, isSkipping, filter, writeCount);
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
