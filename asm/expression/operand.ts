// An aggregation expression, evaluated for one document. operators.ts has what each operator means.
import { Bytes } from "../base/bytes";
import { List, lengthOf, Program, readTexts } from "../base/program";
import { FieldFinder, Path } from "../bson/fields";
import { Kind, SCALAR_BYTES, Scalar } from "../bson/scalar";
import { Field, fieldOf, fieldType, fieldValue, OBJECT, valueSize } from "../bson/walk";
import { appendField, beginDocument, endDocument } from "../bson/write";
import { OperandKind } from "../shared";
import { apply } from "./operators";

/** A larger object is left to the host, which knows the limits of a value. */
const MOST_OBJECT_BYTES: usize = 1 << 20;

@unmanaged
export class Operand {
  /** The bytes of a computed value. They come first, so that the operand's own address is theirs. */
  room: u64;
  operator: OperandKind;
  /** For a comparison, a bit for each of less, equal and greater. For a date, which part, or a unit in ms. */
  variant: u32;
  /** An operator that takes two values is applied to all of these in turn. */
  operands: List<Operand>;
  /** Set if it is nothing but a path. */
  path: Path | null;
  /** The result of the last evaluation. */
  value: Scalar;
  private finder: FieldFinder;
  /** The names of an object's fields, and its bytes. */
  private names: List<usize>;
  private object: Bytes;

  static read(program: Program, finder: FieldFinder): Operand {
    const operand = changetype<Operand>(program.allocate(offsetof<Operand>() + SCALAR_BYTES));
    const operator = program.integer() as OperandKind;
    operand.operator = operator;
    operand.variant = program.integer();
    operand.value = changetype<Scalar>(changetype<usize>(operand) + offsetof<Operand>());
    operand.finder = finder;
    if (operator == OperandKind.path) operand.path = Path.read(program, finder);
    else if (operator == OperandKind.constant) operand.value.setField(fieldOf(operand.variant, program.text()));
    else operand.operands = Operand.readList(program, finder);
    if (operator == OperandKind.object) {
      operand.names = readTexts(program);
      operand.object = program.newBuffer();
    }
    return operand;
  }

  static readList(program: Program, finder: FieldFinder): List<Operand> {
    const operands = List.of<Operand>(program, program.integer());
    for (let i = 0; i < operands.length; i++) operands.set(i, Operand.read(program, finder));
    return operands;
  }

  /** Returns its value for the located document, which is good until it is asked again. */
  evaluate(): Scalar {
    const path = this.path;
    if (path) this.value.setField(path.resolve());
    else if (this.operator != OperandKind.constant) this.compute();
    return this.value;
  }

  /** Works like `evaluate`, and returns the value as BSON. */
  resolve(): Field {
    const path = this.path;
    return path ? path.resolve() : this.evaluate().toField(changetype<usize>(this));
  }

  /** Returns the result of the last evaluation as BSON. */
  @inline
  field(): Field {
    return this.value.toField(changetype<usize>(this));
  }

  private operand(index: i32): Scalar {
    return this.operands.at(index).evaluate();
  }

  private compute(): void {
    const operator = this.operator;
    if (operator == OperandKind.root) this.value.setBoxed(fieldOf(OBJECT, this.finder.document));
    else if (operator == OperandKind.object) this.buildObject();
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

  private buildObject(): void {
    const object = this.object;
    this.value.kind = Kind.Unsure;
    object.length = 0;
    beginDocument(object);
    for (let i = 0; i < this.operands.length; i++) {
      if (this.operand(i).kind == Kind.Unsure) return;
      const field = this.operands.at(i).field();
      if (object.length + valueSize(fieldType(field), fieldValue(field)) > MOST_OBJECT_BYTES) return;
      if (field != 0) appendField(object, this.names.at(i), lengthOf(this.names.at(i)), field);
    }
    endDocument(object, 0);
    this.value.setBoxed(fieldOf(OBJECT, object.start));
  }
}
