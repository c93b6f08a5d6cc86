// What a scan does with each match.
import { Bytes } from "../base/bytes";
import { List, Program } from "../base/program";
import { FieldFinder, THROUGH_ARRAY } from "../bson/fields";
import {
  ARRAY,
  documentSize,
  elementField,
  fieldType,
  fieldValue,
  firstElement,
  MISSING,
  NULL,
  nextElement,
  typeOf,
  UNDEFINED,
} from "../bson/walk";
import { Index } from "../collection/entries";
import { Run } from "../collection/run";
import { output } from "../exchange";
import { Groups } from "../groups/groups";
import { SinkKind } from "../shared";
import { NO, Test, YES } from "./predicate";
import { Projection } from "./projection";
import { emitDocument, emitDoubt, emitRecordId, emitSortKey, resultCount } from "./results";
import { appendSortKey, SortField } from "./sort-key";
import { Top } from "./top";
import { Unwinding } from "./unwinding";
import { chargeTest, testWork } from "./work";

const FULL_OUTPUT_BYTES: usize = 1 << 20;
/** Each row may leave copies of values, and the sink is emptied only between documents. */
const MOST_COPIED_BYTES: usize = 16 << 20;
/** Each row counts as at least this, which also limits the rows of a document. */
const ROW_BYTES: usize = 128;
/** The rows of a document cannot pause, and each may walk the document's other arrays. */
const MOST_UNWOUND_WORK = 1 << 17;
const key = new Bytes();
/** The rows of the present document that have been tried. */
const savedRows = new Bytes();
let savedCount = 0;

/**
 * Only the parts that its kind needs are set. Groups and the top take rows: a document is one row or, when arrays are
 * unwound, one for each element.
 */
@unmanaged
export class Sink {
  kind: SinkKind;
  top: Top;
  groups: Groups;
  run: Run;
  private projection: Projection | null;
  private sort: List<SortField>;
  private unwindings: List<Unwinding>;
  /** What the rows of the present document may leave in the sink. */
  private copiedBytes: usize;
  /** The work of tests at which the present document is given up. */
  private workLimit: i32;
  rowFilter: Test | null;
  /** Whether the host must get its documents in order with the rest, so that it gets all after the first in a slice. */
  private keepsOrder: bool;

  static read(program: Program, finder: FieldFinder): Sink {
    const sink = changetype<Sink>(program.allocate(offsetof<Sink>()));
    const kind = program.integer() as SinkKind;
    sink.kind = kind;
    const mayProject = kind == SinkKind.documents || kind == SinkKind.groups;
    if (mayProject && program.flag()) sink.projection = Projection.read(program, program.integer());
    if (kind == SinkKind.top || kind == SinkKind.groups) sink.readRows(program, finder);
    if (kind == SinkKind.documents || kind == SinkKind.top) sink.sort = SortField.readList(program, finder);
    if (kind == SinkKind.top) sink.top = new Top(program.integer(), sink.sort.at(0));
    if (kind == SinkKind.groups) {
      sink.keepsOrder = program.flag();
      sink.groups = Groups.read(program, finder);
    }
    if (kind == SinkKind.index) sink.run = new Run(Index.read(program, finder));
    return sink;
  }

  /** Whether what it holds must be taken from it before the scan goes on. */
  @inline
  get isFull(): bool {
    if (this.kind <= SinkKind.documents) return false;
    if (this.kind == SinkKind.groups) return this.groups.isFull;
    return this.kind == SinkKind.top ? this.top.isFull : this.run.isFull;
  }

  /** Whether it groups or ranks, and each document is one row. */
  get takesDocumentsAsRows(): bool {
    return (this.kind == SinkKind.groups || this.kind == SinkKind.top) && this.unwindings.length == 0;
  }

  /** Whether the rest of this slice's matches must go to the host. */
  @inline
  get isInterrupted(): bool {
    return this.keepsOrder && resultCount() > 0;
  }

  /** Takes the row that its paths are pinned to. False if it needs the document. */
  acceptPinned(): bool {
    const filter = this.rowFilter;
    if (filter && filter.evaluate(0) != YES) return false;
    return this.kind == SinkKind.groups ? this.groups.add(true) : this.top.rulesOut() || this.top.rulesOutByKey();
  }

  /** Takes the located document. False if only the host can. */
  @inline
  accept(document: usize, recordId: u64): bool {
    if (this.kind == SinkKind.groups || this.kind == SinkKind.top) {
      if (this.isInterrupted) return false;
      return this.unwindings.length > 0
        ? this.acceptUnwound(document, recordId)
        : this.acceptRow(document, recordId, true);
    }
    if (this.kind == SinkKind.index) return this.run.add(recordId);
    if (this.kind == SinkKind.recordIds) emitRecordId(recordId);
    return this.kind <= SinkKind.recordIds || this.collect(document, recordId);
  }

