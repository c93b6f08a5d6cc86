// A filter that runs on BSON bytes. Where it cannot be sure of MongoDB's answer it says MAYBE, and the host's matcher
// decides. bindings/engine/programs.ts describes each kind of test.
import { Bytes } from "../base/bytes";
import { equalBytes } from "../base/memory";
import { List, lengthOf, Program, readTexts } from "../base/program";
import { FieldFinder, Path, positionNamed } from "../bson/fields";
import { DATE_KINDS, isNumber, Kind, NUMBER_KINDS, SCALAR_BYTES, Scalar } from "../bson/scalar";
import {
  ARRAY,
  countElements,
  DATE,
  DECIMAL,
  DOUBLE,
  documentSize,
  elementAt,
  elementField,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  firstElement,
  INT32,
  INT64,
  MIN_KEY,
  MISSING,
  nextElement,
  OBJECT,
  STRING,
  SYMBOL,
  typeOf,
} from "../bson/walk";
import { Operand } from "../expression/operand";
import { judgeValue } from "../host";
import { appendKey, rankOf } from "../keys/key";
import { appendDouble } from "../keys/number";
import { isInRanges } from "../keys/pattern";
import { Comparison, TestKind, Verdict } from "../shared";
import { beginText, endText, parameterAt } from "./parameters";
import { sideOfRegion } from "./region";
import { contains, hasFolded, isAscii, runTable } from "./text";
import { chargeTest, chargeWalk, testWork, WORK_OF_A_SLICE, WORK_PER_HOST_CALL } from "./work";

// In this order, "and" is the minimum, "or" the maximum, and "not" a reflection.
export const NO: i32 = Verdict.no;
export const MAYBE: i32 = Verdict.maybe;
export const YES: i32 = Verdict.yes;

const AFTER: u8 = 0xff;
const key = new Bytes();
const scalar = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

/** The next double above or below the number, which is finite. */
function nextDouble(number: f64, direction: i64): f64 {
  if (number == 0) return (direction as f64) * f64.MIN_VALUE;
  return reinterpret<f64>(reinterpret<i64>(number) + (number > 0 ? direction : -direction));
}

/** The bit for a type in a mask of them. MinKey and MaxKey take the top two. */
function typeBit(type: u32): u32 {
  return 1 << (type == MIN_KEY ? 31 : min(type, 30));
}

@unmanaged
export class Test {
  kind: TestKind;
  children: List<Test>;
  path: Path;
  expression: Operand;
  /**
   * A size, a mask of types, a mask of the ranks that the ranges touch, whether a folded text is anchored, or which of
   * the host's tests it is.
   */
  private number: u32;
  private doubtfulTypes: u32;
  private matchesMissing: bool;
  private bounds: List<usize>;
  // Short cuts past the ranges: a closed interval for numbers or for dates, and the one string that matches.
  // A modulo test keeps its divisor and its remainder in the interval's place.
  /** The kinds that the interval is for, as bits, or zero. */
  intervalKinds: u32;
  low: f64;
  high: f64;
  private text: usize;
  private comparison: Comparison;
  /** Set for a comparison. It holds the bounds and the text. */
  private keys: Bytes | null;
  /** The index of the parameter that it compares with, or -1 if its value is fixed. */
  private parameter: i32;

  static read(program: Program, finder: FieldFinder): Test {
    const test = changetype<Test>(program.allocate(offsetof<Test>()));
    const kind = program.integer() as TestKind;
    test.kind = kind;
    if (kind == TestKind.expression) test.expression = Operand.read(program, finder);
    if (kind >= TestKind.exists) {
      test.path = Path.read(program, finder);
      test.number = program.integer();
      test.doubtfulTypes = program.integer();
      if (program.flag()) test.text = program.text();
    }
    if (kind == TestKind.ranges) {
      test.matchesMissing = program.flag();
      test.bounds = readTexts(program);
    }
    if (kind == TestKind.compare) test.readComparison(program);
    if (kind == TestKind.modulo) {
      test.low = program.float();
      test.high = program.float();
    }
    test.children = List.of<Test>(program, program.integer());
    for (let i = 0; i < test.children.length; i++) test.children.set(i, Test.read(program, finder));
    return test;
  }

  /** Takes the present parameters. */
  bind(): void {
    if (this.keys && this.parameter >= 0) this.compareWith(parameterAt(this.parameter));
    for (let i = 0; i < this.children.length; i++) this.children.at(i).bind();
  }

  private readComparison(program: Program): void {
    this.kind = TestKind.ranges;
    this.bounds = List.of<usize>(program, 2);
    this.keys = program.newBuffer();
    this.comparison = program.integer() as Comparison;
    this.parameter = program.integer();
    if (this.parameter >= 0) return;
    const type = program.integer();
    this.compareWith(fieldOf(type, program.text()));
  }

