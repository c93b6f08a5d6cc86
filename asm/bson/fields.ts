// Finds all the top-level fields that a query or a set of indexes reads, in one walk over a document.
//
// Neighbouring documents nearly always have the same fields in the same order. So for each position the walk remembers
// the element header that it last saw there, and one vector comparison replaces measuring and matching the name.
import { equalBytes } from "../base/memory";
import { List, lengthOf, Program, readTexts } from "../base/program";
import {
  ARRAY,
  elementValue,
  Field,
  fieldOf,
  fieldType,
  fieldValue,
  findField,
  firstElement,
  fixedSize,
  MISSING,
  OBJECT,
  REGEX,
  startsWithLength,
  typeOf,
  valueSize,
} from "./walk";

// What is remembered of a position:
//
//    0  v128  the type byte, the name and its NUL
//   16  v128  a mask of those bytes
//   32  u32   their length
//   36  u32   the value's fixed size
//   40  u32   1 if the value starts with a length that adds to that
//   44  u32   the address of the field's cell in `found`, or zero if no one reads it
const POSITION_BYTES: usize = 48;
const POSITIONS: usize = 48;
/** A type byte that no element has, so that a position matches nothing. */
const NO_TYPE: u8 = 0xfe;
/** The type of what a path finds when it meets an array before its last part. */
export const THROUGH_ARRAY: u32 = 0xfd;

@unmanaged
export class FieldFinder {
  /** The one that was located last. */
  document: usize;
  /** How many paths start at it. Reading each may walk the whole document. */
  pathCount: u32;
  /** How far it and its paths went into the last document, and so about how much of the next is worth touching ahead. */
  reach: usize;
  private names: List<usize>;
  private found: usize;
  private positions: usize;

  static read(program: Program): FieldFinder {
    return FieldFinder.of(program, readTexts(program));
  }

  static of(program: Program, names: List<usize>): FieldFinder {
    const finder = changetype<FieldFinder>(program.allocate(offsetof<FieldFinder>()));
    finder.names = names;
    if (finder.names.length == 0) return finder;
    finder.found = program.allocate((finder.names.length as usize) * 8);
    finder.positions = program.allocate(POSITIONS * POSITION_BYTES);
    for (let i: usize = 0; i < POSITIONS; i++) forget(finder.positions + i * POSITION_BYTES);
    return finder;
  }

  /** Where the field of that number is kept. */
  cell(number: u32): usize {
    return this.found + number * 8;
  }

  nameAt(number: u32): usize {
    return this.names.at(number);
  }

  /** Points every Path of this finder at the document. */
  locate(document: usize): void {
    let wanted = this.names.length;
    this.document = document;
    if (wanted == 0) return;
    for (let at = this.found, end = this.cell(wanted); at < end; at += 16) v128.store(at, i8x16.splat(0));
    const lastPosition = this.positions + (POSITIONS - 1) * POSITION_BYTES;
    let element = firstElement(document);
    for (let position = this.positions; ; position = min(position + POSITION_BYTES, lastPosition)) {
      if (v128.any_true(v128.and(v128.xor(v128.load(element), v128.load(position)), v128.load(position, 16)))) {
        if (typeOf(element) == MISSING) break;
        this.learn(position, element);
      }
      const value = element + load<u32>(position, 32);
      const cell = load<usize>(position, 44);
      if (cell != 0 && load<Field>(cell) == 0) {
        store<Field>(cell, fieldOf(typeOf(element), value));
        if (--wanted == 0) break;
      }
      element = value + load<u32>(position, 36);
      if (load<u32>(position, 40)) element += load<u32>(value);
    }
    this.reach = element - document;
  }

