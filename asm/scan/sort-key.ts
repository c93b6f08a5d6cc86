// The key that a sort gives a document. An array counts as the one of its values that sorts first.
import { Bytes } from "../base/bytes";
import { compareBytes } from "../base/memory";
import { List, Program } from "../base/program";
import { FieldFinder, Path, positionNamed } from "../bson/fields";
import { UNSURE } from "../bson/scalar";
import {
  ARRAY,
  elementAt,
  elementField,
  Field,
  fieldType,
  fieldValue,
  firstElement,
  MISSING,
  nextElement,
  OBJECT,
  STRING,
  SYMBOL,
  typeOf,
} from "../bson/walk";
import { Operand } from "../expression/operand";
import { appendDirectedKey } from "../keys/key";

/** The keys of the array's first value so far, and of its rival. */
const best = new Bytes();
const rival = new Bytes();

@unmanaged
export class SortField {
  operand: Operand;
  descending: bool;
  isCollated: bool;

  static readList(program: Program, finder: FieldFinder): List<SortField> {
    const fields = List.of<SortField>(program, program.integer());
    for (let i = 0; i < fields.length; i++) {
      const field = changetype<SortField>(program.allocate(offsetof<SortField>()));
      field.operand = Operand.read(program, finder);
      field.descending = program.flag();
      field.isCollated = program.flag();
      fields.set(i, field);
    }
    return fields;
  }

  static listOf(program: Program, operand: Operand, descending: bool): List<SortField> {
    const fields = List.of<SortField>(program, 1);
    const field = changetype<SortField>(program.allocate(offsetof<SortField>()));
    field.operand = operand;
    field.descending = descending;
    fields.set(0, field);
    return fields;
  }

  /** For a field whose path meets an array. */
  appendBest(out: Bytes): bool {
    const path = this.operand.path;
    best.length = 0;
    if (!path || !this.follow(path, path.top(), 0)) return false;
    out.append(best.start, best.length);
    return true;
  }

  private follow(path: Path, start: Field, from: i32): bool {
    let field = start;
    let depth = from;
    for (; depth < path.below.length && fieldType(field) == OBJECT; depth++) {
      field = path.fieldIn(fieldValue(field), depth);
    }
    if (fieldType(field) == ARRAY) return this.followEach(path, fieldValue(field), depth);
    this.consider(depth == path.below.length ? field : 0);
    return true;
  }

  /** An empty array, and a position among objects or arrays, have rules that only the host knows. */
  private followEach(path: Path, array: usize, depth: i32): bool {
    const isEnd = depth == path.below.length;
    const position = isEnd || !path.hasIndexPart ? -1 : positionNamed(path.below.at(depth));
    for (let at = firstElement(array); typeOf(at) != MISSING; at = nextElement(at)) {
      if (position >= 0) {
        if (typeOf(at) == OBJECT || typeOf(at) == ARRAY) return false;
      } else if (isEnd || typeOf(at) != OBJECT) this.consider(isEnd ? elementField(at) : 0);
      else if (!this.follow(path, elementField(at), depth)) return false;
    }
    if (position >= 0) this.consider(depth + 1 == path.below.length ? elementAt(array, position) : 0);
    return typeOf(firstElement(array)) != MISSING;
  }

  private consider(value: Field): void {
    rival.length = 0;
    appendDirectedKey(rival, fieldType(value), fieldValue(value), this.descending);
    if (best.length == 0 || compareBytes(rival.start, rival.length, best.start, best.length) < 0) {
      best.assign(rival.start, rival.length);
    }
  }
}

function mayHoldText(type: u32): bool {
  return type == STRING || type == SYMBOL || type == OBJECT || type == ARRAY || type == UNSURE;
}

/** Appends the located document's key. False, with part of it appended, if only the host can make it. */
export function appendSortKey(out: Bytes, sort: List<SortField>): bool {
  let hasMetArray = false;
  for (let i = 0; i < sort.length; i++) {
    const field = sort.at(i).operand.resolve();
    if (sort.at(i).isCollated && mayHoldText(fieldType(field))) return false;
    if (fieldType(field) == ARRAY || fieldType(field) == UNSURE) {
      // Two fields may share an array's elements, or be parallel arrays, which is an error.
      if (hasMetArray || !sort.at(i).appendBest(out)) return false;
      hasMetArray = true;
    } else appendDirectedKey(out, fieldType(field), fieldValue(field), sort.at(i).descending);
  }
  return true;
}