  private compareWith(field: Field): void {
    const type = fieldType(field);
    const value = fieldValue(field);
    const keys = this.keys as Bytes;
    keys.length = 0;
    const low = this.appendLowBound(keys, type, value);
    const high = this.appendHighBound(keys, type, value);
    this.text = 0;
    if (type == STRING && this.comparison == Comparison.$eq) {
      const text = beginText(keys);
      keys.append(value + 4, (load<u32>(value) as usize) - 1);
      endText(keys, text);
      this.text = keys.start + text;
    }
    this.bounds.set(0, keys.start + low);
    this.bounds.set(1, keys.start + high);
    this.number = 1 << rankOf(type);
    scalar.setField(field);
    this.setInterval(scalar.kind, scalar.number);
  }

  /** An inequality matches only values of the same rank, which is the upper five bits of a key's first byte. */
  private appendLowBound(keys: Bytes, type: u32, value: usize): usize {
    const comparison = this.comparison;
    const offset = beginText(keys);
    if (comparison != Comparison.$lt && comparison != Comparison.$lte) appendKey(keys, type, value);
    // NaN sorts below every number, but is not less than any.
    else if (rankOf(type) == rankOf(DOUBLE)) appendDouble(keys, -Infinity);
    else keys.push<u8>((rankOf(type) << 3) as u8);
    if (comparison == Comparison.$gt) keys.push<u8>(AFTER);
    endText(keys, offset);
    return offset;
  }

  private appendHighBound(keys: Bytes, type: u32, value: usize): usize {
    const comparison = this.comparison;
    const offset = beginText(keys);
    if (comparison >= Comparison.$gt) keys.push<u8>(((rankOf(type) + 1) << 3) as u8);
    else appendKey(keys, type, value);
    if (comparison == Comparison.$eq || comparison == Comparison.$lte) keys.push<u8>(AFTER);
    endText(keys, offset);
    return offset;
  }

  private setInterval(kind: Kind, number: f64): void {
    const comparison = this.comparison;
    this.intervalKinds = isNumber(kind) ? NUMBER_KINDS : kind == Kind.Date ? DATE_KINDS : 0;
    this.low = comparison == Comparison.$gt ? nextDouble(number, 1) : number;
    this.high = comparison == Comparison.$lt ? nextDouble(number, -1) : number;
    if (comparison >= Comparison.$gt) this.high = Infinity;
    else if (comparison != Comparison.$eq) this.low = -Infinity;
  }

  /** Like `evaluate` of the located document, with no call for the usual filter: tests on paths that must all hold. */
  @inline
  evaluateDocument(): i32 {
    const isConjunction = this.kind == TestKind.and;
    let verdict = YES;
    for (let i = 0, count = isConjunction ? this.children.length : 1; i < count && verdict != NO; i++) {
      const test = isConjunction ? this.children.at(i) : this;
      verdict = min(verdict, test.kind < TestKind.exists ? test.evaluate(0) : test.testBelow(test.path.top(), 0));
    }
    return verdict;
  }

  /** Tests the located document or, if `element` is not zero, that element of an array. */
  evaluate(element: Field): i32 {
    const kind = this.kind;
    if (kind >= TestKind.exists) {
      if (element == 0) return this.testBelow(this.path.top(), 0);
      return this.path.below.length == 0 ? this.testValue(element) : this.testBelow(element, 0);
    }
    if (kind == TestKind.unknown) return MAYBE;
    if (kind == TestKind.expression) {
      const truth = this.expression.evaluate().truth;
      return truth < 0 ? MAYBE : truth * YES;
    }
    if (kind == TestKind.not) return YES - this.children.at(0).evaluate(element);
    const decisive = kind == TestKind.and ? NO : YES;
    let verdict = YES - decisive;
    for (let i = 0; i < this.children.length; i++) {
      const own = this.children.at(i).evaluate(element);
      if (own == decisive) return own;
      if (own == MAYBE) verdict = MAYBE;
    }
    return verdict;
  }

  /** Follows the rest of the path from a value that is `from` parts down it. */
  @inline
  testBelow(field: Field, from: i32): i32 {
    const isEnd = from == this.path.below.length && fieldType(field) != ARRAY;
    return isEnd ? this.testValue(field) : this.follow(field, from);
  }

