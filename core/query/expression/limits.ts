// Bounds on the values that expressions build. Values share their parts, so a few steps of doubling make one that is
// cheap to hold and impossible to encode; it is measured as if it were written out.
import { FieldCursor, readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { rawSize } from "../../base/raw.ts";
import { Binary, BsonType, type Doc, MAX_BSON_DEPTH, RawValue, type Value } from "../../base/values.ts";
import { abandon, fold } from "../slicing.ts";

const MAX_VALUE_BYTES = 100 * 1024 * 1024;
/** Each element or field is charged this many bytes, besides its text. */
export const ELEMENT_BYTES = 16;
/** Larger containers remember their size, so that a value which grows step by step is not walked again each time. */
const REMEMBERED_BYTES = 2048;

/** In BSON a field takes at least this many bytes, and a level of nesting this many. */
const LEAST_FIELD_BYTES = 2;
const LEAST_LEVEL_BYTES = 7;

const knownSizes = new WeakMap<object, ValueSize>();

export function checkBuiltSize(bytes: number, builder: string): void {
  if (bytes > MAX_VALUE_BYTES) {
    fail("ExceededMemoryLimit", `${builder} would use too much memory: the limit is ${MAX_VALUE_BYTES} bytes`);
  }
}

/** The approximate size and the depth of a container, added up as it is filled. */
export class ValueSize {
  private bytes = 0;
  private depth = 1;

  constructor(private readonly builder: string) {}

  add(value: Value | undefined): void {
    this.bytes += ELEMENT_BYTES;
    if (typeof value === "string") this.bytes += value.length;
    else if (value instanceof Map || Array.isArray(value)) this.include(ValueSize.of(value, this.builder), 1);
    else if (value instanceof RawValue) this.addRaw(value);
    else if (value instanceof Binary) this.bytes += value.length();
    checkBuiltSize(this.bytes, this.builder);
  }

  addElements(array: Value[]): void {
    this.include(ValueSize.of(array, this.builder), 0);
    checkBuiltSize(this.bytes, this.builder);
  }

  /** Declares this to be the size of the finished container. */
  finish<T extends Doc | Value[]>(container: T): T {
    if (this.bytes >= REMEMBERED_BYTES) knownSizes.set(container, this);
    return container;
  }

  /** It overestimates. Only generated code meets raw values, and the closures have the last word on its errors. */
  private addRaw(value: RawValue): void {
    this.bytes += rawSize(value) * (ELEMENT_BYTES / LEAST_FIELD_BYTES);
    this.deepen(1 + depthBound(value.bytes, value.type, value.at));
  }

  private include(part: ValueSize, levelsDown: number): void {
    this.bytes += part.bytes;
    this.deepen(part.depth + levelsDown);
  }

  private deepen(depth: number): void {
    this.depth = Math.max(this.depth, depth);
    if (this.depth > MAX_BSON_DEPTH) {
      fail("Overflow", `${this.builder} would nest a value more than ${MAX_BSON_DEPTH} levels deep`);
    }
  }

  static of(container: Doc | Value[], builder: string): ValueSize {
    const known = knownSizes.get(container);
    if (known) return known;
    const size = new ValueSize(builder);
    if (Array.isArray(container)) {
      for (const item of container) size.add(item);
    } else {
      for (const [name, field] of container) {
        size.bytes += name.length;
        size.add(field);
      }
    }
    size.finish(container);
    return size;
  }
}

/** Returns no less than the value's depth. It looks only into values that are large enough to be deep. */
function depthBound(bytes: Buffer, type: number, at: number): number {
  if (type !== BsonType.object && type !== BsonType.array) return 0;
  const bySize = Math.ceil(readInt32(bytes, at) / LEAST_LEVEL_BYTES);
  if (bySize <= MAX_BSON_DEPTH / 2) return bySize;
  let deepest = 0;
  for (const field = new FieldCursor(bytes, at); field.next(); ) {
    deepest = Math.max(deepest, depthBound(bytes, field.type, field.valueAt));
  }
  return 1 + deepest;
}

/** Within an attempt, returns the object or the array unless it may nest too deeply. */
export function checkRawDepth(value: RawValue): RawValue {
  const { bytes, type, at } = value;
  const mayBeDeep = readInt32(bytes, at) > MAX_BSON_DEPTH * LEAST_LEVEL_BYTES;
  return mayBeDeep && depthBound(bytes, type, at) > MAX_BSON_DEPTH ? abandon() : value;
}

/** Within an evaluation, builds an array of `make` of each number below `length`, and measures it as it grows. */
export function buildArray(length: number, builder: string, make: (index: number) => Value): Value[] {
  const { size, items } = fold(
    () => ({ size: new ValueSize(builder), items: [] as Value[] }),
    (built, index) => {
      if (index === length) return false;
      const item = make(index);
      built.size.add(item);
      built.items.push(item);
      return true;
    },
  );
  return size.finish(items);
}

export function withinLimits<T extends Doc | Value[]>(container: T, builder: string): T {
  ValueSize.of(container, builder);
  return container;
}
