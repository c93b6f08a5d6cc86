// The everyday aggregation expressions, on the values for which the answer is certainly MongoDB's. For any other the
// result is UNSURE, and the document goes to the host.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { List, Program } from "../base/program";
import { FieldFinder, Path, THROUGH_ARRAY } from "../bson/fields";
import {
  ARRAY,
  BOOLEAN,
  countElements,
  DATE,
  DECIMAL,
  DOUBLE,
  elementAt,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  INT32,
  INT64,
  MISSING,
  NULL,
  OBJECT,
  UNDEFINED,
} from "../bson/walk";
import { appendKey } from "../keys/key";
import { DatePart, OperandKind } from "../shared";
import { calendarPart, DAY_MS } from "./calendar";

export const UNSURE = THROUGH_ARRAY;
export const LARGEST_EXACT: f64 = 9007199254740991.0;
const keys = new Bytes();

/** Of an int32, a double, an int64 or a date. */
export function numberOf(field: Field): f64 {
  if (fieldType(field) == INT32) return load<i32>(fieldValue(field)) as f64;
  return fieldType(field) == DOUBLE ? load<f64>(fieldValue(field)) : (load<i64>(fieldValue(field)) as f64);
}

/** Whether it is a number, other than NaN, that a double holds exactly. */
function isPlainNumber(field: Field): bool {
  const type = fieldType(field);
  if (type == DOUBLE) return abs(numberOf(field)) >= 0;
  return type == INT32 || (type == INT64 && abs(numberOf(field)) <= LARGEST_EXACT);
}

function isNullish(field: Field): bool {
  return fieldType(field) == MISSING || fieldType(field) == NULL;
}

/** 1, 0, or -1 if unsure. */
export function truthOf(field: Field): i32 {
  const type = fieldType(field);
  if (type == BOOLEAN) return load<u8>(fieldValue(field));
  if (type == INT32 || type == DOUBLE || type == INT64) return numberOf(field) != 0 ? 1 : 0;
  if (type == UNSURE || type == DECIMAL) return -1;
  return isNullish(field) || type == UNDEFINED ? 0 : 1;
}

@unmanaged
export class Operand {
  /** A computed value. It comes first, so that the operand's own address is the value's. */
  result: u64;
  private operator: OperandKind;
  /** Set if it is nothing but a path. */
  path: Path | null;
  private finder: FieldFinder;
  private constant: Field;
  /** For a comparison, a bit for each of less, equal and greater. For a date, which part, or a unit in ms (0: months). */
  private variant: u32;
  private operands: List<Operand>;

  static read(program: Program, finder: FieldFinder): Operand {
    const operand = changetype<Operand>(program.allocate(offsetof<Operand>()));
    operand.operator = program.integer() as OperandKind;
    operand.variant = program.integer();
    operand.finder = finder;
    if (operand.operator == OperandKind.path) operand.path = Path.read(program, finder);
    else if (operand.operator == OperandKind.constant) operand.constant = fieldOf(operand.variant, program.text());
    else operand.operands = Operand.readList(program, finder);
    return operand;
  }

  static readList(program: Program, finder: FieldFinder): List<Operand> {
    const operands = List.of<Operand>(program, program.integer());
    for (let i = 0; i < operands.length; i++) operands.set(i, Operand.read(program, finder));
    return operands;
  }

  /** Its value for the located document, which is good until it is asked again. */
  resolve(): Field {
    const path = this.path;
    return path ? path.resolve() : this.compute();
  }

  private operand(index: i32): Field {
    return this.operands.at(index).resolve();
  }

  private compute(): Field {
    const operator = this.operator;
    if (operator == OperandKind.constant) return this.constant;
    if (operator == OperandKind.root) return fieldOf(OBJECT, this.finder.document);
    if (operator <= OperandKind.divide) return this.calculate();
    if (operator == OperandKind.compare) return this.compare();
    if (operator == OperandKind.and || operator == OperandKind.or)
      return this.combine(operator == OperandKind.or ? 1 : 0);
    const first = this.operand(0);
    if (operator == OperandKind.ifNull)
      return isNullish(first) || fieldType(first) == UNDEFINED ? this.operand(1) : first;
    if (operator == OperandKind.size) {
      return fieldType(first) == ARRAY ? this.integer(INT32, countElements(fieldValue(first))) : fieldOf(UNSURE, 0);
    }
    if (operator >= OperandKind.datePart) return isNullish(first) ? this.nullResult() : this.derive(first);
    const truth = truthOf(first);
    if (truth < 0) return fieldOf(UNSURE, 0);
    return operator == OperandKind.not ? this.integer(BOOLEAN, 1 - truth) : this.operand(2 - truth);
  }

  private integer(type: u32, value: i64): Field {
    this.result = value as u64;
    return fieldOf(type, changetype<usize>(this));
  }

