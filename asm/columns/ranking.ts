// Rules rows of a block out of a top-k by the first field of its sort, so that only the few others are read.
import { Program } from "../base/program";
import { DATE_KINDS, isNumber, Kind, NUMBER_KINDS, Scalar, scalarAt } from "../bson/scalar";
import { Top } from "../scan/top";
import { registerAt, VectorOperand } from "./expression";
import { divert, Route, routeAt } from "./routes";
import { Selection } from "./selection";
import { Sources } from "./source";
import { BLOCK_ROWS } from "./vector";

const LEADS = memory.data(BLOCK_ROWS * 8, 8);

@unmanaged
export class TopKernel {
  registers: i32;
  private top: Top;
  private first: VectorOperand;

  static of(program: Program, top: Top, sources: Sources): TopKernel {
    const kernel = changetype<TopKernel>(program.allocate(offsetof<TopKernel>()));
    kernel.top = top;
    kernel.first = VectorOperand.of(program, top.firstField.operand, sources, false);
    kernel.registers = kernel.first.registers;
    return kernel;
  }

  /**
   * Leaves to the kernel only the rows that cannot be among the top. With `mayLookAhead` it also counts on the block's own
   * best rows, and returns true if it did so. All of those must then be offered before the scan pauses.
   */
  prepare(rows: Selection, mayLookAhead: bool): bool {
    if (this.rulesOutVector()) return false;
    const top = this.top;
    const values = registerAt(0);
    this.first.evaluate(rows, 0);
    const areDates = top.isAtLimit ? top.worstIsDate : scalarAt(values, 0).kind == Kind.Date;
    let bound = top.isAtLimit ? top.worstLead : Infinity;
    const rivals = mayLookAhead ? this.listRivals(values, rows.count, areDates, bound) : 0;
    const looksAhead = rivals > 2 * top.limit;
    if (looksAhead) bound = nthLowest(rivals, top.limit - 1);
    for (let i = 0; i < rows.count; i++)
      if (!(this.leadOf(scalarAt(values, i), areDates) > bound)) divert(i, Route.row);
    return looksAhead;
  }

  /** Returns true if the block's lowest and highest values say that no row of it is wanted. */
  private rulesOutVector(): bool {
    const top = this.top;
    const source = this.first.source;
    if (!source || !top.isAtLimit) return false;
    const vector = source.vector;
    const best = top.firstField.descending ? -vector.highest : vector.lowest;
    return (vector.kinds & ~(top.worstIsDate ? DATE_KINDS : NUMBER_KINDS)) == 0 && best > top.worstLead;
  }

  /** Returns a double that rises in sort order. It is NaN for a value that cannot be placed among the dates or numbers. */
  @inline
  private leadOf(value: Scalar, areDates: bool): f64 {
    const isAlike = areDates ? value.kind == Kind.Date : isNumber(value.kind);
    const lead = isAlike ? value.number : value.isNullish ? -Infinity : NaN;
    return this.top.firstField.descending ? -lead : lead;
  }

  /** Lists the leads of the rows that are sure to match, and that beat the bound. Returns their count. */
  private listRivals(values: usize, count: i32, areDates: bool, bound: f64): i32 {
    let rivals = 0;
    for (let i = 0; i < count; i++) {
      const lead = this.leadOf(scalarAt(values, i), areDates);
      store<f64>(LEADS + (rivals as usize) * 8, lead);
      rivals += ((lead < bound) as i32) & ((routeAt(i) == Route.kernel) as i32);
    }
    return rivals;
  }
}

function leadAt(index: i32): f64 {
  return load<f64>(LEADS + (index as usize) * 8);
}

/** Hoare's selection. It reorders the leads. */
function nthLowest(count: i32, rank: i32): f64 {
  for (let low = 0, high = count - 1; low < high; ) {
    const pivot = leadAt((low + high) >> 1);
    let left = low;
    let right = high;
    while (left <= right) {
      while (leadAt(left) < pivot) left++;
      while (leadAt(right) > pivot) right--;
      if (left > right) break;
      const moved = leadAt(left);
      store<f64>(LEADS + (left++ as usize) * 8, leadAt(right));
      store<f64>(LEADS + (right-- as usize) * 8, moved);
    }
    if (rank <= right) high = right;
    else if (rank >= left) low = left;
    else break;
  }
  return leadAt(rank);
}
