// A projection that only keeps, or only drops, some paths.
import { Bytes } from "../base/bytes";
import { List, lengthOf, Program, readTexts } from "../base/program";
import { FieldFinder } from "../bson/fields";
import {
  ARRAY,
  elementValue,
  Field,
  fieldType,
  fieldValue,
  firstElement,
  hasName,
  MISSING,
  nextElement,
  OBJECT,
  typeOf,
  valueSize,
} from "../bson/walk";
import { beginArrayElement, beginDocument, endDocument } from "../bson/write";
import { ProjectionMode } from "../shared";
import { touchUpTo } from "../tree/touch";

/** Putting more fields in order would cost more than finding them saves. */
const MAX_FOUND_FIELDS = 6;

@unmanaged
export class Projection {
  private mode: ProjectionMode;
  /** None where a path ends. */
  private names: List<usize>;
  private children: List<Projection>;
  /** Finds the top-level fields, if only a few are kept. */
  private finder: FieldFinder | null;

  static read(program: Program, mode: u32): Projection {
    const root = Projection.readNode(program, mode);
    const isSelective = mode != ProjectionMode.drop && root.names.length <= MAX_FOUND_FIELDS;
    root.finder = isSelective ? FieldFinder.of(program, root.names) : null;
    return root;
  }

  private static readNode(program: Program, mode: u32): Projection {
    const node = changetype<Projection>(program.allocate(offsetof<Projection>()));
    node.mode = mode as ProjectionMode;
    node.names = readTexts(program);
    node.children = List.of<Projection>(program, node.names.length);
    for (let i = 0; i < node.names.length; i++) node.children.set(i, Projection.readNode(program, mode));
    return node;
  }

  appendDocument(out: Bytes, document: usize): void {
    const offset = beginDocument(out);
    const finder = this.finder;
    if (finder) this.appendFound(out, finder, document);
    else this.appendEach(out, document);
    endDocument(out, offset);
  }

  private appendFound(out: Bytes, finder: FieldFinder, document: usize): void {
    touchUpTo(document, finder.reach);
    finder.locate(document);
    for (let next = this.foundAfter(finder, 0); next >= 0; ) {
      const field = load<Field>(finder.cell(next));
      const value = fieldValue(field);
      const element = value - lengthOf(this.names.at(next)) - 2;
      const end = value + valueSize(fieldType(field), value);
      this.appendField(out, this.children.at(next), element, value, end);
      next = this.foundAfter(finder, value);
    }
  }

  /** The number of the found field that comes first after this address, or -1. */
  private foundAfter(finder: FieldFinder, address: usize): i32 {
    let first = -1;
    let least = usize.MAX_VALUE;
    for (let i = 0; i < this.names.length; i++) {
      const value = fieldValue(load<Field>(finder.cell(i)));
      if (value <= address || value > least) continue;
      first = i;
      least = value;
    }
    return first;
  }

  private appendEach(out: Bytes, document: usize): void {
    let wanted = this.mode == ProjectionMode.drop ? i32.MAX_VALUE : this.names.length;
    for (let element = firstElement(document); wanted > 0 && typeOf(element) != MISSING; ) {
      const value = elementValue(element);
      const end = value + valueSize(typeOf(element), value);
      const child = this.childNamed(element, value);
      if (child) wanted--;
      if (child || this.mode == ProjectionMode.drop) this.appendField(out, child, element, value, end);
      element = end;
    }
  }

  private appendField(out: Bytes, child: Projection | null, element: usize, value: usize, end: usize): void {
    const type = typeOf(element);
    const isWhole = child != null && child.names.length == 0;
    if (child && !isWhole && (type == OBJECT || type == ARRAY)) {
      out.append(element, value - element);
      child.appendContainer(out, type, value);
    } else if (this.mode == ProjectionMode.trim || isWhole == (this.mode == ProjectionMode.keep)) {
      out.append(element, end - element);
    }
  }

  private childNamed(element: usize, value: usize): Projection | null {
    for (let i = 0; i < this.names.length; i++) {
      if (hasName(element, value, this.names.at(i), lengthOf(this.names.at(i)))) return this.children.at(i);
    }
    return null;
  }

  private appendContainer(out: Bytes, type: u32, value: usize): void {
    if (type == OBJECT) this.appendDocument(out, value);
    else this.appendArray(out, value);
  }

  private appendArray(out: Bytes, array: usize): void {
    const offset = beginDocument(out);
    let count: u32 = 0;
    for (let element = firstElement(array); typeOf(element) != MISSING; element = nextElement(element)) {
      const type = typeOf(element);
      const isContainer = type == OBJECT || type == ARRAY;
      if (this.mode == ProjectionMode.keep && !isContainer) continue;
      beginArrayElement(out, type, count++);
      if (isContainer) this.appendContainer(out, type, elementValue(element));
      else out.append(elementValue(element), valueSize(type, elementValue(element)));
    }
    endDocument(out, offset);
  }
}
