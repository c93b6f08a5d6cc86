// Accumulators that gather their values into one array or object.
import { fail } from "../../base/errors.ts";
import { type Doc, isDoc, isNullish, typeName, type Value } from "../../base/values.ts";
import { heapSize, MAX_VALUE_BYTES } from "../spill/budget.ts";
import { type Accumulator, type AccumulatorTable, type MemoryMeter, ofExpression } from "./accumulator.ts";
import { ValueIndex } from "./value-index.ts";

const SET_BYTES = 256;

export function checkGroupSize(bytes: number, name: string): void {
  if (bytes > MAX_VALUE_BYTES) fail("ExceededMemoryLimit", `${name} used too much memory for one group`);
}

class List implements Accumulator {
  private readonly items: Value[] = [];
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
    if (!Array.isArray(state)) fail("TypeMismatch", `${this.name} takes arrays, but found ${typeName(state)}`);
    for (const item of state) this.keep(item);
  }

  result(): Value {
    return this.state();
  }

  private keep(value: Value): void {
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
    if (!isDoc(value)) fail(40400, `$mergeObjects requires object inputs, but found ${typeName(value)}`);
    for (const [name, field] of value) {
      const size = this.merged.has(name) ? 0 : 24 + heapSize(field);
      this.meter.bytes += size;
      this.bytes += size;
      checkGroupSize(this.bytes, "$mergeObjects");
      this.merged.set(name, field);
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
}

export const COLLECTING_ACCUMULATORS: AccumulatorTable = {
  $push: ofExpression((meter) => new List(meter, "$push")),
  $addToSet: ofExpression((meter, { collator }) => new List(meter, "$addToSet", new ValueIndex(collator))),
  $concatArrays: ofExpression((meter) => new FlatList(meter, "$concatArrays")),
  $setUnion: ofExpression((meter, { collator }) => new FlatList(meter, "$setUnion", new ValueIndex(collator))),
  $mergeObjects: ofExpression((meter) => new MergedObjects(meter)),
};
