// Accumulators that gather their values into one array or object.
import { FieldCursor } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { isRepeatedName } from "../../base/irregular.ts";
import { decoded, isRaw, lazyValue, opened, rawSize, retained } from "../../base/raw.ts";
import { BsonType, isDoc, isNullish, RawValue, typeName, type Value } from "../../base/values.ts";
import { heapSize, MAX_VALUE_BYTES } from "../spill/budget.ts";
import { type Accumulator, type AccumulatorTable, type MemoryMeter, ofExpression } from "./accumulator.ts";
import { ValueIndex } from "./value-index.ts";

const SET_BYTES = 256;
const MERGED_FIELD_BYTES = 64;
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

interface MergedField {
  value: Value;
  /** The number of the input that gave the value. Within one input, only the first field of a name counts. */
  input: number;
}

class MergedObjects implements Accumulator {
  private readonly fields = new Map<string, MergedField>();
  private inputs = 0;
  private bytes = 0;

  constructor(private readonly meter: MemoryMeter) {
    meter.bytes += heapSize(new Map());
  }

  add(value: Value | undefined): void {
    if (isNullish(value)) return;
    this.inputs++;
    if (isRaw(value, BsonType.object)) {
      for (const field = new FieldCursor(value.bytes, value.at); field.next(); ) {
        this.set(field.name(true), lazyValue(value.bytes, field.type, field.valueAt));
      }
    } else if (isDoc(value)) {
      for (const [name, field] of value) if (!isRepeatedName(name)) this.set(name, field);
    } else {
      fail(40400, `$mergeObjects requires object inputs, but found ${typeName(value)}`);
    }
  }

  state(): Value {
    return new Map(Array.from(this.fields, ([name, { value }]) => [name, value]));
  }

  merge(state: Value): void {
    this.add(state);
  }

  result(): Value {
    return this.state();
  }

  retain(): void {
    for (const field of this.fields.values()) field.value = retained(field.value);
  }

  private set(name: string, value: Value): void {
    const known = this.fields.get(name);
    if (!known) {
      this.addField(name, value);
    } else if (known.input !== this.inputs) {
      known.value = value;
      known.input = this.inputs;
    }
  }

  private addField(name: string, value: Value): void {
    this.fields.set(name, { value, input: this.inputs });
    const bytes = MERGED_FIELD_BYTES + heapSize(value);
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
