// A scan on columns, one block at a time. It fills the vectors that it lacks from the documents, those of the
// sink only for the rows that pass the filter. The rows that the columns cannot settle are handed to the scan as documents,
// in their place among the others, so the sink sees what it would without columns.
import { Bytes } from "../base/bytes";
import { Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { documentSize } from "../bson/walk";
import { View } from "../pages/view";
import { MAYBE, Test, YES } from "../scan/predicate";
import { Sink } from "../scan/sink";
import { ROWS_PER_WORK } from "../scan/work";
import { SinkKind, ViewKind } from "../shared";
import { hasTree, Tree, treeOf } from "../tree/tree";
import { BLOCK_BYTES, Block, blockNumberOf, ColumnSet, MOST_COLUMNS, rowOf } from "./column-set";
import { MOST_REGISTERS, registerAt, reserveRegisters } from "./expression";
import { VectorTest } from "./filter";
import { GroupKernel } from "./grouping";
import { TopKernel } from "./ranking";
import { RecordReader } from "./reader";
import { addColumns, columnsOf, countScan, makeRoom } from "./registry";
import { divert, divertAll, ROUTES, Route, routeAt } from "./routes";
import { countSet, firstSet, SELECTION_BYTES, Selection } from "./selection";
import { Sources } from "./source";
import { BLOCK_ROWS, MOST_VECTOR_BYTES } from "./vector";

/** A smaller collection is scanned as quickly without columns. */
const LEAST_DOCUMENTS: u64 = 128;
/** A block has a row for each record id, so columns do not suit a collection that has lost more than this many to one. */
const MOST_IDS_PER_DOCUMENT: u64 = 8;
/** A visit covers at least this many rows, and this many times those of a last one that did not find enough. */
const LEAST_SPAN = 8;
const SPAN_GROWTH = 4;

const VERDICTS = memory.data(BLOCK_ROWS + 16, 16);
const UNREAD = memory.data(BLOCK_ROWS + 16, 16);
const selected = changetype<Selection>(memory.data(SELECTION_BYTES, 4));
const unread = changetype<Selection>(memory.data(SELECTION_BYTES, 4));

@unmanaged
export class ColumnScan {
  /** The id of the document that `nextDocument` returned. */
  recordId: u64;
  /** Whether the scan must not pause until the end of the block. */
  isIndivisible: bool;
  private finder: FieldFinder;
  private treeId: u32;
  private sink: Sink;
  private reader: RecordReader;
  private filter: VectorTest | null;
  private filterSources: Sources;
  private rowFilter: VectorTest | null;
  private groupKernel: GroupKernel | null;
  private topKernel: TopKernel | null;
  private sinkSources: Sources;
  private registers: i32;
  /** The id of the collection's first record when the scan began, or zero before that. */
  private firstRecordId: u64;
  private block: Block;
  private base: u64;
  /** A byte for each row of the block, which is not zero for those that the scan is to judge. */
  private candidates: usize;
  /** The rows of the block that this visit covers, and the next position in their selection. */
  private from: i32;
  private to: i32;
  private position: i32;
  /** The most rows that a visit covers. A scan that wants few matches starts small, since it may find them at once. */
  private span: i32;
  /** Whether rows go to the kernels. If not, those that are not read as documents are only counted. */
  private gathers: bool;

  /** Returns whether columns might serve a scan with this many paths. */
  static suits(view: View, treeId: u32, pathCount: u32): bool {
    return pathCount > 0 && pathCount <= (MOST_COLUMNS as u32) && treeOf(view, treeId).count >= LEAST_DOCUMENTS;
  }

  static of(program: Program, finder: FieldFinder, treeId: u32, predicate: Test | null, sink: Sink): ColumnScan {
    const scan = changetype<ColumnScan>(program.allocate(offsetof<ColumnScan>()));
    scan.finder = finder;
    scan.treeId = treeId;
    scan.sink = sink;
    scan.reader = RecordReader.of(program, treeId, finder);
    scan.filterSources = Sources.of(program);
    scan.sinkSources = Sources.of(program);
    if (predicate) scan.filter = VectorTest.of(program, predicate, scan.filterSources, false);
    if (predicate) scan.registers = (scan.filter as VectorTest).registers;
    if (sink.takesDocumentsAsRows) scan.addKernel(program);
    return scan;
  }

  /** Makes it ready for a new run, perhaps with new parameters. */
  restart(): void {
    const filter = this.filter;
    this.firstRecordId = 0;
    this.span = 0;
    if (filter) filter.reset();
  }

  /** Returns the work that it has done since it was last asked. */
  takeWork(): i32 {
    return this.reader.takeWork();
  }

  /**
   * Begins a visit of the block that has the first record after `lastId`, and does about `work` to fill its vectors. Returns
   * false if columns cannot serve it. With `onlyCounts`, no sure match goes to the sink. With `needsDocuments`, all do.
   * `marks` is zero, or a mask of the only rows to visit, all of which must be records.
   */
  open(view: View, lastId: u64, marks: usize, work: i32, matches: i32, onlyCounts: bool, needsDocuments: bool): bool {
    const tree = treeOf(view, this.treeId);
    if (this.firstRecordId == 0) {
      this.firstRecordId = this.reader.firstRecordId(view);
      countScan();
      this.forgetEmptyBlocks(view);
    }
    const nextId = max(lastId + 1, this.firstRecordId);
    const isDense = tree.lastRecordId - this.firstRecordId < tree.count * MOST_IDS_PER_DOCUMENT;
    if (nextId > tree.lastRecordId || !isDense || this.registers > MOST_REGISTERS) return false;
    if (!this.enter(view, tree, nextId, !onlyCounts && !needsDocuments)) return false;
    this.candidates = marks != 0 ? marks : this.block.live;
    this.span = min(max(max(matches, LEAST_SPAN), this.span * SPAN_GROWTH), BLOCK_ROWS);
    this.to = min(this.to, this.from + this.span);
    reserveRegisters(this.registers);
    if (!this.select(work)) return false;
    this.route(needsDocuments || !(onlyCounts || this.gathers), tree.chains == 0 && matches >= selected.count);
    this.reader.rewind();
    this.reader.work += this.vectorWork();
    return true;
  }

  /** Hands the sink the next rows that need no document, up to that many. Returns their count. */
  absorb(most: i32): i32 {
    const start = this.position;
    const end = start + min(most, selected.count - start);
    const groupKernel = this.groupKernel;
    if (this.gathers && this.sink.isInterrupted) return 0;
    while (this.position < end) {
      const stop = firstSet(ROUTES, this.position, end);
      if (groupKernel && this.gathers && stop > this.position) groupKernel.add(selected, this.position, stop);
      this.position = stop;
      while (this.position < end && routeAt(this.position) == Route.row && this.absorbRow()) this.position++;
      if (this.position < end && routeAt(this.position) != Route.kernel) break;
    }
    return this.position - start;
  }

  get hasNext(): bool {
    return this.position < selected.count;
  }

  /** Returns the document of the next selected row, which `absorb` did not take. */
  nextDocument(): usize {
    const document = this.reader.read(selected, this.position);
    assert(document != 0, "a column has a missing record");
    this.recordId = this.base + (selected.at(this.position++) as u64);
    return document;
  }

  /** Ends the visit, after the last row that was taken if it `isCutShort`. Returns the id of the last row that it covered. */
  close(isCutShort: bool): u64 {
    if (isCutShort) this.span = 0;
    if (isCutShort && this.position > 0) this.to = selected.at(this.position - 1) + 1;
    return this.base + (this.to as u64) - 1;
  }

  /** Writes the paths that it last read from columns, each ended by a NUL. */
  appendPaths(out: Bytes): void {
    this.filterSources.appendPaths(out);
    if (this.gathers) this.sinkSources.appendPaths(out);
  }

  /** Returns how many records the visit has covered. */
  recordCount(): i32 {
    return countSet(this.candidates, this.from, this.to);
  }

  /** Returns the id of the last of them, of which there must be one. */
  lastRecordId(): u64 {
    let row = this.to - 1;
    while (load<u8>(this.candidates + (row as usize)) == 0) row--;
    return this.base + (row as u64);
  }

  private forgetEmptyBlocks(view: View): void {
    const set = columnsOf(view.store, this.treeId);
    if (set && view.kind == ViewKind.main) set.advanceTo(blockNumberOf(this.firstRecordId));
  }

  private addKernel(program: Program): void {
    const sink = this.sink;
    const rowFilter = sink.rowFilter;
    const sources = this.sinkSources;
    const groupKernel = sink.kind == SinkKind.groups ? GroupKernel.of(program, sink.groups, sources) : null;
    const topKernel = sink.kind == SinkKind.top ? TopKernel.of(program, sink.top, sources) : null;
    let registers = groupKernel ? groupKernel.registers : (topKernel as TopKernel).registers;
    if (rowFilter) this.rowFilter = VectorTest.of(program, rowFilter, sources, true);
    if (rowFilter) registers = max(registers, (this.rowFilter as VectorTest).registers);
    if (registers > MOST_REGISTERS) return;
    this.groupKernel = groupKernel;
    this.topKernel = topKernel;
    this.registers = max(this.registers, registers);
  }

  /** Finds or makes the block and its vectors. */
  private enter(view: View, tree: Tree, nextId: u64, mayGather: bool): bool {
    const number = blockNumberOf(nextId);
    const isCurrent = seesMainTree(view, tree);
    let set = columnsOf(view.store, this.treeId);
    if (!set && isCurrent) set = addColumns(view.store, this.treeId, blockNumberOf(this.firstRecordId));
    if (!set || number < set.firstBlock || !(isCurrent || seesBlock(view, set.blockAt(number)))) return false;
    if (!this.attach(set, tree.count, mayGather)) return false;
    let block = set.blockAt(number);
    const missing = this.filterSources.countMissing(block) + (this.gathers ? this.sinkSources.countMissing(block) : 0);
    if (missing > 0 && !makeRoom(BLOCK_BYTES + missing * MOST_VECTOR_BYTES)) return false;
    if (!block && !isCurrent) return false;
    if (!block) block = set.addBlock(number, tree.lastRecordId, view.epoch);
    block.unreadWrites = 0;
    this.filterSources.enter(block);
    if (this.gathers) this.sinkSources.enter(block);
    this.block = block;
    this.base = nextId - (rowOf(nextId) as u64);
    this.from = rowOf(nextId);
    this.to = min<u64>(tree.lastRecordId + 1 - this.base, BLOCK_ROWS) as i32;
    this.reader.enter(view, this.base);
    return true;
  }

  /** Returns false if the paths that have columns would spare no work. */
  private attach(set: ColumnSet, documents: u64, mayGather: bool): bool {
    const sinkSources = this.sinkSources;
    const usesKernel = mayGather && (this.groupKernel != null || this.topKernel != null);
    // Several sources may have one path, so none takes a column until all have dropped theirs.
    this.filterSources.review(set, documents);
    if (usesKernel) sinkSources.review(set, documents);
    if (this.filter && this.filterSources.attach(set, documents) == 0) return false;
    this.gathers = usesKernel && sinkSources.attach(set, documents) == sinkSources.length;
    return this.filter != null || (this.gathers && sinkSources.length > 0);
  }

  /** Selects the rows that may match, and makes sure that the vectors have them. Returns false if there is no room. */
  private select(work: i32): bool {
    const filter = this.filter;
    const candidates = this.candidates;
    if (!this.fill(filter ? this.filterSources : this.sinkSources, candidates, work)) return false;
    selected.select(candidates, this.from, this.to);
    if (!filter) return true;
    filter.evaluate(selected, this.end, 0);
    const verdicts = registerAt(0);
    for (let at: usize = 0; at < this.end; at += 16) {
      v128.store(VERDICTS + at, v128.and(v128.load(verdicts + at), v128.load(candidates + at)));
    }
    if (this.gathers && !this.fill(this.sinkSources, VERDICTS, work)) return false;
    selected.select(VERDICTS, this.from, this.to);
    return true;
  }

  /** The visit's end, rounded up to whole SIMD vectors. */
  private get end(): usize {
    return ((this.to + 15) & ~15) as usize;
  }

  /**
   * Reads the rows of the mask that some vector lacks. If that takes too much work, the visit ends earlier. Returns false
   * if the columns are over their share of the cache, since the dictionaries grow with the rows.
   */
  private fill(sources: Sources, mask: usize, work: i32): bool {
    if (!this.findUnread(sources, mask)) return true;
    if (!makeRoom(0)) return false;
    const reader = this.reader;
    reader.rewind();
    for (let position = 0; position < unread.count; position++) {
      const row = unread.at(position);
      const document = reader.read(unread, position);
      if (document == 0) store<u8>(this.block.live + (row as usize), 0);
      else {
        this.finder.locate(document);
        reader.work += sources.fill(row, documentSize(document));
      }
      if (reader.work < work) continue;
      this.to = row + 1;
      break;
    }
    return true;
  }

  private findUnread(sources: Sources, mask: usize): bool {
    let isAnyIncomplete = false;
    for (let i = 0; i < sources.length; i++) {
      const source = sources.at(i);
      if (!source.column || source.vector.isComplete) continue;
      if (!isAnyIncomplete) memory.fill(UNREAD, 0, BLOCK_ROWS);
      isAnyIncomplete = true;
      source.vector.markUnread(UNREAD, this.block.live);
    }
    if (!isAnyIncomplete) return false;
    for (let at: usize = 0; at < this.end; at += 16) {
      v128.store(UNREAD + at, v128.and(v128.load(UNREAD + at), v128.load(mask + at)));
    }
    unread.select(UNREAD, this.from, this.to);
    return unread.count > 0;
  }

  private route(needsDocuments: bool, mayLookAhead: bool): void {
    const count = selected.count;
    const rowFilter = this.rowFilter;
    const groupKernel = this.groupKernel;
    const topKernel = this.topKernel;
    this.position = 0;
    this.isIndivisible = false;
    memory.fill(ROUTES, Route.kernel as u8, count);
    if (needsDocuments) divertAll(count, Route.document);
    else if (this.filter && hasDoubts(this.end)) divertUnlessYes(VERDICTS);
    if (!this.gathers || count == 0) return;
    if (rowFilter) {
      rowFilter.evaluate(selected, this.end, 0);
      divertUnlessYes(registerAt(0), Route.row);
    }
    if (groupKernel) groupKernel.prepare(selected);
    if (topKernel) this.isIndivisible = topKernel.prepare(selected, mayLookAhead);
  }

  /** Returns false if the next row must be read as a document after all. */
  private absorbRow(): bool {
    const sources = this.sinkSources;
    const isTaken = sources.pin(selected.at(this.position)) && this.sink.acceptPinned();
    sources.unpin();
    this.reader.work += 1 + (sources.length >> 2);
    return isTaken;
  }

  private vectorWork(): i32 {
    const filtered = (this.to - this.from) * (1 + this.filterSources.length);
    return (filtered / 4 + (this.gathers ? selected.count * (2 + this.sinkSources.length) : 0)) / ROWS_PER_WORK;
  }
}

/** While a view pins the main view's pages, any change to a tree gives it a new root. */
function seesMainTree(view: View, tree: Tree): bool {
  const main = changetype<View>(view.store.mainView);
  return view == main || (hasTree(main, tree.id) && treeOf(main, tree.id).root == tree.root);
}

/** Returns whether a view other than the main one has the same records in the block. */
function seesBlock(view: View, block: Block | null): bool {
  const hasWritten = view.kind == ViewKind.stage || view.unloggedBytes > 0;
  return block != null && !hasWritten && block.epoch <= view.epoch;
}

function hasDoubts(end: usize): bool {
  let doubts = i8x16.splat(0);
  for (let at: usize = 0; at < end; at += 16) doubts = v128.or(doubts, v128.load(VERDICTS + at));
  return v128.any_true(v128.and(doubts, i8x16.splat(MAYBE as i8)));
}

function divertUnlessYes(verdicts: usize, route: Route = Route.document): void {
  for (let i = 0; i < selected.count; i++) if (load<u8>(verdicts + (selected.at(i) as usize)) != YES) divert(i, route);
}
