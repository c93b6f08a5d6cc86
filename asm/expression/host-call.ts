// A part of an expression that only the host can compute, from values that the engine gives it. Each result is remembered,
// so inputs that repeat cost one call. A row that is evaluated twice within a slice relies on that for the same result.
import { Bytes } from "../base/bytes";
import { copyBytes } from "../base/memory";
import { Dictionary } from "../bson/dictionary";
import { UNSURE } from "../bson/scalar";
import { Field, fieldOf, valueSize } from "../bson/walk";
import { computeValue } from "../host";
import { chargeTest, chargeWalk, testWork, WORK_OF_A_SLICE, WORK_PER_HOST_CALL } from "../scan/work";
import { MAX_HOST_CALL_BYTES, Verdict } from "../shared";

/** More than this is forgotten before the next slice. Within one, no more calls are made past the larger size. */
const KEPT_BYTES: usize = 4 << 20;
const MOST_BYTES: usize = 16 << 20;
/** Calls that hardly repeat are forgotten at this size, at which the processor's cache still holds them. */
const SPARSE_BYTES: usize = 512 << 10;
const CALLS_PER_REPEAT = 8;
/** To meet one of so many latest calls again says only that a row uses its result twice. */
const LATEST_CALLS: u32 = 4;
/** A call starts with its length, the serial number of its program, and the number of the host's function. */
const HEAD_BYTES: usize = 16;

const calls = new Dictionary();
const results = new Dictionary();
/** By call: the index of its result plus one, or zero. */
const resultNumbers = new Bytes();
const exchange = new Bytes();
let repeats: u32 = 0;

/** The inputs are to follow as items. */
export function beginHostCall(call: Bytes, programSerial: u64, computation: u32): void {
  call.push<u32>(0);
  call.push<u32>(computation);
  call.push<u64>(programSerial);
}

/** Returns a value that is good for the rest of the slice, or an unsure one. */
export function finishHostCall(call: Bytes): Field {
  if (call.length > HEAD_BYTES + (MAX_HOST_CALL_BYTES as usize)) return fieldOf(UNSURE, 0);
  store<u32>(call.start, call.length as u32);
  const index = calls.intern(0, call.start, call.length);
  if (resultNumbers.length == index * 4) resultNumbers.push<u32>(0);
  if (index + LATEST_CALLS < calls.count) repeats++;
  const place = resultNumbers.start + index * 4;
  if (load<u32>(place) == 0 && askHost(call)) store<u32>(place, results.count);
  return load<u32>(place) == 0 ? fieldOf(UNSURE, 0) : results.fieldAt(load<u32>(place) - 1);
}

/** Adds the result, and returns true, if the host gives one now. */
function askHost(call: Bytes): bool {
  if (testWork >= WORK_OF_A_SLICE || calls.size + results.size > MOST_BYTES) return false;
  exchange.reserve(MAX_HOST_CALL_BYTES as usize);
  copyBytes(exchange.start, call.start + HEAD_BYTES, call.length - HEAD_BYTES);
  const verdict = computeValue(load<u32>(call.start, 4), exchange.start);
  chargeTest(verdict == Verdict.later ? WORK_OF_A_SLICE : WORK_PER_HOST_CALL);
  if (verdict != Verdict.yes) return false;
  const type = load<u8>(exchange.start);
  const size = valueSize(type, exchange.start + 1);
  results.append(type, exchange.start + 1, size);
  chargeWalk(size);
  return true;
}

/** It must be called only between slices. */
export function trimHostCalls(): void {
  const isSparse = repeats < calls.count / CALLS_PER_REPEAT;
  if (calls.size + results.size <= (isSparse ? SPARSE_BYTES : KEPT_BYTES)) return;
  repeats = 0;
  calls.clear();
  results.clear();
  resultNumbers.clear();
}