  private follow(start: Field, from: i32): i32 {
    const below = this.path.below;
    let field = start;
    for (let depth = from; depth < below.length; depth++) {
      if (fieldType(field) == ARRAY) return this.followEach(fieldValue(field), depth);
      field = fieldType(field) == OBJECT ? this.path.fieldIn(fieldValue(field), depth) : 0;
    }
    if (fieldType(field) == ARRAY) chargeWalk(documentSize(fieldValue(field)));
    let verdict = this.testValue(field);
    if (fieldType(field) != ARRAY || this.kind < TestKind.ranges) return verdict;
    for (let at = firstElement(fieldValue(field)); verdict != YES && typeOf(at) != MISSING; at = nextElement(at)) {
      verdict = max(verdict, this.testValue(elementField(at)));
    }
    return verdict;
  }

  private followEach(array: usize, depth: i32): i32 {
    if (this.matchesMissing) return MAYBE;
    chargeWalk(documentSize(array));
    let verdict = this.path.hasIndexPart ? this.followPosition(array, depth) : NO;
    for (let at = firstElement(array); verdict != YES && typeOf(at) != MISSING; at = nextElement(at)) {
      if (typeOf(at) == OBJECT) verdict = max(verdict, this.follow(elementField(at), depth));
    }
    return verdict;
  }

  /** An array that the path's last part picks by position does not offer its elements. */
  private followPosition(array: usize, depth: i32): i32 {
    const element = elementAt(array, positionNamed(this.path.below.at(depth)));
    return depth + 1 == this.path.below.length ? this.testValue(element) : this.follow(element, depth + 1);
  }

  @inline
  private testValue(field: Field): i32 {
    const type = fieldType(field);
    const value = fieldValue(field);
    const fitsInterval = this.intervalKinds == NUMBER_KINDS ? type == INT32 || type == DOUBLE : type == DATE;
    if (this.intervalKinds != 0 && fitsInterval) {
      // A date that a double must round is still beyond the plain one that it is compared with.
      const number =
        type == INT32 ? (load<i32>(value) as f64) : type == DATE ? (load<i64>(value) as f64) : load<f64>(value);
      return (((number >= this.low) as i32) & ((number <= this.high) as i32)) * YES;
    }
    if (type == STRING && this.text != 0 && this.kind == TestKind.ranges) {
      const length = lengthOf(this.text);
      return (load<u32>(value) as usize) == length + 1 && equalBytes(value + 4, this.text, length) ? YES : NO;
    }
    return this.testOtherValue(type, value);
  }

  private testOtherValue(type: u32, value: usize): i32 {
    if (type == MISSING) return this.matchesMissing ? YES : NO;
    if (this.doubtfulTypes & typeBit(type)) return MAYBE;
    switch (this.kind) {
      case TestKind.ranges:
        if (((this.number >> rankOf(type)) & 1) == 0) return NO;
        key.clear();
        appendKey(key, type, value);
        return isInRanges(this.bounds, key) ? YES : NO;
      case TestKind.types:
        return this.number & typeBit(type) ? YES : NO;
      case TestKind.contains:
        return (type == STRING || type == SYMBOL) && contains(value, this.text) ? YES : NO;
      case TestKind.folded:
        if (type != STRING && type != SYMBOL) return NO;
        // A few other letters, such as the Kelvin sign, fold to ASCII ones.
        return hasFolded(value, this.text, this.number != 0) ? YES : isAscii(value) ? NO : MAYBE;
      case TestKind.table:
        return type == STRING || type == SYMBOL ? runTable(value, this.text) : NO;
      case TestKind.modulo:
        if (type == INT32) return (load<i32>(value) as i64) % (this.low as i64) == (this.high as i64) ? YES : NO;
        return type == DOUBLE || type == INT64 || type == DECIMAL ? MAYBE : NO;
      case TestKind.region:
        return MAYBE + sideOfRegion(type, value, this.text);
      case TestKind.host:
        return this.askHost(type, value);
      case TestKind.size:
        return type == ARRAY && countElements(value) == this.number ? YES : NO;
      case TestKind.exists:
        return YES;
      default:
        return type == ARRAY ? this.testElements(value) : NO;
    }
  }

  private askHost(type: u32, value: usize): i32 {
    const verdict = testWork < WORK_OF_A_SLICE ? judgeValue(this.number, type, value) : (Verdict.later as i32);
    chargeTest(verdict == Verdict.later ? WORK_OF_A_SLICE : WORK_PER_HOST_CALL);
    return verdict == Verdict.later ? MAYBE : verdict;
  }

  private testElements(array: usize): i32 {
    let verdict = NO;
    for (let at = firstElement(array); verdict != YES && typeOf(at) != MISSING; at = nextElement(at)) {
      if (typeOf(at) == ARRAY) verdict = MAYBE;
      else if (this.kind == TestKind.anyValue || typeOf(at) == OBJECT) {
        verdict = max(verdict, this.children.at(0).evaluate(elementField(at)));
      }
    }
    return verdict;
  }
}
