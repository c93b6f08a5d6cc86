// One accumulated field of all the groups, on the values for which the engine's answer is certainly MongoDB's.
import { Bytes } from "../base/bytes";
import { allocateZeroed, release } from "../base/memory";
import { lengthOf, Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { isNumber, isNumberOrDate, Kind, SCALAR_BYTES, Scalar } from "../bson/scalar";
import { ARRAY, DECIMAL, Field, fieldType, fieldValue, NULL } from "../bson/walk";
import { appendValue, beginElement } from "../bson/write";
import { Operand } from "../expression/operand";
import { rankOf } from "../keys/key";
import { Share } from "../scan/gatherers";
import { AccumulatorKind } from "../shared";
import { Collector, freeKept, Kept } from "./collector";
import { DecimalSum, isSmallDecimal } from "./decimal-sum";
import { MemberList, Members } from "./members";
import { appendDouble, appendInteger, Deviation, keepExtreme, Sum } from "./totals";

/** Every state fits in this. That of an extreme is a Scalar for numbers and dates, and a Kept for other values. */
export const STATE_BYTES: u32 = 32;
/** A group with longer lists than this is handed to the host, which knows the limits of a value. */
const MOST_LIST_BYTES: usize = 8 << 20;
const DECIMAL_SUM_BYTES: usize = 48;
const ROOM = memory.data(32, 8);
const counted = changetype<Sum>(memory.data(STATE_BYTES as i32, 8));

@unmanaged
export class Accumulator {
  operator: AccumulatorKind;
  /** A count has a constant, which each row adds. */
  operand: Operand;
  collector: Collector | null;
  members: Members | null;
  /** Whether some group's list has grown too long. */
  isOverfull: bool;
  /** Whether some sum has decimals, which only the host can finish. */
  hasDecimals: bool;
  private name: usize;
  /** By group. A count has none. */
  private states: Bytes;
  private share: Share;

  static read(program: Program, finder: FieldFinder, share: Share): Accumulator {
    const accumulator = changetype<Accumulator>(program.allocate(offsetof<Accumulator>()));
    const operator = program.integer() as AccumulatorKind;
    accumulator.operator = operator;
    accumulator.name = program.text();
    accumulator.operand = Operand.read(program, finder);
    accumulator.states = program.newBuffer();
    accumulator.share = share;
    if (operator >= AccumulatorKind.min)
      accumulator.collector = Collector.read(program, finder, operator, accumulator.operand);
    if (operator == AccumulatorKind.set || operator == AccumulatorKind.setSize)
      accumulator.members = new Members(share);
    return accumulator;
  }

  /** Whether it is `$min` or `$max`, and not one of their forms that keep several values. */
  @inline
  get isExtreme(): bool {
    return this.operator <= AccumulatorKind.max && this.collector != null && (this.collector as Collector).isSingle;
  }

  @inline
  stateOf(group: u32): usize {
    return this.states.start + group * STATE_BYTES;
  }

  /** Makes sure that this many groups have a state. */
  reserve(groups: u32): void {
    if (this.operator != AccumulatorKind.count) this.states.padTo(groups * STATE_BYTES);
  }

  /** Takes its operand from the located document. Returns false if only the host can deal with it. */
  @inline
  prepare(): bool {
    if (this.operator == AccumulatorKind.count) return true;
    const value = this.operand.evaluate();
    const collector = this.collector;
    if (!collector || this.isExtreme) {
      if (value.kind < Kind.Unsure) return true;
      if (value.isBoxedNumber && !this.members) return this.takesDecimal(value.boxed);
    }
    return value.kind != Kind.Unsure && (!collector || collector.prepareSort());
  }

  /** Counts in the operand that was prepared. */
  @inline
  apply(group: u32): void {
    const operator = this.operator;
    const value = this.operand.value;
    if (operator == AccumulatorKind.count) return;
    if (operator > AccumulatorKind.average) this.applyOther(group, value);
    else if (isNumber(value.kind)) changetype<Sum>(this.stateOf(group)).add(value.kind, value.number);
    else if (value.isBoxedNumber) this.addDecimal(changetype<Sum>(this.stateOf(group)), fieldValue(value.boxed));
  }

  /** Writes the group's field: its result or, in a partial group, the state that the host merges. */
  appendField(out: Bytes, group: u32, rows: f64, isPartial: bool): void {
    const offset = out.length;
    beginElement(out, ARRAY, this.name, lengthOf(this.name));
    const type = isPartial ? this.appendState(out, group, rows) : this.appendResult(out, group, rows);
    store<u8>(out.start + offset, type as u8);
  }

  /** Returns whether the group has more to put out, after a partial group was made of it. */
  hasRest(group: u32): bool {
    return this.members != null && changetype<MemberList>(this.stateOf(group)).count > 0;
  }

  /** Empties a state that has been put out, but for what is left of a set. */
  forget(group: u32): void {
    if (this.operator == AccumulatorKind.count || this.members) return;
    this.freeState(group);
    memory.fill(this.stateOf(group), 0, STATE_BYTES);
  }

  clear(): void {
    const members = this.members;
    const count = this.collector || this.hasDecimals ? (this.states.length as u32) / STATE_BYTES : 0;
    for (let group: u32 = 0; group < count; group++) this.freeState(group);
    if (members) members.clear();
    this.states.clear();
    this.isOverfull = false;
    this.hasDecimals = false;
  }

  free(): void {
    const members = this.members;
    this.clear();
    if (members) members.free();
  }

  private freeState(group: u32): void {
    if (this.collector) freeKept(this.keptOf(group));
    else if (this.hasDecimals) release(changetype<Sum>(this.stateOf(group)).decimals);
  }

  private takesDecimal(field: Field): bool {
    return this.operator <= AccumulatorKind.average && fieldType(field) == DECIMAL && isSmallDecimal(fieldValue(field));
  }

  private addDecimal(sum: Sum, decimal: usize): void {
    if (!sum.decimals) {
      sum.decimals = changetype<DecimalSum>(allocateZeroed(offsetof<DecimalSum>()));
      this.share.add(DECIMAL_SUM_BYTES);
      this.hasDecimals = true;
    }
    (sum.decimals as DecimalSum).add(decimal);
    sum.count += 1;
  }

  private keptOf(group: u32): Kept {
    return changetype<Kept>(this.stateOf(group) + SCALAR_BYTES);
  }

  private applyOther(group: u32, value: Scalar): void {
    const state = this.stateOf(group);
    const members = this.members;
    const collector = this.collector;
    if (members) {
      const id = members.ids.idOf(value);
      if (value.kind != Kind.Missing && members.admit(group, id))
        members.link(changetype<MemberList>(state), id, value);
    } else if (!collector) {
      if (isNumber(value.kind)) changetype<Deviation>(state).add(value.number);
    } else if (this.isExtreme && isNumberOrDate(value.kind)) {
      keepExtreme(changetype<Scalar>(state), this.operator == AccumulatorKind.max ? 1 : -1, value.kind, value.number);
    } else {
      const kept = this.keptOf(group);
      collector.apply(kept, this.share);
      if (kept.count > 0 && (kept.records as Bytes).length > MOST_LIST_BYTES) this.isOverfull = true;
    }
  }

  private sumOf(group: u32, rows: f64): Sum {
    if (this.operator != AccumulatorKind.count) return changetype<Sum>(this.stateOf(group));
    counted.high = rows * this.operand.value.number + 0;
    return counted;
  }

  /** Returns the type of what it wrote. */
  private appendState(out: Bytes, group: u32, rows: f64): u32 {
    const members = this.members;
    const collector = this.collector;
    if (this.isExtreme) return this.appendResult(out, group, rows);
    if (members) members.take(out, changetype<MemberList>(this.stateOf(group)), false);
    else if (collector) collector.appendList(out, this.keptOf(group), true);
    else if (this.operator <= AccumulatorKind.sum) this.sumOf(group, rows).appendState(out);
    else if (this.operator == AccumulatorKind.average) this.sumOf(group, rows).appendAverageState(out);
    else changetype<Deviation>(this.stateOf(group)).appendState(out);
    return ARRAY;
  }

  /** Returns the type of what it wrote. */
  private appendResult(out: Bytes, group: u32, rows: f64): u32 {
    const operator = this.operator;
    const collector = this.collector;
    if (operator <= AccumulatorKind.sum) return this.sumOf(group, rows).appendTotal(out);
    if (operator == AccumulatorKind.average) {
      const sum = this.sumOf(group, rows);
      return sum.count == 0 ? NULL : appendDouble(out, sum.average);
    }
    if (operator <= AccumulatorKind.sampleDeviation) {
      const deviation = changetype<Deviation>(this.stateOf(group));
      const degrees = deviation.count - (operator == AccumulatorKind.sampleDeviation ? 1 : 0);
      return degrees > 0 ? appendDouble(out, sqrt(deviation.squares / degrees)) : NULL;
    }
    const list = changetype<MemberList>(this.stateOf(group));
    if (operator == AccumulatorKind.setSize) return appendInteger(out, Kind.Int32, list.count);
    if (!collector) (this.members as Members).take(out, list, true);
    else if (!collector.isSingle) collector.appendList(out, this.keptOf(group), false);
    else {
      const value = this.singleValue(collector, group);
      appendValue(out, value);
      return fieldType(value);
    }
    return ARRAY;
  }

  /** An extreme may have both a number or a date, and a value of another rank. */
  private singleValue(collector: Collector, group: u32): Field {
    const kept = collector.firstValue(this.keptOf(group));
    const plain = changetype<Scalar>(this.stateOf(group)).toField(ROOM);
    if (plain == 0 || fieldType(kept) == NULL) return plain == 0 ? kept : plain;
    return rankOf(fieldType(plain)) > rankOf(fieldType(kept)) == (this.operator == AccumulatorKind.max) ? plain : kept;
  }
}
