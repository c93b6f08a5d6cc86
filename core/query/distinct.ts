// The values of a `distinct`, which must fit in one reply.
import { type Collator, collate, compareValues } from "../base/compare.ts";
import { encodedSize } from "../base/encode.ts";
import { fail } from "../base/errors.ts";
import { MAX_DOCUMENT_BYTES, type Value } from "../base/values.ts";
import { ValueIndex } from "./accumulator/value-index.ts";
import { sortSliced } from "./merge-sort.ts";
import { forEachSliced, mapSliced, type Sliced } from "./slicing.ts";

/** The size of `{ values: [] }`. */
const EMPTY_BYTES = 18;

export class DistinctValues {
  private readonly seen = new ValueIndex();
  /** A key is the value as its collation sees it. */
  private readonly entries: { readonly key: Value; readonly value: Value }[] = [];
  private bytes = EMPTY_BYTES;

  constructor(private readonly collator: Collator | undefined) {}

  addAll(values: readonly Value[]): Sliced<void> {
    return forEachSliced(values, (value) => this.add(value));
  }

  *ascending(): Sliced<Value[]> {
    const entries = yield* sortSliced(this.entries, (left, right) => compareValues(left.key, right.key));
    return yield* mapSliced(entries, ({ value }) => value);
  }

  add(value: Value): void {
    const key = collate(value, this.collator);
    if (!this.seen.addNew(key)) return;
    // An element has a type byte, and its index as a name.
    this.bytes += 2 + String(this.entries.length).length + encodedSize(value);
    if (this.bytes > MAX_DOCUMENT_BYTES) fail(17217, "distinct too big, 16mb cap");
    this.entries.push({ key, value });
  }
}
