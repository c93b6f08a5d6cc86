// Groups many rows of a block at once: first the keys become group numbers, and then each accumulator runs one loop.
import { List, Program } from "../base/program";
import { isNumber, isNumberOrDate, Kind, SCALAR_BYTES, Scalar, scalarAt, UNSURE_KINDS } from "../bson/scalar";
import { Accumulator, STATE_BYTES } from "../groups/accumulator";
import { Groups } from "../groups/groups";
import { MemberList, Members } from "../groups/members";
import { Deviation, keepExtreme, Sum } from "../groups/totals";
import { ValueIds } from "../groups/value-ids";
import { AccumulatorKind } from "../shared";
import { Column } from "./column";
import { registerAt, VectorOperand } from "./expression";
import { divert, divertAll, divertKinds, Route } from "./routes";
import { Selection } from "./selection";
import { Source, Sources } from "./source";
import { BLOCK_ROWS } from "./vector";

/** By position in the selection, as u32: the row's group, and the id of one of its values. */
const GROUPS = memory.data(BLOCK_ROWS * 4, 16);
const IDS = memory.data(BLOCK_ROWS * 4, 16);
/** An accumulator of numbers leaves these to the code for one row, since an extreme may keep them. */
const OTHER_KINDS: u32 = (1 << Kind.False) | (1 << Kind.True) | (1 << Kind.Unsure) | (1 << Kind.Boxed);
const scalar = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

function numberAt(list: usize, position: i32): u32 {
  return load<u32>(list + (position as usize) * 4);
}

@unmanaged
export class GroupKernel {
  registers: i32;
  private groups: Groups;
  /** The keys, and then the accumulators' operands. Each has the register of its own index. */
  private operands: List<VectorOperand>;
  /** Whether some accumulator keeps values, which it does one row at a time. */
  private collects: bool;

  static of(program: Program, groups: Groups, sources: Sources): GroupKernel {
    const kernel = changetype<GroupKernel>(program.allocate(offsetof<GroupKernel>()));
    const keyCount = groups.keys.length;
    kernel.groups = groups;
    kernel.operands = List.of<VectorOperand>(program, keyCount + groups.accumulators.length);
    for (let i = 0; i < keyCount; i++)
      kernel.setOperand(i, VectorOperand.of(program, groups.keys.at(i).operand, sources, true));
    for (let i = 0; i < groups.accumulators.length; i++) {
      const accumulator = groups.accumulators.at(i);
      const collector = accumulator.collector;
      kernel.setOperand(
        keyCount + i,
        VectorOperand.of(program, accumulator.operand, sources, accumulator.members != null),
      );
      if (!collector || accumulator.isExtreme) continue;
      kernel.collects = true;
      for (let at = 0; at < collector.sort.length; at++) {
        const sort = VectorOperand.of(program, collector.sort.at(at).operand, sources, false);
        kernel.registers = max(kernel.registers, sort.registers);
      }
    }
    return kernel;
  }

  /** Evaluates the operands, and diverts the rows that the loops cannot take. */
  prepare(rows: Selection): void {
    const groups = this.groups;
    const keyCount = groups.keys.length;
    if (this.collects) {
      divertAll(rows.count, Route.row);
      return;
    }
    for (let i = 0; i < keyCount; i++) prepareIds(this.operands.at(i), rows, i);
    for (let i = keyCount; i < this.operands.length; i++) {
      const accumulator = groups.accumulators.at(i - keyCount);
      if (accumulator.members) prepareIds(this.operands.at(i), rows, i);
      else if (accumulator.operator != AccumulatorKind.count) evaluate(this.operands.at(i), rows, i, OTHER_KINDS);
    }
  }

  /** Counts in the rows at those positions of the selection. */
  add(rows: Selection, from: i32, to: i32): void {
    const groups = this.groups;
    const keyCount = groups.keys.length;
    for (let i = 0; i < keyCount; i++) {
      const key = groups.keys.at(i);
      this.identify(i == 0 ? GROUPS : IDS, i, key.ids, rows, from, to);
      for (let at = from; i > 0 && at < to; at++) {
        store<u32>(GROUPS + (at as usize) * 4, key.join(numberAt(GROUPS, at), numberAt(IDS, at)));
      }
    }
    for (let at = from; at < to; at++) {
      const group = numberAt(GROUPS, at);
      if (group == groups.count) this.open(rows, at);
      groups.countRow(group);
    }
    for (let i = 0; i < groups.accumulators.length; i++) {
      const accumulator = groups.accumulators.at(i);
      if (accumulator.members) this.addMembers(accumulator, keyCount + i, rows, from, to);
      else if (accumulator.operator != AccumulatorKind.count)
        accumulate(accumulator, registerAt(keyCount + i), from, to);
    }
  }

  private setOperand(index: i32, operand: VectorOperand): void {
    this.operands.set(index, operand);
    this.registers = max(this.registers, index + operand.registers);
  }