  private learn(position: usize, element: usize): void {
    const type = typeOf(element);
    const headerLength = elementValue(element) - element;
    const lanes = i8x16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    v128.store(position, v128.load(element));
    v128.store(position, i8x16.lt_u(lanes, i8x16.splat(min<usize>(headerLength, 16) as i8)), 16);
    store<u32>(position, headerLength as u32, 32);
    store<u32>(position, (type == REGEX ? valueSize(type, element + headerLength) : fixedSize(type)) as u32, 36);
    store<u32>(position, startsWithLength(type) ? 1 : 0, 40);
    store<usize>(position, this.cellNamed(element + 1, headerLength - 2), 44);
    if (headerLength > 16 || type == REGEX) forget(position);
  }

  private cellNamed(name: usize, length: usize): usize {
    for (let i = 0; i < this.names.length; i++) {
      const wanted = this.names.at(i);
      if (lengthOf(wanted) == length && equalBytes(wanted, name, length)) return this.cell(i);
    }
    return 0;
  }
}

function forget(position: usize): void {
  store<u8>(position, NO_TYPE);
  store<u8>(position, 0xff, 16);
}

/** The array position that a part of a path names, or -1. "01" is a field name, not a position. */
export function positionNamed(name: usize): i32 {
  const length = lengthOf(name);
  if (length == 0 || length > 9 || (length > 1 && load<u8>(name) == 0x30)) return -1;
  let position = 0;
  for (let at = name; at < name + length; at++) {
    const digit = (load<u8>(at) as u32) - 0x30;
    if (digit > 9) return -1;
    position = position * 10 + (digit as i32);
  }
  return position;
}

/** A dotted path: a field that a finder locates, and the names below it. */
@unmanaged
export class Path {
  cell: usize;
  /** Its first part. */
  name: usize;
  below: List<usize>;
  /** Whether a part could be an array index, which the engine leaves to the host. */
  hasIndexPart: bool;
  /** Finds the second part. It is often among many fields, where remembering their places pays. */
  private inner: FieldFinder;
  private outer: FieldFinder;
  private isPinned: bool;
  private pinned: Field;

  static read(program: Program, finder: FieldFinder): Path {
    const path = changetype<Path>(program.allocate(offsetof<Path>()));
    finder.pathCount++;
    path.outer = finder;
    const number = program.integer();
    path.cell = finder.cell(number);
    path.name = finder.nameAt(number);
    path.below = readTexts(program);
    path.hasIndexPart = program.flag();
    if (path.below.length == 0) return path;
    const names = List.of<usize>(program, 1);
    names.set(0, path.below.at(0));
    path.inner = FieldFinder.of(program, names);
    return path;
  }

  /** The field of an object that `below` names at that depth. */
  fieldIn(object: usize, depth: i32): Field {
    const name = this.below.at(depth);
    if (depth > 0) return findField(object, name, lengthOf(name));
    const outer = this.outer;
    this.inner.locate(object);
    outer.reach = max(outer.reach, object + this.inner.reach - outer.document);
    return load<Field>(this.inner.cell(0));
  }

  @inline
  top(): Field {
    return load<Field>(this.cell);
  }

  /** The value at the path, by way of objects only. */
  @inline
  resolve(): Field {
    if (this.isPinned) return this.pinned;
    return this.below.length == 0 ? this.top() : this.descend(this.below.length);
  }

  /** Has `resolve` give this value, in place of that of the located document. */
  @inline
  pin(field: Field): void {
    this.isPinned = true;
    this.pinned = field;
  }

  @inline
  unpin(): void {
    this.isPinned = false;
  }

  /** Returns how many parts below the top come before the first that could be an array index. */
  depthBeforeIndex(): i32 {
    let depth = 0;
    while (depth < this.below.length && positionNamed(this.below.at(depth)) < 0) depth++;
    return depth;
  }

  /** Returns the value that is that many parts below the top, by way of objects only. */
  descend(depth: i32): Field {
    let field = this.top();
    for (let i = 0; i < depth; i++) {
      if (fieldType(field) != OBJECT) return fieldType(field) == ARRAY ? fieldOf(THROUGH_ARRAY, 0) : 0;
      field = this.fieldIn(fieldValue(field), i);
    }
    return field;
  }
}
