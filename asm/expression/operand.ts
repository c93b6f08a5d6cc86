// An aggregation expression, evaluated for one document. operators.ts has what each operator means.
import { Bytes } from "../base/bytes";
import { List, lengthOf, Program, readTexts } from "../base/program";
import { FieldFinder, Path } from "../bson/fields";
import { Kind, SCALAR_BYTES, Scalar, UNSURE } from "../bson/scalar";
import {
  ARRAY,
  elementField,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  firstElement,
  MISSING,
  NULL,
  nextElement,
  OBJECT,
  typeOf,
  valueSize,
} from "../bson/walk";
import { appendArrayElement, appendField, appendItem, beginDocument, endDocument } from "../bson/write";
import { chargeTest, chargeWalk } from "../scan/work";
import { OperandKind } from "../shared";
import { buildPairs, followPath, MOST_BUILT_BYTES } from "./arrays";
import { beginHostCall, finishHostCall } from "./host-call";
import { apply } from "./operators";
import { buildText } from "./text";
import { hasLoopedTooLong, popVariables, pushVariables, variableAt } from "./variables";

@unmanaged
export class Operand {
  /** The bytes of a computed value. They come first, so that the operand's own address is theirs. */
  room: u64;
  operator: OperandKind;
  /**
   * For a comparison, a bit for each of less, equal and greater. For a date, which part, or a unit in ms. For a path, whether
   * it may go through arrays. shared.ts has the others.
   */
  variant: u32;
  /** An operator that takes two values is applied to all of these in turn. */
  operands: List<Operand>;
  /** Set if it is nothing but a path. */
  path: Path | null;
  /** The result of the last evaluation. */
  value: Scalar;
  private program: Program;
  private finder: FieldFinder;
  /** The results of the operands. */
  private values: List<Scalar>;
  /** The names of an object's fields, or the path below a variable. */
  private names: List<usize>;
  /** Holds the value that it has made. */
  private built: Bytes;

  static read(program: Program, finder: FieldFinder): Operand {
    const operand = changetype<Operand>(program.allocate(offsetof<Operand>() + SCALAR_BYTES));
    const operator = program.integer() as OperandKind;
    operand.operator = operator;
    operand.variant = program.integer();
    operand.value = changetype<Scalar>(changetype<usize>(operand) + offsetof<Operand>());
    operand.program = program;
    operand.finder = finder;
    if (operator == OperandKind.path) operand.path = Path.read(program, finder);
    else if (operator == OperandKind.constant) operand.value.setField(fieldOf(operand.variant, program.text()));
    else operand.readOperands(program, finder);
    if (operator == OperandKind.object || operator == OperandKind.variable) operand.names = readTexts(program);
    if (operand.isRowWise || (operand.path != null && (operand.path as Path).below.length > 0))
      operand.built = program.newBuffer();
    return operand;
  }

  /** Whether it can be evaluated only for one row at a time. */
  get isRowWise(): bool {
    return this.operator >= OperandKind.variable && this.operator < OperandKind.cond;
  }

  static readList(program: Program, finder: FieldFinder): List<Operand> {
    const operands = List.of<Operand>(program, program.integer());
    for (let i = 0; i < operands.length; i++) operands.set(i, Operand.read(program, finder));
    return operands;
  }

  /** Returns its value for the located document, which is good until it is asked again. */
  evaluate(): Scalar {
    const path = this.path;
    if (path) this.value.setField(this.follow(path));
    else if (this.operator != OperandKind.constant) this.compute();
    return this.value;
  }

  /** Works like `evaluate`, and returns the value as BSON. A bare path does not go through arrays here. */
  resolve(): Field {
    const path = this.path;
    return path ? path.resolve() : this.evaluate().toField(changetype<usize>(this));
  }

  /** Returns the result of the last evaluation as BSON. */
  @inline
  field(): Field {
    return this.value.toField(changetype<usize>(this));
  }

  private readOperands(program: Program, finder: FieldFinder): void {
    this.operands = Operand.readList(program, finder);
    if (!this.isRowWise) return;
    this.values = List.of<Scalar>(program, this.operands.length);
    for (let i = 0; i < this.operands.length; i++) this.values.set(i, this.operands.at(i).value);
  }

  @inline
  private follow(path: Path): Field {
    const field = path.resolve();
    return fieldType(field) == UNSURE && this.variant != 0 ? followPath(this.built, path.top(), path.below) : field;
  }

  private operand(index: i32): Scalar {
    return this.operands.at(index).evaluate();
  }

  private compute(): void {
    const operator = this.operator;
    if (operator < OperandKind.cond) this.computeRowWise();
    else if (operator == OperandKind.cond) {
      const truth = this.operand(0).truth;
      if (truth < 0) this.value.kind = Kind.Unsure;
      else this.value.copy(this.operand(2 - truth));
    } else {
      const first = this.operand(0);
      apply(operator, this.variant, this.value, first, this.operands.length > 1 ? this.operand(1) : first);
      for (let i = 2; i < this.operands.length; i++)
        apply(operator, this.variant, this.value, this.value, this.operand(i));
    }
  }

  private computeRowWise(): void {
    const operator = this.operator;
    if (operator == OperandKind.root) this.value.setBoxed(fieldOf(OBJECT, this.finder.document));
    else if (operator == OperandKind.variable) this.readVariable();
    else if (operator == OperandKind.bind) this.bind();
    else if (operator >= OperandKind.map && operator <= OperandKind.reduce) this.loop();
    else this.build();
  }

