// Ascending bounds on a shard key: where the owner changes, or pairs around the ranges that a shard owns. They outlive
// calls, because there may be thousands.
import { Bytes } from "../base/bytes";
import { List, Program, readTexts } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { Field } from "../bson/walk";
import { inputProgram } from "../exchange";
import { boundsUpTo, KeyPattern } from "./pattern";

const key = new Bytes();

@unmanaged
export class Bounds {
  program: Program;
  pattern: KeyPattern;
  keys: List<usize>;

  /** How many bounds are at or below the document's key, or -1 if an array leaves it without a single key. */
  placeOf(document: usize): i32 {
    this.pattern.finder.locate(document);
    key.length = 0;
    return this.pattern.appendSingleKey(key) ? boundsUpTo(this.keys, key.start, key.length) : -1;
  }

  /** The same for the value of a key that has one field. */
  placeOfValue(value: Field): i32 {
    key.length = 0;
    this.pattern.fields.at(0).append(key, value);
    return boundsUpTo(this.keys, key.start, key.length);
  }

  /** Whether it lies within a pair. One without a single key was never routed, so it belongs where it is. */
  admits(document: usize): bool {
    return (this.placeOf(document) & 1) != 0;
  }
}

/** The input is a key pattern and the bounds. */
export function newBounds(): Bounds {
  const program = inputProgram();
  const bounds = changetype<Bounds>(program.allocate(offsetof<Bounds>()));
  bounds.program = program;
  bounds.pattern = KeyPattern.read(program, FieldFinder.read(program));
  bounds.keys = readTexts(program);
  return bounds;
}

export function freeBounds(bounds: Bounds): void {
  bounds.program.free();
}
