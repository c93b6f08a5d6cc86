// A `$group` on everyday expressions. Groups are numbered in the order in which they were first seen. They are put out as
// documents: finished ones if the table saw every row, and else partial ones, which the host merges.
import { Bytes } from "../base/bytes";
import { release } from "../base/memory";
import { List, lengthOf, Program, readTexts } from "../base/program";
import { pairOf, WordMap } from "../base/word-map";
import { FieldFinder } from "../bson/fields";
import { Kind } from "../bson/scalar";
import { Field, fieldOf, fieldType, fieldValue, NULL, OBJECT, valueSize } from "../bson/walk";
import { appendField, appendItem, beginDocument, endDocument, itemAt, restoreScalar, saveScalar } from "../bson/write";
import { Operand } from "../expression/operand";
import { Share } from "../scan/gatherers";
import { AccumulatorKind, OperandKind } from "../shared";
import { Accumulator, STATE_BYTES } from "./accumulator";
import { ValueIds } from "./value-ids";

const FULL_BYTES: usize = 64 << 20;
const SMALL_BYTES: usize = 4 << 20;
/** A finished group is one document, so a table that has sets is finished only while it is smaller than this. */
const MOST_SET_BYTES: usize = 16 << 20;
const GROUP_BYTES: usize = 16;
const PAIR_BYTES: usize = 36;
/** States are made for this many groups at a time. */
const RESERVED_GROUPS: u32 = 32;
const ID_NAME = memory.data<u8>([0x5f, 0x69, 0x64]);

/** One part of the groups' key. */
@unmanaged
export class GroupKey {
  /** Numbers the pairs of an id of the keys before this one, and an id of its own. */
  private pairs: WordMap = new WordMap();

  constructor(
    public operand: Operand,
    public ids: ValueIds,
    private share: Share,
  ) {}

  /** Returns the id of the keys up to this one. */
  @inline
  join(before: u32, own: u32): u32 {
    const known = this.pairs.get(pairOf(before, own));
    return known >= 0 ? known : this.addPair(pairOf(before, own));
  }

  clear(): void {
    this.ids.clear();
    this.pairs.clear();
  }

  free(): void {
    this.ids.free();
    this.pairs.free();
    release(this);
  }

  private addPair(pair: u64): u32 {
    this.pairs.add(pair, this.pairs.count);
    this.share.add(PAIR_BYTES);
    return this.pairs.count - 1;
  }
}

@unmanaged
export class Groups {
  keys: List<GroupKey>;
  accumulators: List<Accumulator>;
  count: u32;
  /** By group: how many rows it has, as a u64. */
  rowCounts: Bytes;
  /** The operands that vary from row to row. It is null if their values are not all that a row adds, as with a sort. */
  inputs: List<Operand> | null;
  /** The names of the keys in the `_id`. Without any, the one key is the `_id`. */
  private names: List<usize>;
  /** Each group's `_id` as an item, made of the values that were seen first. */
  private ids: Bytes;
  private share: Share;
  /** The next group to put out, and the offset of its `_id`. */
  next: u32;
  private nextId: usize;

  static read(program: Program, finder: FieldFinder): Groups {
    const groups = changetype<Groups>(program.allocate(offsetof<Groups>()));
    const share = new Share(FULL_BYTES);
    const takesMissingAsNull = program.flag();
    groups.share = share;
    groups.rowCounts = program.newBuffer();
    groups.ids = program.newBuffer();
    groups.names = readTexts(program);
    groups.keys = List.of<GroupKey>(program, program.integer());
    for (let i = 0; i < groups.keys.length; i++) {
      groups.keys.set(i, new GroupKey(Operand.read(program, finder), new ValueIds(share, takesMissingAsNull), share));
    }
    groups.accumulators = List.of<Accumulator>(program, program.integer());
    for (let i = 0; i < groups.accumulators.length; i++) {
      groups.accumulators.set(i, Accumulator.read(program, finder, share));
    }
    groups.inputs = groups.listInputs(program);
    return groups;
  }

  get isFull(): bool {
    if (this.share.isFull) return true;
    for (let i = 0; i < this.accumulators.length; i++) if (this.accumulators.at(i).isOverfull) return true;
    return false;
  }

  /** Whether it can put out finished groups: each must fit in a document, and have no sum of decimals. */
  get canFinish(): bool {
    for (let i = 0; i < this.accumulators.length; i++) {
      const accumulator = this.accumulators.at(i);
      if (accumulator.isOverfull || accumulator.hasDecimals) return false;
      if (accumulator.operator == AccumulatorKind.set && this.share.bytes > MOST_SET_BYTES) return false;
    }
    return true;
  }

  /**
   * Makes the table a small one if it has taken that many rows from that share of a collection, and is bound to overflow. A
   * large one would then save no merging. How often keys have repeated so far tells how many there are.
   */
  foresee(rows: f64, share: f64): void {
    if (this.share.bytes < SMALL_BYTES) return;
    const count = this.count as f64;
    const expected = min(count / share, (rows * rows) / (2 * max(rows - count, 1)));
    if (rows >= count && (expected / count) * (this.share.bytes as f64) > 1.5 * (FULL_BYTES as f64))
      this.share.mostBytes = SMALL_BYTES;
  }

  /** Whether `appendNext` has more to put out. */
  get hasNext(): bool {
    return this.next < this.count;
  }

  /** Counts the located document in or, without `counts`, only finds out whether it could. False if only the host can. */
  add(counts: bool): bool {
    const keys = this.keys;
    const accumulators = this.accumulators;
    for (let i = 0; i < accumulators.length; i++) if (!accumulators.at(i).prepare()) return false;
    for (let i = 0; i < keys.length; i++) if (keys.at(i).operand.evaluate().kind == Kind.Unsure) return false;
    if (counts) this.countIn();
    return true;
  }

