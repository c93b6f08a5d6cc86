// A filter on columns, which gives each row of a block a verdict in one byte. A test of a path is run once for each entry
// of the column's dictionary, by scan/predicate.ts, and the rows look their verdicts up. Numbers and dates are compared
// sixteen at a time.
import { Bytes } from "../base/bytes";
import { List, Program } from "../base/program";
import { DATE_KINDS, Kind, NUMBER_KINDS, SCALAR_BYTES, Scalar, scalarAt } from "../bson/scalar";
import { MAYBE, NO, Test, YES } from "../scan/predicate";
import { chargeTest, testWork, WORK_OF_A_SLICE } from "../scan/work";
import { TestKind } from "../shared";
import { Column } from "./column";
import { registerAt, VectorOperand } from "./expression";
import { Selection } from "./selection";
import { Source, Sources } from "./source";
import { Vector } from "./vector";

/** In place of a verdict, this says that the row's number decides. */
const BY_NUMBER: u8 = 3;
/** This stands for the verdict of a code that no selected row has had yet. */
const UNTESTED: u8 = 4;
/** Verdicts are kept for this many codes, which bounds what an idle scan holds. Later ones seldom repeat. */
const KEPT_CODES: u32 = 1 << 16;
/** A test that has no interval remembers its verdicts on recent numbers: in each slot an f64, its kind, and the verdict. */
const RECENT_BITS: u64 = 9;
const RECENT_SLOT_BYTES: usize = 16;
const ROOM = memory.data(32, 8);
const scalar = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

@unmanaged
export class VectorTest {
  /** How many registers it needs, with that of its result. */
  registers: i32;
  private test: Test;
  private children: List<VectorTest>;
  private expression: VectorOperand | null;
  private source: Source;
  /** A verdict for each code that is kept. */
  private byCode: Bytes;
  /** The codes below this one have all been tested. */
  private testedCodes: u32;
  private recent: Bytes;

  /** Unless its rows are pinned afterwards, an expression that no loop can settle gets no columns. */
  static of(program: Program, test: Test, sources: Sources, arePinned: bool): VectorTest {
    const node = changetype<VectorTest>(program.allocate(offsetof<VectorTest>()));
    node.test = test;
    node.registers = 1;
    node.children = List.of<VectorTest>(program, test.kind < TestKind.exists ? test.children.length : 0);
    for (let i = 0; i < node.children.length; i++) {
      node.children.set(i, VectorTest.of(program, test.children.at(i), sources, arePinned));
      node.registers = max(node.registers, node.children.at(i).registers + 2 * min(i, 1));
    }
    if (test.kind == TestKind.expression && (arePinned || !VectorOperand.hasRowWisePart(test.expression))) {
      node.expression = VectorOperand.of(program, test.expression, sources, false);
      node.registers += (node.expression as VectorOperand).registers;
    } else if (test.kind >= TestKind.exists) {
      // For a path such as `point.0`, the column holds the array.
      node.source = sources.add(test.path, test.path.depthBeforeIndex(), false);
      node.byCode = program.newBuffer();
      node.recent = program.newBuffer();
    }
    return node;
  }

  /** Forgets its verdicts, since the test has new parameters. */
  reset(): void {
    for (let i = 0; i < this.children.length; i++) this.children.at(i).reset();
    if (this.test.kind < TestKind.exists) return;
    this.forgetCodes();
    this.recent.clear();
  }

  /**
   * Puts a verdict for each row below `end`, a multiple of sixteen, into the register. Only those of the selected rows
   * count.
   */
  evaluate(rows: Selection, end: usize, register: i32): void {
    const kind = this.test.kind;
    const out = registerAt(register);
    if (kind >= TestKind.exists && this.source.column) this.testPath(rows, out, end);
    else if (this.expression) this.testExpression(rows, register);
    else if (kind == TestKind.and || kind == TestKind.or) this.combine(rows, end, register);
    else if (kind != TestKind.not) memory.fill(out, MAYBE as u8, end);
    else {
      this.children.at(0).evaluate(rows, end, register);
      for (let at = out; at < out + end; at += 16) v128.store(at, i8x16.sub(i8x16.splat(YES as i8), v128.load(at)));
    }
  }

