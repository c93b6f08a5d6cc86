// The accumulators that a group can run in the engine, on the values for which its answer is certainly MongoDB's.
import { Bytes } from "../base/bytes";
import { Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { DATE, DECIMAL, DOUBLE, Field, fieldType, fieldValue, INT32, INT64, MISSING, NULL } from "../bson/walk";
import { beginItem } from "../bson/write";
import { AccumulatorKind } from "../shared";
import { appendKept, Collector, Holdings, Kept } from "./collector";
import { LARGEST_EXACT, numberOf, Operand, UNSURE } from "./operand";

/** No sum of smaller doubles overflows. */
const LARGEST_ADDEND: f64 = 1e290;

@unmanaged
export class State {
  /** A sum, as two doubles that do not overlap. A minimum or maximum is in `high`. */
  high: f64;
  low: f64;
  count: f64;
  /** The widest type that was added, or the type of the value that is kept. Zero before the first. */
  type: u32;
  padding: u32;

  @inline
  add(addend: f64): void {
    const sum = this.high + addend;
    const taken = sum - this.high;
    this.low += this.high - (sum - taken) + (addend - taken);
    this.high = sum;
  }
}

@unmanaged
export class Accumulator {
  private operator: AccumulatorKind;
  private source: Operand;
  private operand: Field;
  /** Its state is a `Kept`. */
  collector: Collector | null;

  static read(program: Program, finder: FieldFinder): Accumulator {
    const accumulator = changetype<Accumulator>(program.allocate(offsetof<Accumulator>()));
    accumulator.operator = program.integer() as AccumulatorKind;
    const kind = accumulator.operator;
    if (kind >= AccumulatorKind.all) accumulator.collector = Collector.read(program, finder, kind);
    else if (accumulator.operator != AccumulatorKind.count) accumulator.source = Operand.read(program, finder);
    return accumulator;
  }

  /** Takes its operand from the located document. False if only the host can deal with it. */
  @inline
  prepare(): bool {
    if (this.operator == AccumulatorKind.count) return true;
    const collector = this.collector;
    if (collector) return collector.prepare();
    this.operand = this.source.resolve();
    const type = fieldType(this.operand);
    if (type == INT32 || type == MISSING || type == NULL) return true;
    if (type == DOUBLE) return abs(load<f64>(fieldValue(this.operand))) < LARGEST_ADDEND;
    if (type == INT64 || type == DATE) return abs(numberOf(this.operand)) <= LARGEST_EXACT;
    return this.operator == AccumulatorKind.sum && type != DECIMAL && type != UNSURE;
  }

  @inline
  apply(state: State, holdings: Holdings): void {
    const collector = this.collector;
    const type = fieldType(this.operand);
    const isNumber = type == INT32 || type == DOUBLE || type == INT64;
    if (this.operator == AccumulatorKind.count) state.count += 1;
    else if (collector) collector.apply(changetype<Kept>(state), holdings);
    else if (this.operator != AccumulatorKind.sum) {
      if (isNumber || type == DATE) this.keepExtreme(state, type);
    } else if (isNumber) {
      state.add(numberOf(this.operand));
      state.count += 1;
      if (state.type != DOUBLE && (type != INT32 || state.type == 0)) state.type = type;
    }
  }

  /** A sum is put out as its type, its two doubles and its count. The others are one value. */
  appendState(out: Bytes, state: State): void {
    if (this.operator == AccumulatorKind.count) appendNumber(out, DOUBLE, state.count);
    else if (this.collector) appendKept(out, changetype<Kept>(state));
    else if (this.operator != AccumulatorKind.sum) appendNumber(out, state.type == 0 ? NULL : state.type, state.high);
    else {
      appendNumber(out, INT32, state.type == 0 ? INT32 : state.type);
      appendNumber(out, DOUBLE, state.high);
      appendNumber(out, DOUBLE, state.low);
      appendNumber(out, DOUBLE, state.count);
    }
  }

  private keepExtreme(state: State, type: u32): void {
    const number = numberOf(this.operand);
    // Every date is above every number.
    const excess = (type == DATE) == (state.type == DATE) ? number - state.high : type == DATE ? 1 : -1;
    if (state.type != 0 && (this.operator == AccumulatorKind.max ? excess <= 0 : excess >= 0)) return;
    state.type = type;
    state.high = number;
  }
}

function appendNumber(out: Bytes, type: u32, number: f64): void {
  beginItem(out, type);
  if (type == INT32) out.push<i32>(number as i32);
  else if (type == DOUBLE) out.push<f64>(number);
  else if (type != NULL) out.push<i64>(number as i64);
}