  /** Puts out a document that only the host can judge or take. For groups, it is trimmed to what the host reads. */
  leaveToHost(document: usize, recordId: u64): void {
    const projection = this.projection;
    if (projection && this.kind == SinkKind.groups) projection.appendDocument(output, document);
    else output.append(document, documentSize(document));
    emitDoubt(recordId);
  }

  free(): void {
    if (this.kind == SinkKind.top) this.top.free();
    if (this.kind == SinkKind.groups) this.groups.free();
    if (this.kind == SinkKind.index) this.run.free();
  }

  @inline
  private get savesRows(): bool {
    return this.kind == SinkKind.groups && this.groups.inputs != null;
  }

  private readRows(program: Program, finder: FieldFinder): void {
    this.unwindings = List.of<Unwinding>(program, program.integer());
    for (let i = 0; i < this.unwindings.length; i++) this.unwindings.set(i, Unwinding.read(program, finder));
    if (program.flag()) this.rowFilter = Test.read(program, finder);
  }

  /** The host gets the whole document or none of it, so every row is tried before any counts. */
  private acceptUnwound(document: usize, recordId: u64): bool {
    this.copiedBytes = 0;
    this.workLimit = testWork + MOST_UNWOUND_WORK;
    savedRows.clear();
    savedCount = 0;
    if (!this.unwind(0, document, recordId, false)) return false;
    if (!this.savesRows) return this.unwind(0, document, recordId, true);
    this.groups.addSaved(savedRows, savedCount, document);
    return true;
  }

  /** Takes the rows that the unwindings from that one on make. */
  private unwind(level: i32, document: usize, recordId: u64, counts: bool): bool {
    const unwinding = this.unwindings.at(level);
    const field = unwinding.array.resolve();
    const type = fieldType(field);
    // A computed array has that type if it is unsure.
    if (type == THROUGH_ARRAY && !unwinding.array.path) return false;
    const isEmpty = type == ARRAY && typeOf(firstElement(fieldValue(field))) == MISSING;
    const hasNoElement = isEmpty || type == MISSING || type == NULL || type == UNDEFINED || type == THROUGH_ARRAY;
    if (hasNoElement && !unwinding.preservesEmpty) return true;
    if (type == THROUGH_ARRAY) return false;
    const before = unwinding.element;
    let isTaken = true;
    if (type != ARRAY || isEmpty) {
      unwinding.enter(isEmpty ? 0 : field, -1);
      isTaken = this.acceptElement(level, document, recordId, counts);
    } else {
      let at = firstElement(fieldValue(field));
      for (let position = 0; isTaken && typeOf(at) != MISSING; at = nextElement(at)) {
        unwinding.enter(elementField(at), position++);
        isTaken = this.acceptElement(level, document, recordId, counts);
      }
    }
    unwinding.element = before;
    return isTaken;
  }

  private acceptElement(level: i32, document: usize, recordId: u64, counts: bool): bool {
    const isLast = level + 1 == this.unwindings.length;
    if (!(isLast ? this.acceptRow(document, recordId, counts) : this.unwind(level + 1, document, recordId, counts)))
      return false;
    if (counts) return true;
    chargeTest(1);
    this.copiedBytes += ROW_BYTES;
    if (isLast) this.copiedBytes += this.kind == SinkKind.top ? documentSize(document) : this.groups.rowBytes();
    return this.copiedBytes + savedRows.length <= MOST_COPIED_BYTES && testWork <= this.workLimit;
  }

  @inline
  private acceptRow(document: usize, recordId: u64, counts: bool): bool {
    const filter = this.rowFilter;
    const verdict = filter ? filter.evaluate(0) : YES;
    if (verdict != YES) return verdict == NO;
    if (this.kind == SinkKind.top) return this.top.rulesOut() || this.offer(document, recordId, counts);
    if (!this.groups.add(counts)) return false;
    if (!counts && this.savesRows) {
      this.groups.saveRow(savedRows, document);
      savedCount++;
    }
    return true;
  }

  private offer(document: usize, recordId: u64, counts: bool): bool {
    key.length = 0;
    if (!appendSortKey(key, this.sort)) return false;
    if (counts) this.top.offer(key, document, recordId);
    return true;
  }

  private collect(document: usize, recordId: u64): bool {
    const projection = this.projection;
    key.length = 0;
    if (!appendSortKey(key, this.sort)) return false;
    if (this.sort.length > 0) emitSortKey(key.start, key.length);
    if (projection) {
      projection.appendDocument(output, document);
      emitRecordId(recordId);
    } else emitDocument(document, recordId);
    return true;
  }
}

export function isOutputFull(): bool {
  return output.length >= FULL_OUTPUT_BYTES;
}
