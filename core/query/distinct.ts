// The values of a `distinct`, which must fit in one reply.
import { type Collator, collate, compareValues } from "../base/compare.ts";
import { encodedSize } from "../base/encode.ts";
import { fail } from "../base/errors.ts";
import { MAX_DOCUMENT_BYTES, type Value } from "../base/values.ts";
import { ValueIndex } from "./accumulator/value-index.ts";
import { sortSliced } from "./merge-sort.ts";
import { forEachSliced, type Sliced, shouldPause } from "./slicing.ts";

/** The size of `{ values: [] }`. */
const EMPTY_BYTES = 18;

export class DistinctValues {
  private readonly values: Value[] = [];
  /** The same values, as the collation sees them. */
  private readonly keys: Value[] = [];
  /** An index gives its values in ascending order. As long as they come so, they need no hashing and no sorting. */
  private seen: ValueIndex | undefined;
  private bytes = EMPTY_BYTES;

  constructor(private readonly collator: Collator | undefined) {}

  *addAll(values: readonly Value[]): Sliced<void> {
    for (const value of values) {
      const key = this.collator ? collate(value, this.collator) : value;
      if (!this.seen && this.keys.length > 0 && compareValues(this.keys[this.keys.length - 1], key) >= 0)
        yield* this.hashKeys();
      if (!this.seen || this.seen.addNew(key)) this.addNew(value, key);
      if (shouldPause()) yield;
    }
  }

  *ascending(): Sliced<Value[]> {
    const { keys, values } = this;
    if (!this.seen) return values;
    const order = yield* sortSliced([...keys.keys()], (left, right) => compareValues(keys[left], keys[right]));
    return order.map((at) => values[at]);
  }

  private hashKeys(): Sliced<void> {
    const seen = new ValueIndex();
    this.seen = seen;
    return forEachSliced(this.keys, (key) => seen.add(key));
  }

  private addNew(value: Value, key: Value): void {
    // An element has a type byte, and its index as a name.
    this.bytes += 2 + String(this.values.length).length + encodedSize(value);
    if (this.bytes > MAX_DOCUMENT_BYTES) fail(17217, "distinct too big, 16mb cap");
    this.values.push(value);
    this.keys.push(key);
  }
}
