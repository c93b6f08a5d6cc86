// The meaning of the everyday aggregation operators, on the values for which the answer is certainly MongoDB's. For any
// other the result is `Unsure`, and the document goes to the host. Documents and columns both come through here.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { areAlike, isNumber, isPlain, Kind, SCALAR_BYTES, Scalar } from "../bson/scalar";
import {
  ARRAY,
  countElements,
  DOUBLE,
  documentSize,
  elementAt,
  elementField,
  fieldType,
  fieldValue,
  firstElement,
  INT64,
  MISSING,
  nextElement,
  OBJECT,
  STRING,
  typeOf,
  UNDEFINED,
} from "../bson/walk";
import { appendKey } from "../keys/key";
import { chargeTest, chargeWalk } from "../scan/work";
import { AccumulatorKind, DatePart, OperandKind } from "../shared";
import { accumulateElements } from "./arrays";
import { calendarPart, DAY_MS } from "./calendar";
import { measureText, parseDigits } from "./text";

const keys = new Bytes();
const ROOM = memory.data(32, 8);
const element = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

/** Applies an operator to one or two values. `out` may be either of them. */
export function apply(operator: OperandKind, variant: u32, out: Scalar, left: Scalar, right: Scalar): void {
  if (operator <= OperandKind.divide) calculate(operator, out, left, right);
  else if (operator == OperandKind.compare) compare(variant, out, left, right);
  else if (operator <= OperandKind.or) combine((operator == OperandKind.or) as i32, out, left, right);
  else if (operator == OperandKind.not) out.setTruth(left.truth < 0 ? -1 : 1 - left.truth);
  else if (operator == OperandKind.ifNull) out.copy(left.isNullish ? right : left);
  else if (operator == OperandKind.size) measure(out, left);
  else if (operator == OperandKind.objectSize) measureObject(out, left);
  else if (operator == OperandKind.isArray) out.setTruth(left.kind == Kind.Unsure ? -1 : (isBoxed(left, ARRAY) as i32));
  else if (operator == OperandKind.isIn) search(out, left, right);
  else if (operator == OperandKind.elementAt) pick(out, left, right);
  else if (operator == OperandKind.mod) modulo(out, left, right);
  else if (operator == OperandKind.dateDifference) subtractDates(variant, out, left, right);
  else if (operator == OperandKind.squareRoot) squareRoot(out, left);
  else if (operator == OperandKind.accumulate) accumulateElements(variant as AccumulatorKind, out, left);
  else if (operator == OperandKind.textLength) measureText(out, left, variant != 0);
  else if (operator == OperandKind.toNumber) toNumber(variant, out, left);
  else if (operator == OperandKind.toDate) toDate(out, left);
  else if (operator == OperandKind.localTime) localTime(out, left, fieldValue(right.boxed));
  else if (operator == OperandKind.datePart) datePart(variant, out, left);
  else if (operator == OperandKind.truncateDate) truncateDate(variant, out, left);
  else round(operator, out, left);
}

/** Sets the result for a value that the operator does not take: null stays null, and the host deals with the rest. */
function decline(out: Scalar, isNull: bool): void {
  out.kind = isNull ? Kind.Null : Kind.Unsure;
}

function setPlain(out: Scalar, kind: Kind, number: f64): void {
  out.set(isPlain(kind, number) ? kind : Kind.Unsure, number);
}

/** An int32 that overflows becomes an int64. Adding zero rids an integer of a zero's sign. */
function setInteger(out: Scalar, kind: Kind, number: f64): void {
  setPlain(out, number >= -2147483648.0 && number <= 2147483647.0 ? kind : Kind.Int64, number + 0);
}

/** The result has the wider of the two types. */
export function calculate(operator: OperandKind, out: Scalar, left: Scalar, right: Scalar): void {
  const a = left.number;
  const b = right.number;
  const kind = max(left.kind, right.kind);
  if (kind > Kind.Double || min(left.kind, right.kind) < Kind.Int32) calculateOthers(operator, out, left, right);
  else if (operator == OperandKind.divide) setPlain(out, Kind.Double, a / b);
  else {
    // A sum starts from zero, so it is never a negative zero.
    const number = operator == OperandKind.add ? 0 + a + b : operator == OperandKind.subtract ? a - b : a * b;
    if (kind == Kind.Double) setPlain(out, kind, number);
    else setInteger(out, kind, number);
  }
}