  /** Keeps the values of the row that was tried last, for `addSaved`. */
  saveRow(rows: Bytes, document: usize): void {
    const inputs = this.inputs as List<Operand>;
    for (let i = 0; i < inputs.length; i++) saveScalar(rows, inputs.at(i).value, document);
  }

  /** Counts in that many saved rows of the document, which need not be evaluated again. */
  addSaved(rows: Bytes, count: i32, document: usize): void {
    const inputs = this.inputs as List<Operand>;
    for (let row = 0, at = rows.start; row < count; row++) {
      for (let i = 0; i < inputs.length; i++) at = restoreScalar(at, inputs.at(i).value, document);
      this.countIn();
    }
  }

  @inline
  private countIn(): void {
    const keys = this.keys;
    const accumulators = this.accumulators;
    let group: u32 = 0;
    for (let i = 0; i < keys.length; i++) {
      const key = keys.at(i);
      const id = key.ids.idOf(key.operand.value);
      group = i == 0 ? id : key.join(group, id);
    }
    if (group == this.count) this.open();
    this.countRow(group);
    for (let i = 0; i < accumulators.length; i++) accumulators.at(i).apply(group);
  }

  @inline
  countRow(group: u32): void {
    const at = this.rowCounts.start + group * 8;
    store<u64>(at, load<u64>(at) + 1);
  }

  /** Starts the next group, whose `_id` is made of the present values of the keys' operands. */
  open(): void {
    const length = this.ids.length;
    if (this.names.length == 0) appendItem(this.ids, this.keyField(0));
    else this.appendIdObject();
    this.share.add(GROUP_BYTES + this.ids.length - length + (this.accumulators.length as usize) * STATE_BYTES);
    if (this.count++ % RESERVED_GROUPS != 0) return;
    const reserved = this.count - 1 + RESERVED_GROUPS;
    this.rowCounts.padTo(reserved * 8);
    for (let i = 0; i < this.accumulators.length; i++) this.accumulators.at(i).reserve(reserved);
  }

  /** Returns how much the row that was tried last may add: its keys twice, and what the accumulators keep. */
  rowBytes(): usize {
    let bytes: usize = 0;
    for (let i = 0; i < this.keys.length; i++) bytes += 2 * sizeOf(this.keys.at(i).operand.field());
    for (let i = 0; i < this.accumulators.length; i++) {
      if (this.accumulators.at(i).operator >= AccumulatorKind.set)
        bytes += sizeOf(this.accumulators.at(i).operand.field());
    }
    return bytes;
  }

  /** Writes the next group as a document. After the last, the table starts afresh. */
  appendNext(out: Bytes, isPartial: bool): void {
    const group = this.next;
    const accumulators = this.accumulators;
    const id = itemAt(this.ids.start + this.nextId);
    const rows = load<i64>(this.rowCounts.start + group * 8) as f64;
    const offset = beginDocument(out);
    appendField(out, ID_NAME, 3, id);
    for (let i = 0; i < accumulators.length; i++) accumulators.at(i).appendField(out, group, rows, isPartial);
    endDocument(out, offset);
    if (isPartial && this.keepsRest(group)) return;
    this.nextId += 1 + sizeOf(id);
    if (++this.next == this.count) this.clear();
  }

  free(): void {
    for (let i = 0; i < this.keys.length; i++) this.keys.at(i).free();
    for (let i = 0; i < this.accumulators.length; i++) this.accumulators.at(i).free();
    this.share.free();
  }

  private listInputs(program: Program): List<Operand> | null {
    const keyCount = this.keys.length;
    const inputs = List.of<Operand>(program, keyCount + this.accumulators.length);
    let count = 0;
    for (let i = 0; i < inputs.length; i++) {
      if (i >= keyCount && this.accumulators.at(i - keyCount).collector) return null;
      const operand = i < keyCount ? this.keys.at(i).operand : this.accumulators.at(i - keyCount).operand;
      if (operand.operator != OperandKind.constant) inputs.set(count++, operand);
    }
    inputs.length = count;
    return inputs;
  }

  /** If a set was put out only in part, this empties all else of the group, which then comes again. */
  private keepsRest(group: u32): bool {
    let hasRest = false;
    for (let i = 0; i < this.accumulators.length; i++) hasRest = hasRest || this.accumulators.at(i).hasRest(group);
    if (!hasRest) return false;
    store<u64>(this.rowCounts.start + group * 8, 0);
    for (let i = 0; i < this.accumulators.length; i++) this.accumulators.at(i).forget(group);
    return true;
  }

  private clear(): void {
    for (let i = 0; i < this.keys.length; i++) this.keys.at(i).clear();
    for (let i = 0; i < this.accumulators.length; i++) this.accumulators.at(i).clear();
    this.rowCounts.clear();
    this.ids.clear();
    this.share.clear();
    this.count = 0;
    this.next = 0;
    this.nextId = 0;
  }

  private keyField(index: i32): Field {
    const key = this.keys.at(index);
    const field = key.operand.field();
    return field == 0 && key.ids.takesMissingAsNull ? fieldOf(NULL, 0) : field;
  }

  private appendIdObject(): void {
    this.ids.push<u8>(OBJECT as u8);
    const offset = beginDocument(this.ids);
    for (let i = 0; i < this.names.length; i++) {
      const field = this.keyField(i);
      if (field != 0) appendField(this.ids, this.names.at(i), lengthOf(this.names.at(i)), field);
    }
    endDocument(this.ids, offset);
  }
}

function sizeOf(field: Field): usize {
  return valueSize(fieldType(field), fieldValue(field));
}