  /** Sets the scalar to the value of an operand. Keys and sets that are paths or constants are not evaluated ahead. */
  private read(into: Scalar, index: i32, rows: Selection, position: i32): void {
    const operand = this.operands.at(index);
    const source = operand.source;
    if (source) source.read(into, rows.at(position));
    else if (operand.isConstant) into.copy(operand.operand.value);
    else into.copy(scalarAt(registerAt(index), position));
  }

  private open(rows: Selection, position: i32): void {
    const keys = this.groups.keys;
    for (let i = 0; i < keys.length; i++) this.read(keys.at(i).operand.value, i, rows, position);
    this.groups.open();
  }

  /** Lists the ids of an operand's values. */
  private identify(out: usize, index: i32, ids: ValueIds, rows: Selection, from: i32, to: i32): void {
    const operand = this.operands.at(index);
    const values = registerAt(index);
    if (operand.source) identifyCodes(out, operand.source as Source, ids, rows, from, to);
    else if (operand.isConstant) {
      const id = ids.idOf(operand.operand.value);
      for (let at = from; at < to; at++) store<u32>(out + (at as usize) * 4, id);
    } else for (let at = from; at < to; at++) store<u32>(out + (at as usize) * 4, ids.idOf(scalarAt(values, at)));
  }

  private addMembers(accumulator: Accumulator, index: i32, rows: Selection, from: i32, to: i32): void {
    const members = accumulator.members as Members;
    const source = this.operands.at(index).source;
    const hasOnlyStrings = source != null && (source.column as Column).hasOnlyStrings;
    this.identify(IDS, index, members.ids, rows, from, to);
    for (let at = from; at < to; at++) {
      const id = numberAt(IDS, at);
      if (!members.admit(numberAt(GROUPS, at), id)) continue;
      const list = changetype<MemberList>(accumulator.stateOf(numberAt(GROUPS, at)));
      // Looking a string up in a large dictionary would be a wait for memory.
      if (hasOnlyStrings && (source as Source).vector.codeAt(rows.at(at)) >= (Kind.Boxed as u32))
        members.linkString(list, id);
      else {
        this.read(scalar, index, rows, at);
        if (scalar.kind != Kind.Missing) members.link(list, id, scalar);
      }
    }
  }
}

/** Evaluates the operand, and diverts the rows that have a value of one of the kinds. */
function evaluate(operand: VectorOperand, rows: Selection, register: i32, refusedKinds: u32): void {
  const source = operand.source;
  operand.evaluate(rows, register);
  if (!source || source.vector.kinds & refusedKinds) divertKinds(registerAt(register), rows.count, refusedKinds);
}

/** Prepares an operand whose values become ids. Those of a path are made from its codes. */
function prepareIds(operand: VectorOperand, rows: Selection, register: i32): void {
  const source = operand.source;
  if (source) {
    if ((source.vector.kinds & UNSURE_KINDS) == 0) return;
    for (let i = 0; i < rows.count; i++) if (source.vector.codeAt(rows.at(i)) == Kind.Unsure) divert(i, Route.document);
  } else if (!operand.isConstant || operand.operand.value.kind == Kind.Unsure) {
    evaluate(operand, rows, register, UNSURE_KINDS);
  }
}

/** A code other than that of a number or a date always stands for the same value, so its id is looked up only once. */
function identifyCodes(out: usize, source: Source, ids: ValueIds, rows: Selection, from: i32, to: i32): void {
  const vector = source.vector;
  if (source.hasNewCodes()) ids.forgetCodes();
  const byCode = ids.idsByCode(vector.highestCode);
  for (let at = from; at < to; at++) {
    const code = vector.codeAt(rows.at(at));
    let id = load<i32>(byCode + code * 4) - 1;
    if (id < 0) {
      source.read(scalar, rows.at(at));
      id = ids.idOf(scalar);
      if (!isNumberOrDate(scalar.kind)) store<u32>(byCode + code * 4, id + 1);
    }
    store<u32>(out + (at as usize) * 4, id);
  }
}

function accumulate(accumulator: Accumulator, values: usize, from: i32, to: i32): void {
  const operator = accumulator.operator;
  const states = accumulator.stateOf(0);
  const direction: f64 = operator == AccumulatorKind.max ? 1 : -1;
  for (let at = from; at < to; at++) {
    const kind = scalarAt(values, at).kind;
    const number = scalarAt(values, at).number;
    const state = states + numberAt(GROUPS, at) * STATE_BYTES;
    if (operator <= AccumulatorKind.average) {
      if (isNumber(kind)) changetype<Sum>(state).add(kind, number);
    } else if (operator <= AccumulatorKind.sampleDeviation) {
      if (isNumber(kind)) changetype<Deviation>(state).add(number);
    } else if (isNumberOrDate(kind)) keepExtreme(changetype<Scalar>(state), direction, kind, number);
  }
}
