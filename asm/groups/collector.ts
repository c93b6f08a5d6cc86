// The accumulators that keep values as they are: all of a group's, or those of its first or last few documents.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { List, Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { areAlike, Kind, SCALAR_BYTES, Scalar } from "../bson/scalar";
import { ARRAY, Field, fieldOf, fieldType, NULL } from "../bson/walk";
import {
  appendArrayElement,
  appendItem,
  beginArrayElement,
  beginDocument,
  endDocument,
  itemAt,
  nextItem,
} from "../bson/write";
import { Operand, orNull } from "../expression/operand";
import { Share } from "../scan/gatherers";
import { appendSortKey, SortField } from "../scan/sort-key";
import { AccumulatorKind } from "../shared";

// A group's values are records, in the order of their keys and then of their arrival:
//
//    0  u32  the record's length
//    4  u32  the length of its sort key
//    8  ...  the key, and then items: the value, and what it was sorted by if a merge will need that
const HEAD_BYTES: usize = 8;
/** What a buffer costs besides its content. */
const BUFFER_BYTES: usize = 128;
const record = new Bytes();
const worst = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

@unmanaged
export class Kept {
  records: Bytes | null;
  count: u32;
  /** The offset of the last record. */
  last: usize;
}

@unmanaged
export class Collector {
  operand: Operand;
  /** What "first" and "last" go by. Without any, they go by the order of the scan. */
  sort: List<SortField>;
  /** Whether the result is the one value itself, and not a list. */
  isSingle: bool;
  private keeps: AccumulatorKind;
  private limit: u32;
  /** Whether the values are sorted by themselves, which leaves out nulls. */
  private ranksValues: bool;

  static read(program: Program, finder: FieldFinder, keeps: AccumulatorKind, operand: Operand): Collector {
    const collector = changetype<Collector>(program.allocate(offsetof<Collector>()));
    const limit = program.integer();
    collector.operand = operand;
    collector.isSingle = limit == 0 && keeps != AccumulatorKind.all;
    collector.limit = keeps == AccumulatorKind.all ? u32.MAX_VALUE : max(limit, 1);
    collector.ranksValues = keeps == AccumulatorKind.min || keeps == AccumulatorKind.max;
    collector.keeps = collector.ranksValues ? AccumulatorKind.first : keeps;
    collector.sort = SortField.readList(program, finder);
    if (collector.ranksValues) collector.sort = SortField.listOf(program, operand, keeps == AccumulatorKind.max);
    return collector;
  }

  /** Evaluates the sort for the located document. Returns false if only the host can make its key. */
  prepareSort(): bool {
    for (let i = 0; i < this.sort.length; i++) {
      const value = this.sort.at(i).operand.evaluate();
      if (value.kind == Kind.Unsure || (value.kind == Kind.Boxed && fieldType(value.boxed) == ARRAY)) return false;
    }
    return true;
  }

  apply(kept: Kept, share: Share): void {
    const kind = this.operand.value.kind;
    if (this.ranksValues ? kind <= Kind.Null : kind == Kind.Missing && this.keeps == AccumulatorKind.all) return;
    if (kept.count == this.limit && this.isRuledOut(kept)) return;
    record.length = 0;
    record.extend(HEAD_BYTES);
    appendSortKey(record, this.sort);
    store<usize>(record.start, record.length - HEAD_BYTES, 4);
    if (kept.count == this.limit && !this.displaces(kept)) return;
    appendItem(record, orNull(this.operand.field()));
    for (let i = 0; i < this.shownSortLength; i++) appendItem(record, orNull(this.sort.at(i).operand.field()));
    store<usize>(record.start, record.length);
    if (!kept.records) {
      kept.records = new Bytes();
      share.add(BUFFER_BYTES);
    }
    const length = (kept.records as Bytes).length;
    if (kept.count == this.limit) this.dropOne(kept);
    insertRecord(kept);
    share.add((kept.records as Bytes).length - length);
  }

  /** Returns the first value, or null. */
  firstValue(kept: Kept): Field {
    return kept.count == 0 ? fieldOf(NULL, 0) : itemAt(itemsOf((kept.records as Bytes).start));
  }

  /** Writes the values as an array. In a partial group, one that is sorted by others is an array of those and itself. */
  appendList(out: Bytes, kept: Kept, isPartial: bool): void {
    const offset = beginDocument(out);
    let at: usize = kept.count == 0 ? 0 : (kept.records as Bytes).start;
    for (let position: u32 = 0; position < kept.count; position++, at += load<usize>(at)) {
      if (isPartial && this.shownSortLength > 0) this.appendEntry(out, position, itemsOf(at));
      else appendArrayElement(out, position, itemAt(itemsOf(at)));
    }
    endDocument(out, offset);
  }

  private get shownSortLength(): i32 {
    return this.ranksValues ? 0 : this.sort.length;
  }

  private appendEntry(out: Bytes, position: u32, items: usize): void {
    beginArrayElement(out, ARRAY, position);
    const offset = beginDocument(out);
    for (let i = 0, at = nextItem(items); i < this.sort.length; i++, at = nextItem(at)) {
      appendArrayElement(out, i, itemAt(at));
    }
    appendArrayElement(out, this.sort.length, itemAt(items));
    endDocument(out, offset);
  }

  /** Returns true if the row's place in the scan, or a number or date that leads its sort, says that it is not wanted. */
  private isRuledOut(kept: Kept): bool {
    const keepsFirst = this.keeps == AccumulatorKind.first;
    if (this.sort.length == 0) return keepsFirst;
    const field = this.sort.at(0);
    const items = itemsOf((kept.records as Bytes).start + (keepsFirst ? kept.last : 0));
    worst.setField(itemAt(this.ranksValues ? items : nextItem(items)));
    const lead = field.operand.value;
    if (!areAlike(lead, worst)) return false;
    return keepsFirst != field.descending ? lead.number > worst.number : lead.number < worst.number;
  }

  /** Returns whether the new record is nearer to the wanted end than one of those that are kept. */
  private displaces(kept: Kept): bool {
    const start = (kept.records as Bytes).start;
    return this.keeps == AccumulatorKind.first ? isBefore(start + kept.last) : !isBefore(start);
  }

  private dropOne(kept: Kept): void {
    const records = kept.records as Bytes;
    kept.count--;
    if (this.keeps == AccumulatorKind.first || kept.count == 0) records.length = kept.last;
    else {
      const length = load<usize>(records.start);
      records.length -= length;
      memory.copy(records.start, records.start + length, records.length);
    }
    kept.last = 0;
    for (let i: u32 = 1; i < kept.count; i++) kept.last += load<usize>(records.start + kept.last);
  }
}

export function freeKept(kept: Kept): void {
  const records = kept.records;
  if (records) records.free();
}

function itemsOf(stored: usize): usize {
  return stored + HEAD_BYTES + load<usize>(stored, 4);
}

/** Returns whether the new record's key is below that of a stored one. */
function isBefore(stored: usize): bool {
  const own = record.start;
  return compareBytes(own + HEAD_BYTES, load<usize>(own, 4), stored + HEAD_BYTES, load<usize>(stored, 4)) < 0;
}

function insertRecord(kept: Kept): void {
  const records = kept.records as Bytes;
  if (kept.count++ == 0 || !isBefore(records.start + kept.last)) {
    kept.last = records.length;
    records.append(record.start, record.length);
    return;
  }
  const end = records.extend(record.length);
  let at = records.start;
  while (!isBefore(at)) at += load<usize>(at);
  memory.copy(at + record.length, at, end - at);
  memory.copy(at, record.start, record.length);
  kept.last += record.length;
}