  /** A child that works row by row gets only the rows that the earlier ones have left open. */
  private combine(rows: Selection, end: usize, register: i32): void {
    const decisive = this.test.kind == TestKind.and ? NO : YES;
    const out = registerAt(register);
    const open = changetype<Selection>(registerAt(register + 1));
    const others = registerAt(register + 2);
    if (this.children.length == 0) memory.fill(out, (YES - decisive) as u8, end);
    else this.children.at(0).evaluate(rows, end, register);
    for (let i = 1; i < this.children.length; i++) {
      const child = this.children.at(i);
      const narrows = child.worksRowByRow;
      if (narrows) open.selectUnlike(rows, out, decisive as u8);
      child.evaluate(narrows ? open : rows, end, register + 2);
      for (let at: usize = 0; at < end; at += 16) {
        const own = v128.load(out + at);
        // A row that was not selected has no proper verdict.
        const other = i8x16.min_u(v128.load(others + at), i8x16.splat(YES as i8));
        v128.store(out + at, decisive == NO ? i8x16.min_u(own, other) : i8x16.max_u(own, other));
      }
    }
  }

  private get worksRowByRow(): bool {
    if (this.expression) return true;
    for (let i = 0; i < this.children.length; i++) if (this.children.at(i).worksRowByRow) return true;
    if (this.test.kind < TestKind.exists || !this.source.column) return false;
    return this.source.vector.isWide || (this.source.vector.numbers != 0 && this.intervalKinds == 0);
  }

  private testExpression(rows: Selection, register: i32): void {
    const out = registerAt(register);
    const values = registerAt(register + 1);
    (this.expression as VectorOperand).evaluate(rows, register + 1);
    for (let i = 0; i < rows.count; i++) {
      const truth = scalarAt(values, i).truth;
      store<u8>(out + (rows.at(i) as usize), (truth < 0 ? MAYBE : truth * YES) as u8);
    }
  }

  private testPath(rows: Selection, out: usize, end: usize): void {
    const test = this.test;
    const vector = this.source.vector;
    if (this.source.hasNewCodes()) this.forgetCodes();
    this.addCodes(min(vector.highestCode, KEPT_CODES - 1));
    const comparesNumbers = this.settleNumbers(vector);
    const hasFewRows = this.testedCodes + (rows.count as u32) <= vector.highestCode;
    if (vector.isWide || hasFewRows) this.testEntries(rows, out, vector);
    else {
      for (; this.testedCodes <= vector.highestCode; this.testedCodes++) this.verdictOf(this.testedCodes);
      lookUp(out, end, vector.codes, this.byCode.start, vector.highestCode);
    }
    if (comparesNumbers && this.intervalKinds != 0) testInterval(out, end, vector.numbers, test.low, test.high);
    else if (comparesNumbers) this.testNumbers(rows, out, vector);
    // The host has put off some values, whose doubtful verdicts should not last.
    if (test.kind == TestKind.host && testWork == WORK_OF_A_SLICE) this.reset();
  }

  private forgetCodes(): void {
    this.byCode.clear();
    this.testedCodes = 0;
  }

  private addCodes(highestCode: u32): void {
    const count = (highestCode + 1 - (this.byCode.length as u32)) as i32;
    if (count > 0) memory.fill(this.byCode.extend(count), UNTESTED, count);
  }

  @inline
  private verdictOf(code: u32): u8 {
    const verdict = code < KEPT_CODES ? load<u8>(this.byCode.start + code) : UNTESTED;
    return verdict == UNTESTED ? this.testCode(code) : verdict;
  }

  private testCode(code: u32): u8 {
    changetype<Column>(this.source.column).decode(scalar, code);
    const verdict = (scalar.kind == Kind.Unsure ? MAYBE : this.testScalar()) as u8;
    if (code < KEPT_CODES) store<u8>(this.byCode.start + code, verdict);
    chargeTest(1);
    return verdict;
  }

  private testScalar(): i32 {
    return this.test.testBelow(scalar.toField(ROOM), this.source.depth);
  }

  /** The kinds of number or date that the test compares with its interval, if the column holds the end of its path. */
  private get intervalKinds(): u32 {
    return this.source.depth == this.test.path.below.length ? this.test.intervalKinds : 0;
  }

