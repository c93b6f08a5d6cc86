// The variables of the `$let`s and loops that are being evaluated, as a stack. A variable is named by how far it is from
// the top, so an expression means the same wherever it is written out.
import { Bytes } from "../base/bytes";
import { SCALAR_BYTES, Scalar } from "../bson/scalar";
import { testWork } from "../scan/work";

/** The engine cannot pause in a document, so loops that do more work than this on one are the host's. */
const MOST_WORK = 20_000;

const stack = new Bytes();
let workBefore = 0;

/** Their values are to be set with `variableAt`. */
export function pushVariables(count: i32): void {
  if (stack.length == 0) workBefore = testWork;
  stack.extend((count as usize) * SCALAR_BYTES);
}

export function popVariables(count: i32): void {
  stack.length -= (count as usize) * SCALAR_BYTES;
}

/** The one that was pushed last is at zero. The result is good until more are pushed. */
export function variableAt(distance: u32): Scalar {
  return changetype<Scalar>(stack.end - ((distance + 1) as usize) * SCALAR_BYTES);
}

export function hasLoopedTooLong(): bool {
  return testWork - workBefore > MOST_WORK;
}
