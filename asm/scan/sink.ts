// What a scan does with each match.
import { Bytes } from "../base/bytes";
import { List, Program } from "../base/program";
import { FieldFinder, Path, THROUGH_ARRAY } from "../bson/fields";
import {
  ARRAY,
  documentSize,
  elementField,
  Field,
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
import { emitDocument, emitRecordId, emitSortKey, resultCount } from "./results";
import { appendSortKey, SortField } from "./sort-key";
import { Top } from "./top";

const FULL_OUTPUT_BYTES: usize = 1 << 20;
/** Each row may leave copies of values, and the sink is emptied only between documents. */
const MOST_COPIED_BYTES: usize = 16 << 20;
const key = new Bytes();

/**
 * Only the parts that its kind needs are set. Groups and the top take rows: a document is one row or, when an array is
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
  private unwound: Path | null;
  /** Where the paths that start with the unwound one find the present element. */
  private elementCell: usize;
  rowFilter: Test | null;
  /** Whether the host must get its documents in order with the rest, so that it gets all after the first in a slice. */
  private keepsOrder: bool;

  static read(program: Program, finder: FieldFinder): Sink {
    const sink = changetype<Sink>(program.allocate(offsetof<Sink>()));
    const kind = program.integer() as SinkKind;
    sink.kind = kind;
    if (kind == SinkKind.documents && program.flag()) sink.projection = Projection.read(program, program.integer());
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
    return (this.kind == SinkKind.groups || this.kind == SinkKind.top) && !this.unwound;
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
      return this.unwound ? this.acceptUnwound(document, recordId) : this.acceptRow(document, recordId, true);
    }
    if (this.kind == SinkKind.index) return this.run.add(recordId);
    if (this.kind == SinkKind.recordIds) emitRecordId(recordId);
    return this.kind <= SinkKind.recordIds || this.collect(document, recordId);
  }

  free(): void {
    if (this.kind == SinkKind.top) this.top.free();
    if (this.kind == SinkKind.groups) this.groups.free();
    if (this.kind == SinkKind.index) this.run.free();
  }

  private readRows(program: Program, finder: FieldFinder): void {
    if (program.flag()) {
      this.unwound = Path.read(program, finder);
      this.elementCell = Path.read(program, finder).cell;
    }
    if (program.flag()) this.rowFilter = Test.read(program, finder);
  }

  private acceptUnwound(document: usize, recordId: u64): bool {
    const field = (this.unwound as Path).resolve();
    const type = fieldType(field);
    if (type == MISSING || type == NULL || type == UNDEFINED || type == THROUGH_ARRAY) return true;
    store<Field>(this.elementCell, field);
    if (type != ARRAY) return this.acceptRow(document, recordId, true);
    // The host gets the whole document or none of it, so every row is tried before any counts.
    for (let pass = 0, copied: usize = 0; pass < 2; pass++) {
      for (let at = firstElement(fieldValue(field)); typeOf(at) != MISSING; at = nextElement(at)) {
        store<Field>(this.elementCell, elementField(at));
        if (!this.acceptRow(document, recordId, pass == 1)) return false;
        if (pass == 0) copied += this.kind == SinkKind.top ? documentSize(document) : this.groups.rowBytes();
        if (copied > MOST_COPIED_BYTES) return false;
      }
    }
    return true;
  }

  @inline
  private acceptRow(document: usize, recordId: u64, counts: bool): bool {
    const filter = this.rowFilter;
    const verdict = filter ? filter.evaluate(0) : YES;
    if (verdict != YES) return verdict == NO;
    if (this.kind == SinkKind.groups) return this.groups.add(counts);
    return this.top.rulesOut() || this.offer(document, recordId, counts);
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