  /** Two operands. The result has the wider of their types, or int64 when an int32 overflows. */
  private calculate(): Field {
    const left = this.operand(0);
    const right = this.operand(1);
    const operator = this.operator;
    if (!isPlainNumber(left) || !isPlainNumber(right)) {
      const isNull = (isNullish(left) || isPlainNumber(left)) && (isNullish(right) || isPlainNumber(right));
      return fieldOf(isNull ? NULL : UNSURE, 0);
    }
    const a = numberOf(left);
    const b = numberOf(right);
    const number =
      operator == OperandKind.add
        ? a + b
        : operator == OperandKind.subtract
          ? a - b
          : operator == OperandKind.multiply
            ? a * b
            : a / b;
    if (operator == OperandKind.divide || fieldType(left) == DOUBLE || fieldType(right) == DOUBLE) {
      // Which zero a sum has, and what a division by zero does, are the host's to say.
      const isOdd =
        operator == OperandKind.divide
          ? b == 0
          : operator == OperandKind.add && reinterpret<i64>(number) == i64.MIN_VALUE;
      return isOdd ? fieldOf(UNSURE, 0) : this.integer(DOUBLE, reinterpret<i64>(number));
    }
    if (abs(number) > LARGEST_EXACT) return fieldOf(UNSURE, 0);
    const isNarrow = fieldType(left) == INT32 && fieldType(right) == INT32 && number == (number as i32 as f64);
    return this.integer(isNarrow ? INT32 : INT64, number as i64);
  }

  private compare(): Field {
    const left = this.operand(0);
    const right = this.operand(1);
    let order: i32;
    if (isPlainNumber(left) && isPlainNumber(right)) {
      order = ((numberOf(left) > numberOf(right)) as i32) - ((numberOf(left) < numberOf(right)) as i32);
    } else {
      if (fieldType(left) == UNSURE || fieldType(right) == UNSURE) return fieldOf(UNSURE, 0);
      if (fieldType(left) == UNDEFINED || fieldType(right) == UNDEFINED) return fieldOf(UNSURE, 0);
      // Here a missing field is below null.
      keys.clear();
      appendKey(keys, left == 0 ? UNDEFINED : fieldType(left), fieldValue(left));
      const length = keys.length;
      appendKey(keys, right == 0 ? UNDEFINED : fieldType(right), fieldValue(right));
      order = max(-1, min(compareBytes(keys.start, length, keys.start + length, keys.length - length), 1));
    }
    return this.integer(BOOLEAN, (this.variant >> (order + 1)) & 1);
  }

  private combine(decisive: i32): Field {
    for (let i = 0; i < this.operands.length; i++) {
      const truth = truthOf(this.operand(i));
      if (truth < 0) return fieldOf(UNSURE, 0);
      if (truth == decisive) return this.integer(BOOLEAN, decisive);
    }
    return this.integer(BOOLEAN, 1 - decisive);
  }

  /** Null, unless a second operand might be refused. */
  private nullResult(): Field {
    return fieldOf(this.operands.length == 1 || fieldType(this.operand(1)) == INT32 ? NULL : UNSURE, 0);
  }

  private derive(first: Field): Field {
    const operator = this.operator;
    if (operator <= OperandKind.truncateDate) return fieldType(first) == DATE ? this.ofDate(first) : fieldOf(UNSURE, 0);
    if (operator <= OperandKind.abs) return isPlainNumber(first) ? this.ofNumber(first) : fieldOf(UNSURE, 0);
    const second = this.operand(1);
    if (fieldType(second) != INT32) return fieldOf(UNSURE, 0);
    const number = load<i32>(fieldValue(second));
    if (operator == OperandKind.mod && fieldType(first) == INT32 && number > 0) {
      return this.integer(INT32, load<i32>(fieldValue(first)) % number);
    }
    if (operator == OperandKind.mod || fieldType(first) != ARRAY) return fieldOf(UNSURE, 0);
    return elementAt(fieldValue(first), number < 0 ? number + countElements(fieldValue(first)) : number);
  }

  private ofDate(date: Field): Field {
    const ms = load<i64>(fieldValue(date));
    const isPart = this.operator == OperandKind.datePart;
    const part = calendarPart(ms, isPart ? this.variant : DatePart.year);
    if (part < 0) return fieldOf(UNSURE, 0);
    if (isPart) return this.integer(INT32, part);
    const unit = this.variant == 0 ? DAY_MS : (this.variant as i64);
    const daysBack = this.variant == 0 ? calendarPart(ms, DatePart.dayOfMonth) - 1 : 0;
    return this.integer(DATE, ms - (((ms % unit) + unit) % unit) - (daysBack as i64) * DAY_MS);
  }

  private ofNumber(field: Field): Field {
    const given = numberOf(field);
    const operator = this.operator;
    const number =
      operator == OperandKind.floor ? floor(given) : operator == OperandKind.ceil ? ceil(given) : abs(given);
    if (fieldType(field) == DOUBLE) return this.integer(DOUBLE, reinterpret<i64>(number));
    return this.integer(number > (i32.MAX_VALUE as f64) ? INT64 : fieldType(field), number as i64);
  }
}
