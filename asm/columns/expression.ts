// An aggregation expression, evaluated for many rows of a block at once. Each operator is one loop over its operands'
// results, and means what expression/operators.ts says.
import { Bytes } from "../base/bytes";
import { List, Program } from "../base/program";
import { Kind, SCALAR_BYTES, Scalar, scalarAt } from "../bson/scalar";
import { Operand } from "../expression/operand";
import { apply, calculate, compare, datePart, toDate } from "../expression/operators";
import { chargeTest, ROWS_PER_WORK } from "../scan/work";
import { OperandKind } from "../shared";
import { Column } from "./column";
import { Selection } from "./selection";
import { Source, Sources } from "./source";
import { BLOCK_ROWS } from "./vector";

/** A register holds a Scalar for each selected row. They are shared, since no result outlasts a call of the engine. */
const REGISTER_BYTES = (BLOCK_ROWS as usize) * SCALAR_BYTES;
export const MOST_REGISTERS = 64;
const registers = new Bytes();

export function reserveRegisters(count: i32): void {
  registers.reserve((count as usize) * REGISTER_BYTES);
}

export function registerAt(index: i32): usize {
  return registers.start + (index as usize) * REGISTER_BYTES;
}

@unmanaged
export class VectorOperand {
  operand: Operand;
  /** Set if it is nothing but a path. */
  source: Source | null;
  /** How many registers it needs, with that of its result. Too many stands for what only a document can give. */
  registers: i32;
  private operands: List<VectorOperand>;

  static of(program: Program, operand: Operand, sources: Sources, isGrouped: bool): VectorOperand {
    const node = changetype<VectorOperand>(program.allocate(offsetof<VectorOperand>()));
    node.operand = operand;
    node.registers = operand.operator == OperandKind.root ? MOST_REGISTERS + 1 : 1;
    const path = operand.path;
    if (path) node.source = sources.add(path, path.below.length, isGrouped);
    if (operand.operator <= OperandKind.root) return node;
    node.operands = List.of<VectorOperand>(program, operand.operands.length);
    for (let i = 0; i < node.operands.length; i++) {
      const child = VectorOperand.of(program, operand.operands.at(i), sources, isGrouped);
      node.operands.set(i, child);
      node.registers = max(node.registers, child.registers + node.depthOf(i));
    }
    return node;
  }

  /** Returns whether some part of the operand can be evaluated only for one row at a time. */
  static hasRowWisePart(operand: Operand): bool {
    if (operand.operator <= OperandKind.root) return false;
    for (let i = 0; i < operand.operands.length; i++)
      if (VectorOperand.hasRowWisePart(operand.operands.at(i))) return true;
    return operand.isRowWise;
  }

  @inline
  get isConstant(): bool {
    return this.operand.operator == OperandKind.constant;
  }

  /** Puts the value of each selected row into the register. Those after it are overwritten too. */
  evaluate(rows: Selection, register: i32): void {
    const source = this.source;
    const out = registerAt(register);
    const operator = this.operand.operator;
    chargeTest(rows.count / ROWS_PER_WORK);
    if (source && source.column) gather(out, source, rows);
    else if (operator == OperandKind.cond) this.choose(rows, register);
    else if (operator > OperandKind.cond) this.fold(rows, register);
    else {
      for (let i = 0; i < rows.count; i++) {
        if (this.isConstant) scalarAt(out, i).copy(this.operand.value);
        else scalarAt(out, i).kind = Kind.Unsure;
      }
    }
  }

  /** Returns how far above its own register that of an operand is. A chain of `$switch` grows in the last branch. */
  private depthOf(index: i32): i32 {
    return this.operand.operator == OperandKind.cond ? 2 - index : min(index, 1);
  }

  private choose(rows: Selection, register: i32): void {
    for (let i = 2; i >= 0; i--) this.operands.at(i).evaluate(rows, register + this.depthOf(i));
    const out = registerAt(register);
    const chosen = registerAt(register + 1);
    const conditions = registerAt(register + 2);
    for (let i = 0, count = rows.count; i < count; i++) {
      const truth = scalarAt(conditions, i).truth;
      if (truth < 0) scalarAt(out, i).kind = Kind.Unsure;
      else scalarAt(out, i).copy(scalarAt(select<usize>(chosen, out, truth), i));
    }
  }

  private fold(rows: Selection, register: i32): void {
    const out = registerAt(register);
    this.operands.at(0).evaluate(rows, register);
    if (this.operands.length == 1) this.applyToAll(out, rows.count, out, SCALAR_BYTES);
    for (let i = 1; i < this.operands.length; i++) {
      const right = this.operands.at(i);
      if (right.isConstant) this.applyToAll(out, rows.count, changetype<usize>(right.operand.value), 0);
      else {
        right.evaluate(rows, register + 1);
        this.applyToAll(out, rows.count, registerAt(register + 1), SCALAR_BYTES);
      }
    }
  }

  /** The commonest operators have loops of their own, into which they are inlined. */
  private applyToAll(out: usize, count: i32, rights: usize, stride: usize): void {
    const operator = this.operand.operator;
    const variant = this.operand.variant;
    const end = out + (count as usize) * SCALAR_BYTES;
    let right = rights;
    if (operator <= OperandKind.divide) {
      for (let at = out; at < end; at += SCALAR_BYTES, right += stride)
        calculate(operator, scalarIn(at), scalarIn(at), scalarIn(right));
    } else if (operator == OperandKind.compare) {
      for (let at = out; at < end; at += SCALAR_BYTES, right += stride)
        compare(variant, scalarIn(at), scalarIn(at), scalarIn(right));
    } else if (operator == OperandKind.toDate) {
      for (let at = out; at < end; at += SCALAR_BYTES) toDate(scalarIn(at), scalarIn(at));
    } else if (operator == OperandKind.datePart) {
      for (let at = out; at < end; at += SCALAR_BYTES) datePart(variant, scalarIn(at), scalarIn(at));
    } else {
      for (let at = out; at < end; at += SCALAR_BYTES, right += stride)
        apply(operator, variant, scalarIn(at), scalarIn(at), scalarIn(right));
    }
  }
}

function scalarIn(address: usize): Scalar {
  return changetype<Scalar>(address);
}

function gather(out: usize, source: Source, rows: Selection): void {
  const vector = source.vector;
  const column = source.column as Column;
  const count = rows.count;
  if (vector.highestCode >= (Kind.Boxed as u32) || vector.numbers == 0) {
    for (let i = 0; i < count; i++) column.read(scalarAt(out, i), vector, rows.at(i));
    return;
  }
  const codes = vector.codes;
  const numbers = vector.numbers;
  for (let i = 0; i < count; i++) {
    const row = rows.at(i) as usize;
    scalarAt(out, i).set(min(load<u8>(codes + row) as Kind, Kind.Unsure), load<f64>(numbers + row * 8));
  }
}