  /** Evaluates an operator that may make a value, which then lies in its own buffer. */
  private build(): void {
    const operator = this.operator;
    let field: Field;
    this.built.length = 0;
    if (operator <= OperandKind.array) field = this.buildContainer(operator == OperandKind.object);
    else if (operator == OperandKind.host) field = this.callHost();
    else if (operator == OperandKind.pairs) field = buildPairs(this.built, this.operand(0));
    else {
      for (let i = 0; i < this.operands.length; i++) this.operand(i);
      field = buildText(operator, this.variant, this.built, this.values);
    }
    chargeWalk(this.built.length);
    if (field == 0) this.value.kind = Kind.Unsure;
    else this.value.setField(field);
  }

  /** Returns zero if only the host can. */
  private buildContainer(isObject: bool): Field {
    const out = this.built;
    beginDocument(out);
    for (let i = 0; i < this.operands.length; i++) {
      if (this.operand(i).kind == Kind.Unsure) return 0;
      const field = this.operands.at(i).field();
      if (!this.hasRoomFor(field)) return 0;
      if (!isObject) appendArrayElement(out, i, orNull(field));
      else if (field != 0) appendField(out, this.names.at(i), lengthOf(this.names.at(i)), field);
    }
    endDocument(out, 0);
    return fieldOf(isObject ? OBJECT : ARRAY, out.start);
  }

  /** Returns zero if an input is unsure, or too large. */
  private callHost(): Field {
    beginHostCall(this.built, this.program.serial, this.variant);
    for (let i = 0; i < this.operands.length; i++) {
      if (this.operand(i).kind == Kind.Unsure || !this.hasRoomFor(this.operands.at(i).field())) return 0;
      appendItem(this.built, this.operands.at(i).field());
    }
    return finishHostCall(this.built);
  }

  private hasRoomFor(field: Field): bool {
    return this.built.length + valueSize(fieldType(field), fieldValue(field)) <= MOST_BUILT_BYTES;
  }

  private readVariable(): void {
    const variable = variableAt(this.variant);
    if (this.names.length == 0 || variable.kind == Kind.Unsure) this.value.copy(variable);
    else this.value.setField(followPath(this.built, variable.kind == Kind.Boxed ? variable.boxed : 0, this.names));
  }

  /** A variable that may be an error makes the whole one, even if nothing reads it. */
  private bind(): void {
    const count = this.operands.length - 1;
    this.value.kind = Kind.Unsure;
    for (let i = 0; i < count; i++) if (this.operand(i).kind == Kind.Unsure) return;
    pushVariables(count);
    for (let i = 0; i < count; i++) variableAt(count - 1 - i).copy(this.values.at(i));
    this.value.copy(this.operand(count));
    popVariables(count);
  }

  private loop(): void {
    const input = this.operand(0);
    const reduces = this.operator == OperandKind.reduce;
    if (input.kind != Kind.Boxed || fieldType(input.boxed) != ARRAY) {
      this.value.kind = input.isNullish ? Kind.Null : Kind.Unsure;
      return;
    }
    if (reduces) this.value.copy(this.operand(1));
    pushVariables(reduces ? 3 : 2);
    const isSure = reduces ? this.reduceEach(fieldValue(input.boxed)) : this.keepEach(fieldValue(input.boxed));
    popVariables(reduces ? 3 : 2);
    if (!isSure) this.value.kind = Kind.Unsure;
  }

  /** Evaluates a loop's body for an element. `distance` is that of the index among the variables. */
  private step(element: usize, index: i32, distance: u32): Scalar {
    chargeTest(1);
    variableAt(distance + 1).setField(elementField(element));
    variableAt(distance).set(Kind.Int32, index as f64);
    return this.operand(this.operands.length - 1);
  }

  /** Runs `$map` or `$filter`. Returns false if only the host can. */
  private keepEach(array: usize): bool {
    const out = this.built;
    const isMap = this.operator == OperandKind.map;
    out.length = 0;
    beginDocument(out);
    for (let at = firstElement(array), index = 0, count: u32 = 0; typeOf(at) != MISSING; at = nextElement(at)) {
      const result = this.step(at, index++, 0);
      const field = isMap ? orNull(this.operands.at(1).field()) : elementField(at);
      if ((isMap ? result.kind == Kind.Unsure : result.truth < 0) || !this.hasRoomFor(field)) return false;
      if (hasLoopedTooLong()) return false;
      if (isMap || result.truth > 0) appendArrayElement(out, count++, field);
    }
    endDocument(out, 0);
    this.value.setBoxed(fieldOf(ARRAY, out.start));
    return true;
  }

  /** A total in a buffer would be overwritten by the step that reads it, so only plain ones are taken. */
  private reduceEach(array: usize): bool {
    for (let at = firstElement(array), index = 0; typeOf(at) != MISSING; at = nextElement(at)) {
      if (this.value.kind >= Kind.Unsure || hasLoopedTooLong()) return false;
      variableAt(0).copy(this.value);
      this.value.copy(this.step(at, index++, 1));
    }
    return true;
  }
}

export function orNull(field: Field): Field {
  return field == 0 ? fieldOf(NULL, 0) : field;
}
