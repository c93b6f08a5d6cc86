// Accumulators that gather their values into one array or object.
import { FieldCursor } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { storedName } from "../../base/irregular.ts";
import { decoded, isRaw, lazyValue, opened, rawSize, retained } from "../../base/raw.ts";
import { BsonType, type Doc, isDoc, isNullish, RawValue, typeName, type Value } from "../../base/values.ts";
import { heapSize, MAX_VALUE_BYTES } from "../spill/budget.ts";
import { type Accumulator, type AccumulatorTable, type MemoryMeter, ofExpression } from "./accumulator.ts";
import { ValueIndex } from "./value-index.ts";

const SET_BYTES = 256;
const MAX_SMALL_SCALAR_BYTES = 64;

export function checkGroupSize(bytes: number, name: string): void {
  if (bytes > MAX_VALUE_BYTES) fail("ExceededMemoryLimit", `${name} used too much memory for one group`);
}

/** Such a value takes less memory decoded than raw. */
function isSmallScalar(value: Value): boolean {
  if (!(value instanceof RawValue) || value.type === BsonType.object || value.type === BsonType.array) return false;
  return rawSize(value) <= MAX_SMALL_SCALAR_BYTES;
}

class List implements Accumulator {
  private items: Value[] = [];
  private bytes = 0;

  constructor(
    private readonly meter: MemoryMeter,
    private readonly name: string,
    /** The values met so far, if the list is a set. */
    private readonly seen?: ValueIndex,
  ) {
    if (seen) meter.bytes += SET_BYTES;
  }

  add(value: Value | undefined): void {
    if (value !== undefined) this.keep(value);
  }

  state(): Value {
    return this.items.slice();
  }

  merge(state: Value): void {
    const items = opened(state);
    if (!Array.isArray(items)) fail("TypeMismatch", `${this.name} takes arrays, but found ${typeName(state)}`);
    for (const item of items) this.keep(item);
  }

  result(): Value {
    return this.state();
  }

  retain(): void {
    this.items = this.items.map(retained);
  }

  private keep(given: Value): void {
    const value = isSmallScalar(given) ? decoded(given) : given;
    if (this.seen && !this.seen.addNew(value)) return;
    const size = heapSize(value) + (this.seen ? 32 : 8);
    this.meter.bytes += size;
    this.bytes += size;
    checkGroupSize(this.bytes, this.name);
    this.items.push(value);
  }
}

/** Gathers the elements of its inputs, which are arrays. */
class FlatList extends List {
  override add(value: Value | undefined): void {
    if (value !== undefined) this.merge(value);
  }
}

class MergedObjects implements Accumulator {
  private readonly merged: Doc = new Map();
  private bytes = 0;

  constructor(private readonly meter: MemoryMeter) {
    meter.bytes += heapSize(this.merged);
  }

  add(value: Value | undefined): void {
    if (isNullish(value)) return;
    if (isRaw(value, BsonType.object)) {
      for (const field = new FieldCursor(value.bytes, value.at); field.next(); ) {
        this.set(field.name(true), lazyValue(value.bytes, field.type, field.valueAt));
      }
    } else if (isDoc(value)) {
      for (const [name, field] of value) this.set(storedName(name), field);
    } else {
      fail(40400, `$mergeObjects requires object inputs, but found ${typeName(value)}`);
    }
  }

  state(): Value {
    return new Map(this.merged);
  }

  merge(state: Value): void {
    this.add(state);
  }

  result(): Value {
    return this.state();
  }

  retain(): void {
    for (const [name, field] of this.merged) this.merged.set(name, retained(field));
  }

  private set(name: string, field: Value): void {
    const { size } = this.merged;
    if (this.merged.set(name, field).size === size) return;
    const bytes = 24 + heapSize(field);
    this.meter.bytes += bytes;
    this.bytes += bytes;
    checkGroupSize(this.bytes, "$mergeObjects");
  }
}

export const COLLECTING_ACCUMULATORS: AccumulatorTable = {
  $push: ofExpression((meter) => new List(meter, "$push"), true),
  $addToSet: ofExpression((meter, { collator }) => new List(meter, "$addToSet", new ValueIndex(collator))),
  $concatArrays: ofExpression((meter) => new FlatList(meter, "$concatArrays"), true),
  $setUnion: ofExpression((meter, { collator }) => new FlatList(meter, "$setUnion", new ValueIndex(collator))),
  $mergeObjects: ofExpression((meter) => new MergedObjects(meter), true),
};
