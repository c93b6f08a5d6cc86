// An `$unwind` ahead of a group or a top-k. It makes no documents: the paths that start with the unwound one have a cell of
// their own in the finder, into which it puts each element in turn.
import { Program } from "../base/program";
import { FieldFinder, Path } from "../bson/fields";
import { Field, fieldOf, INT64, NULL } from "../bson/walk";
import { Operand } from "../expression/operand";

@unmanaged
export class Unwinding {
  /** The bytes of the element's position. They come first, so that the unwinding's own address is theirs. */
  position: i64;
  array: Operand;
  /** Whether a document that has no element is one row. */
  preservesEmpty: bool;
  private elementCell: usize;
  /** Where the path that `includeArrayIndex` names finds the position, or zero. */
  private positionCell: usize;

  static read(program: Program, finder: FieldFinder): Unwinding {
    const unwinding = changetype<Unwinding>(program.allocate(offsetof<Unwinding>()));
    unwinding.array = Operand.read(program, finder);
    unwinding.elementCell = Path.read(program, finder).cell;
    unwinding.preservesEmpty = program.flag();
    if (program.flag()) unwinding.positionCell = Path.read(program, finder).cell;
    return unwinding;
  }

  /** For a top-level path this is the array itself until an element is entered, so it must be put back afterwards. */
  get element(): Field {
    return load<Field>(this.elementCell);
  }

  set element(field: Field) {
    store<Field>(this.elementCell, field);
  }

  /** A value that is not from an array has the position -1. */
  @inline
  enter(element: Field, position: i32): void {
    this.element = element;
    if (this.positionCell == 0) return;
    this.position = position;
    store<Field>(this.positionCell, fieldOf(position < 0 ? NULL : INT64, changetype<usize>(this)));
  }
}
