// A projection that only keeps, or only drops, some paths.
import { Bytes } from "../base/bytes";
import { List, lengthOf, Program, readTexts } from "../base/program";
import {
  ARRAY,
  elementValue,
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

@unmanaged
export class Projection {
  private mode: ProjectionMode;
  /** None where a path ends. */
  private names: List<usize>;
  private children: List<Projection>;

  static read(program: Program, mode: u32): Projection {
    const node = changetype<Projection>(program.allocate(offsetof<Projection>()));
    node.mode = mode as ProjectionMode;
    node.names = readTexts(program);
    node.children = List.of<Projection>(program, node.names.length);
    for (let i = 0; i < node.names.length; i++) node.children.set(i, Projection.read(program, mode));
    return node;
  }

  appendDocument(out: Bytes, document: usize): void {
    const offset = beginDocument(out);
    let wanted = this.mode == ProjectionMode.drop ? i32.MAX_VALUE : this.names.length;
    for (let element = firstElement(document); wanted > 0 && typeOf(element) != MISSING; ) {
      const type = typeOf(element);
      const value = elementValue(element);
      const end = value + valueSize(type, value);
      const child = this.childNamed(element, value);
      if (child) wanted--;
      const isWhole = child != null && child.names.length == 0;
      if (child && !isWhole && (type == OBJECT || type == ARRAY)) {
        out.append(element, value - element);
        child.appendContainer(out, type, value);
      } else if (this.mode == ProjectionMode.trim ? child != null : isWhole == (this.mode == ProjectionMode.keep)) {
        out.append(element, end - element);
      }
      element = end;
    }
    endDocument(out, offset);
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