function calculateOthers(operator: OperandKind, out: Scalar, left: Scalar, right: Scalar): void {
  const isShift = left.kind == Kind.Date && (right.kind == Kind.Int32 || right.kind == Kind.Int64);
  if (isShift && operator == OperandKind.add) setPlain(out, Kind.Date, left.number + right.number);
  else if (isShift && operator == OperandKind.subtract) setPlain(out, Kind.Date, left.number - right.number);
  else if (left.kind == Kind.Date && right.kind == Kind.Date && operator == OperandKind.subtract) {
    setPlain(out, Kind.Int64, left.number - right.number);
  } else decline(out, (left.isNullish || isNumber(left.kind)) && (right.isNullish || isNumber(right.kind)));
}

/** `wanted` has a bit for each of less, equal and greater. */
export function compare(wanted: u32, out: Scalar, left: Scalar, right: Scalar): void {
  if (left.kind == Kind.Unsure || right.kind == Kind.Unsure) out.kind = Kind.Unsure;
  else out.setTruth((wanted >> (orderOf(left, right) + 1)) & 1);
}

/** Returns -1, 0 or 1. */
function orderOf(left: Scalar, right: Scalar): i32 {
  if (!areAlike(left, right)) return orderOfOthers(left, right);
  return ((left.number > right.number) as i32) - ((left.number < right.number) as i32);
}

function orderOfOthers(left: Scalar, right: Scalar): i32 {
  let order: i32;
  if (isBoxed(left, STRING) && isBoxed(right, STRING)) {
    const a = fieldValue(left.boxed);
    const b = fieldValue(right.boxed);
    order = compareBytes(a + 4, load<usize>(a) - 1, b + 4, load<usize>(b) - 1);
  } else {
    keys.clear();
    appendOrderKey(left);
    const length = keys.length;
    appendOrderKey(right);
    order = compareBytes(keys.start, length, keys.start + length, keys.length - length);
    chargeTest(1);
    chargeWalk(keys.length);
  }
  return max(-1, min(order, 1));
}

/** In an expression, a missing field is below null. */
function appendOrderKey(value: Scalar): void {
  const field = value.toField(ROOM);
  appendKey(keys, field == 0 ? UNDEFINED : fieldType(field), fieldValue(field));
}

function isBoxed(value: Scalar, type: u32): bool {
  return value.kind == Kind.Boxed && fieldType(value.boxed) == type;
}

/** Returns the elements of an array that is about to be walked, and counts that work. */
function elementsOf(array: Scalar): usize {
  chargeWalk(documentSize(fieldValue(array.boxed)));
  return fieldValue(array.boxed);
}

/** The right value does not count if the left one is decisive, since MongoDB would not evaluate it. */
function combine(decisive: i32, out: Scalar, left: Scalar, right: Scalar): void {
  const truth = left.truth;
  out.setTruth(truth < 0 || truth == decisive ? truth : right.truth);
}

function measureObject(out: Scalar, object: Scalar): void {
  if (isBoxed(object, OBJECT)) out.set(Kind.Int32, documentSize(fieldValue(object.boxed)) as f64);
  else decline(out, object.isNullish);
}

function measure(out: Scalar, array: Scalar): void {
  if (isBoxed(array, ARRAY)) out.set(Kind.Int32, countElements(elementsOf(array)) as f64);
  else out.kind = Kind.Unsure;
}

function search(out: Scalar, value: Scalar, array: Scalar): void {
  let truth = value.kind == Kind.Unsure || !isBoxed(array, ARRAY) ? -1 : 0;
  for (
    let at = truth == 0 ? firstElement(elementsOf(array)) : 0;
    truth == 0 && typeOf(at) != MISSING;
    at = nextElement(at)
  ) {
    element.setField(elementField(at));
    truth = element.kind == Kind.Unsure ? -1 : ((orderOf(value, element) == 0) as i32);
  }
  out.setTruth(truth);
}

function pick(out: Scalar, array: Scalar, position: Scalar): void {
  if (position.kind == Kind.Int32 && isBoxed(array, ARRAY)) {
    const elements = elementsOf(array);
    const index = position.number as i32;
    out.setField(elementAt(elements, index < 0 ? index + countElements(elements) : index));
  } else decline(out, array.isNullish && position.kind == Kind.Int32);
}

