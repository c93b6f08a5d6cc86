// A partial `$group` on everyday expressions. The host merges what it puts out.
import { Bytes } from "../base/bytes";
import { equalBytes, hashBytes, release } from "../base/memory";
import { List, Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { fieldType, fieldValue, MISSING, UNDEFINED } from "../bson/walk";
import { appendItem, beginDocument, endDocument } from "../bson/write";
import { appendKey } from "../keys/key";
import { Accumulator, State } from "./accumulator";
import { Holdings } from "./collector";
import { addGatherer, hasItsShare, removeGatherer } from "./gatherers";
import { Operand, UNSURE } from "./operand";
import { RecentValues } from "./recent-values";

const FULL_BYTES: usize = 4 << 20;
const FIRST_SLOTS: usize = 1024;
const key = new Bytes();

/** Its accumulators' states follow, then its key, then the values of its key fields as they were first seen. */
@unmanaged
class Group {
  hash: u32;
  keyLength: usize;
  valuesLength: usize;
  size: usize;
}

@unmanaged
export class Groups {
  private keyOperands: List<Operand> = changetype<List<Operand>>(0);
  private accumulators: List<Accumulator> = changetype<List<Accumulator>>(0);
  /** The host merges those two groups, and could not put their rows back in order. */
  private takesMissingAsNull: bool = false;
  /** Where a group's key starts. */
  private keyOffset: usize = 0;
  private groups: Bytes = new Bytes();
  private count: usize = 0;
  /** By hash: one more than a group's offset, or zero. */
  private slots: Bytes = new Bytes();
  /** A short cut from the value of a single key field to its group's offset. */
  private recent: RecentValues = new RecentValues();
  private holdings: Holdings = new Holdings();

  static read(program: Program, finder: FieldFinder, keepsOrder: bool): Groups {
    const groups = new Groups();
    addGatherer();
    groups.keyOperands = Operand.readList(program, finder);
    groups.takesMissingAsNull = keepsOrder && groups.keyOperands.length == 1;
    const accumulators = List.of<Accumulator>(program, program.integer());
    for (let i = 0; i < accumulators.length; i++) accumulators.set(i, Accumulator.read(program, finder));
    groups.accumulators = accumulators;
    groups.keyOffset = offsetof<Group>() + (accumulators.length as usize) * offsetof<State>();
    groups.slots.padTo(FIRST_SLOTS * 4);
    return groups;
  }

  get isFull(): bool {
    return hasItsShare(this.groups.length + this.holdings.size, FULL_BYTES);
  }

  /** How much the row that was tried last may add: its key, the values of that, and what the collectors keep. */
  rowBytes(): usize {
    let bytes: usize = key.length * 2;
    for (let i = 0; i < this.accumulators.length; i++) {
      const collector = this.accumulators.at(i).collector;
      if (collector) bytes += collector.preparedBytes;
    }
    return bytes;
  }

  /** Puts out an array for each group, of its key values and then its states, and starts afresh. */
  drain(out: Bytes): void {
    for (let at = this.groups.start; at < this.groups.end; at += changetype<Group>(at).size) {
      const group = changetype<Group>(at);
      const offset = beginDocument(out);
      out.append(at + this.keyOffset + group.keyLength, group.valuesLength);
      for (let i = 0; i < this.accumulators.length; i++) this.accumulators.at(i).appendState(out, stateOf(group, i));
      endDocument(out, offset);
    }
    this.groups.length = 0;
    this.count = 0;
    this.recent.clear();
    this.holdings.clear();
    memory.fill(this.slots.start, 0, this.slots.length);
  }

  free(): void {
    this.groups.free();
    this.slots.free();
    this.recent.free();
    this.holdings.free();
    removeGatherer();
    release(this);
  }

  /** Counts the located document in or, without `counts`, only finds out whether it could. False if only the host can. */
  add(counts: bool): bool {
    const accumulators = this.accumulators;
    key.length = 0;
    for (let i = 0; i < accumulators.length; i++) {
      if (!accumulators.at(i).prepare()) return false;
    }
    let offset = this.keyOperands.length == 1 ? this.recent.find(this.keyOperands.at(0).resolve()) : -1;
    if (offset < 0) {
      if (!this.makeKey()) return false;
      if (!counts) return true;
      offset = (changetype<usize>(this.groupOfKey()) - this.groups.start) as i32;
      if (this.keyOperands.length == 1) this.recent.remember(offset);
    }
    const group = changetype<Group>(this.groups.start + (offset as usize));
    for (let i = 0; counts && i < accumulators.length; i++) accumulators.at(i).apply(stateOf(group, i), this.holdings);
    return true;
  }

  private makeKey(): bool {
    for (let i = 0; i < this.keyOperands.length; i++) {
      const field = this.keyOperands.at(i).resolve();
      const type = fieldType(field);
      if (type == UNSURE || type == UNDEFINED) return false;
      if (type == MISSING && !this.takesMissingAsNull) key.push<u8>(0);
      else appendKey(key, type, fieldValue(field));
    }
    return true;
  }

  private groupOfKey(): Group {
    const hash = hashBytes(key.start, key.length) as u32;
    const mask = this.slots.length - 4;
    let slot = ((hash as usize) * 4) & mask;
    for (; load<usize>(this.slots.start + slot) != 0; slot = (slot + 4) & mask) {
      const at = this.groups.start + load<usize>(this.slots.start + slot) - 1;
      const group = changetype<Group>(at);
      const isLike = group.hash == hash && group.keyLength == key.length;
      if (isLike && equalBytes(at + this.keyOffset, key.start, key.length)) return group;
    }
    return this.newGroup(hash);
  }

  private newGroup(hash: u32): Group {
    const groups = this.groups;
    const offset = groups.length;
    groups.padTo(offset + this.keyOffset);
    groups.append(key.start, key.length);
    const valuesOffset = groups.length;
    for (let i = 0; i < this.keyOperands.length; i++) appendItem(groups, this.keyOperands.at(i).resolve());
    const valuesLength = groups.length - valuesOffset;
    groups.padTo((groups.length + 7) & ~7);
    const group = changetype<Group>(groups.start + offset);
    group.hash = hash;
    group.keyLength = key.length;
    group.valuesLength = valuesLength;
    group.size = groups.length - offset;
    if (++this.count * 16 > this.slots.length) this.doubleSlots();
    else this.place(offset);
    return group;
  }

  private place(offset: usize): void {
    const mask = this.slots.length - 4;
    let slot = ((changetype<Group>(this.groups.start + offset).hash as usize) * 4) & mask;
    while (load<usize>(this.slots.start + slot) != 0) slot = (slot + 4) & mask;
    store<usize>(this.slots.start + slot, offset + 1);
  }

  private doubleSlots(): void {
    const length = this.slots.length * 2;
    this.slots.length = 0;
    this.slots.padTo(length);
    for (let at: usize = 0; at < this.groups.length; at += changetype<Group>(this.groups.start + at).size)
      this.place(at);
  }
}

function stateOf(group: Group, index: i32): State {
  return changetype<State>(changetype<usize>(group) + offsetof<Group>() + (index as usize) * offsetof<State>());
}