  private testEntries(rows: Selection, out: usize, vector: Vector): void {
    for (let i = 0, count = rows.count; i < count; i++) {
      const row = rows.at(i);
      store<u8>(out + (row as usize), this.verdictOf(vector.codeAt(row)));
    }
  }

  /** Sets the verdicts of the codes of numbers and dates for this vector. Returns whether any depends on the number. */
  private settleNumbers(vector: Vector): bool {
    const test = this.test;
    const hasInterval = this.intervalKinds != 0;
    const isOutside = hasInterval && (vector.highest < test.low || vector.lowest > test.high);
    const isInside = hasInterval && vector.lowest >= test.low && vector.highest <= test.high;
    const compared = hasInterval ? this.intervalKinds : NUMBER_KINDS | DATE_KINDS;
    for (let kind = Kind.Int32; kind <= Kind.Date; kind++) {
      const verdict = isOutside || ((compared >> kind) & 1) == 0 ? NO : isInside ? YES : BY_NUMBER;
      store<u8>(this.byCode.start + (kind as usize), verdict as u8);
    }
    return !isOutside && !isInside && (vector.kinds & compared) != 0;
  }

  private testNumbers(rows: Selection, out: usize, vector: Vector): void {
    this.recent.padTo(RECENT_SLOT_BYTES << (RECENT_BITS as usize));
    const slots = this.recent.start;
    for (let i = 0, count = rows.count; i < count; i++) {
      const row = rows.at(i);
      if (load<u8>(out + (row as usize)) != BY_NUMBER) continue;
      const kind = vector.codeAt(row);
      const bits = reinterpret<u64>(vector.numberAt(row));
      const hash = (bits ^ (bits >> 32)) * 0x9e3779b97f4a7c15;
      const slot = slots + ((hash >> (64 - RECENT_BITS)) as usize) * RECENT_SLOT_BYTES;
      if (load<u64>(slot) != bits || load<u32>(slot, 8) != kind) {
        scalar.set(kind as Kind, vector.numberAt(row));
        store<u64>(slot, bits);
        store<u32>(slot, kind, 8);
        store<i32>(slot, this.testScalar(), 12);
        chargeTest(1);
      }
      store<u8>(out + (row as usize), load<u8>(slot, 12));
    }
  }
}

/** A swizzle looks sixteen codes up in sixteen verdicts at once, and gives zero for a code outside them. */
function lookUp(out: usize, end: usize, codes: usize, verdicts: usize, highestCode: u32): void {
  const first = v128.load(verdicts);
  for (let at: usize = 0; at < end; at += 16) v128.store(out + at, i8x16.swizzle(first, v128.load(codes + at)));
  for (let lowest: u32 = 16; lowest <= highestCode; lowest += 16) {
    const table = v128.load(verdicts + lowest);
    const base = i8x16.splat(lowest as i8);
    if (!v128.any_true(table)) continue;
    for (let at: usize = 0; at < end; at += 16) {
      const found = i8x16.swizzle(table, i8x16.sub(v128.load(codes + at), base));
      v128.store(out + at, v128.or(v128.load(out + at), found));
    }
  }
}

/** Returns a lane of ones for each of four numbers that is within the closed interval. */
function areWithin(numbers: usize, low: v128, high: v128): v128 {
  const first = v128.load(numbers);
  const second = v128.load(numbers, 16);
  return i32x4.shuffle(
    v128.and(f64x2.ge(first, low), f64x2.le(first, high)),
    v128.and(f64x2.ge(second, low), f64x2.le(second, high)),
    0,
    2,
    4,
    6,
  );
}

function testInterval(out: usize, end: usize, numbers: usize, lowest: f64, highest: f64): void {
  const low = f64x2.splat(lowest);
  const high = f64x2.splat(highest);
  for (let at: usize = 0; at < end; at += 16) {
    const from = numbers + at * 8;
    const within = i8x16.narrow_i16x8_s(
      i16x8.narrow_i32x4_s(areWithin(from, low, high), areWithin(from + 32, low, high)),
      i16x8.narrow_i32x4_s(areWithin(from + 64, low, high), areWithin(from + 96, low, high)),
    );
    const verdicts = v128.load(out + at);
    const isOpen = i8x16.eq(verdicts, i8x16.splat(BY_NUMBER));
    v128.store(out + at, v128.bitselect(v128.and(within, i8x16.splat(YES as i8)), verdicts, isOpen));
  }
}