function modulo(out: Scalar, dividend: Scalar, divisor: Scalar): void {
  const isWhole = dividend.kind == Kind.Int32 || dividend.kind == Kind.Int64;
  if (isWhole && divisor.kind == Kind.Int32 && divisor.number > 0) {
    out.set(dividend.kind, ((dividend.number as i64) % (divisor.number as i64)) as f64);
  } else decline(out, dividend.isNullish && divisor.kind == Kind.Int32);
}

function round(operator: OperandKind, out: Scalar, value: Scalar): void {
  const number = rounded(operator, value.number);
  if (value.kind == Kind.Double) out.set(Kind.Double, number);
  else if (isNumber(value.kind)) setInteger(out, value.kind, number);
  else decline(out, value.isNullish);
}

function rounded(operator: OperandKind, number: f64): f64 {
  if (operator == OperandKind.floor) return floor(number);
  if (operator == OperandKind.ceil) return ceil(number);
  if (operator == OperandKind.abs) return abs(number);
  return operator == OperandKind.trunc ? trunc(number) : nearest(number);
}

function squareRoot(out: Scalar, value: Scalar): void {
  if (isNumber(value.kind)) setPlain(out, Kind.Double, sqrt(value.number));
  else decline(out, value.isNullish);
}

function toNumber(type: u32, out: Scalar, value: Scalar): void {
  const number = isNumber(value.kind) ? value.number : type == DOUBLE ? NaN : parseDigits(value);
  const whole = trunc(number) + 0;
  if (value.isNullish) out.kind = Kind.Null;
  else if (type == DOUBLE) setPlain(out, Kind.Double, number);
  else if (type == INT64) setPlain(out, Kind.Int64, whole);
  else out.set(abs(number) <= (i32.MAX_VALUE as f64) ? Kind.Int32 : Kind.Unsure, whole);
}

/** An int32 cannot be converted. */
export function toDate(out: Scalar, value: Scalar): void {
  if (value.kind >= Kind.Int64 && value.kind <= Kind.Date) setPlain(out, Kind.Date, trunc(value.number) + 0);
  else decline(out, value.isNullish);
}

/** The table's last pair only marks its end. */
function localTime(out: Scalar, date: Scalar, table: usize): void {
  const ms = date.number;
  let low = table + 5;
  let count = load<usize>(table) / 16 - 1;
  if (date.kind != Kind.Date || ms < load<f64>(low) || ms >= load<f64>(low + count * 16)) {
    decline(out, date.isNullish);
    return;
  }
  while (count > 1) {
    const half = count >> 1;
    low = select<usize>(low + half * 16, low, load<f64>(low + half * 16) <= ms);
    count -= half;
  }
  setPlain(out, Kind.Date, ms + load<f64>(low, 8));
}

export function datePart(part: u32, out: Scalar, date: Scalar): void {
  const number = date.kind == Kind.Date ? calendarPart(date.number, part) : -1;
  if (number >= 0) out.set(Kind.Int32, number as f64);
  else decline(out, date.isNullish);
}

/** A unit of zero is the month. */
function truncateDate(unitMs: u32, out: Scalar, date: Scalar): void {
  const day =
    date.kind == Kind.Date ? calendarPart(date.number, unitMs == 0 ? DatePart.dayOfMonth : DatePart.hour) : -1;
  const unit = unitMs == 0 ? DAY_MS : (unitMs as f64);
  const daysBack = unitMs == 0 ? day - 1 : 0;
  if (day >= 0) out.set(Kind.Date, floor(date.number / unit) * unit - (daysBack as f64) * DAY_MS);
  else decline(out, date.isNullish);
}

/** Counts the starts of a unit between two dates. */
function subtractDates(unitMs: u32, out: Scalar, start: Scalar, end: Scalar): void {
  if (isInCalendar(start) && isInCalendar(end)) {
    out.set(Kind.Int64, floor(end.number / (unitMs as f64)) - floor(start.number / (unitMs as f64)));
  } else decline(out, start.isNullish || (end.isNullish && start.kind != Kind.Unsure));
}

function isInCalendar(date: Scalar): bool {
  return date.kind == Kind.Date && calendarPart(date.number, DatePart.hour) >= 0;
}
