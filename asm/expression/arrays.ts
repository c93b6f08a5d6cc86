// What expressions do with the elements of an array, apart from running an expression on each.
import { Bytes } from "../base/bytes";
import { List, lengthOf } from "../base/program";
import { isNumber, isNumberOrDate, isPlain, Kind, SCALAR_BYTES, Scalar, UNSURE } from "../bson/scalar";
import {
  ARRAY,
  documentSize,
  elementField,
  elementValue,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  findField,
  firstElement,
  MISSING,
  NULL,
  nextElement,
  OBJECT,
  STRING,
  typeOf,
} from "../bson/walk";
import {
  appendArrayElement,
  appendField,
  beginArrayElement,
  beginDocument,
  beginElement,
  endDocument,
} from "../bson/write";
import { keepExtreme, Sum } from "../groups/totals";
import { chargeWalk } from "../scan/work";
import { AccumulatorKind } from "../shared";

/** A larger array or object is left to the host, which knows the limits of a value. */
export const MOST_BUILT_BYTES: usize = 256 << 10;

/** The letters k and v. */
const PAIR_NAMES = memory.data<u8>([0x6b, 0x76]);
const element = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));
const best = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));
const sum = changetype<Sum>(memory.data(offsetof<Sum>() as i32, 8));

/** Follows names down from a value. Through an array, the result is an array of what its objects have, made in `out`. */
export function followPath(out: Bytes, start: Field, names: List<usize>): Field {
  let field = start;
  for (let depth = 0; depth < names.length; depth++) {
    if (fieldType(field) == ARRAY) {
      if (documentSize(fieldValue(field)) > MOST_BUILT_BYTES) return fieldOf(UNSURE, 0);
      chargeWalk(documentSize(fieldValue(field)));
      out.length = 0;
      appendFound(out, fieldValue(field), names, depth);
      return fieldOf(ARRAY, out.start);
    }
    field = fieldIn(field, names.at(depth));
  }
  return field;
}

function fieldIn(object: Field, name: usize): Field {
  return fieldType(object) == OBJECT ? findField(fieldValue(object), name, lengthOf(name)) : 0;
}

function appendFound(out: Bytes, array: usize, names: List<usize>, from: i32): void {
  const offset = beginDocument(out);
  let count: u32 = 0;
  for (let at = firstElement(array); typeOf(at) != MISSING; at = nextElement(at)) {
    let field = typeOf(at) == OBJECT ? fieldOf(OBJECT, elementValue(at)) : 0;
    let depth = from;
    for (; depth < names.length && fieldType(field) != ARRAY; depth++) field = fieldIn(field, names.at(depth));
    if (depth < names.length) {
      beginArrayElement(out, ARRAY, count++);
      appendFound(out, fieldValue(field), names, depth);
    } else if (field != 0) appendArrayElement(out, count++, field);
  }
  endDocument(out, offset);
}

/** Returns the array of `{ k, v }` for an object's fields, or zero if only the host can make it. */
export function buildPairs(out: Bytes, object: Scalar): Field {
  if (object.isNullish) return fieldOf(NULL, 0);
  if (object.kind != Kind.Boxed || fieldType(object.boxed) != OBJECT) return 0;
  let count: u32 = 0;
  beginDocument(out);
  for (let at = firstElement(fieldValue(object.boxed)); typeOf(at) != MISSING; at = nextElement(at)) {
    if (out.length + nextElement(at) - at > MOST_BUILT_BYTES) return 0;
    const nameBytes = elementValue(at) - at - 1;
    beginArrayElement(out, OBJECT, count++);
    const pair = beginDocument(out);
    beginElement(out, STRING, PAIR_NAMES, 1);
    out.push<u32>(nameBytes as u32);
    out.append(at + 1, nameBytes);
    appendField(out, PAIR_NAMES + 1, 1, elementField(at));
    endDocument(out, pair);
  }
  endDocument(out, 0);
  return fieldOf(ARRAY, out.start);
}

/** Applies `$sum`, `$avg`, `$min` or `$max` to the elements of an array, or to any other value by itself. */
export function accumulateElements(operator: AccumulatorKind, out: Scalar, value: Scalar): void {
  let isSure = true;
  sum.clear();
  best.kind = Kind.Missing;
  if (value.kind != Kind.Boxed || fieldType(value.boxed) != ARRAY) isSure = take(operator, value);
  else {
    chargeWalk(documentSize(fieldValue(value.boxed)));
    for (let at = firstElement(fieldValue(value.boxed)); isSure && typeOf(at) != MISSING; at = nextElement(at)) {
      element.setField(elementField(at));
      isSure = take(operator, element);
    }
  }
  if (!isSure) out.kind = Kind.Unsure;
  else if (operator >= AccumulatorKind.min) out.set(max(best.kind, Kind.Null), best.number);
  else finishSum(operator, out);
}

/** Returns false if only the host can. */
function take(operator: AccumulatorKind, value: Scalar): bool {
  if (operator < AccumulatorKind.min) {
    if (isNumber(value.kind)) sum.add(value.kind, value.number);
    return value.kind != Kind.Unsure && !value.isBoxedNumber;
  }
  if (!isNumberOrDate(value.kind)) return value.isNullish;
  keepExtreme(best, operator == AccumulatorKind.max ? 1 : -1, value.kind, value.number);
  return true;
}

function finishSum(operator: AccumulatorKind, out: Scalar): void {
  const total = sum.high;
  const kind = max(sum.kind, total == (total as i32 as f64) ? Kind.Int32 : Kind.Int64);
  if (!isPlain(kind, total)) out.kind = Kind.Unsure;
  else if (operator == AccumulatorKind.sum) out.set(kind, total);
  else out.set(sum.count == 0 ? Kind.Null : Kind.Double, sum.average);
}
