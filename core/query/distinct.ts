// The values of a `distinct`, which must fit in one reply.
import { type Collator, collate } from "../base/compare.ts";
import { encodedSize } from "../base/encode.ts";
import { fail } from "../base/errors.ts";
import { compareKeys, encodeKey, type Key } from "../base/keys.ts";
import { MAX_DOCUMENT_BYTES, type Value } from "../base/values.ts";
import { sortSliced } from "./merge-sort.ts";
import { forEachSliced, mapSliced, type Sliced } from "./slicing.ts";

/** The size of `{ values: [] }`. */
const EMPTY_BYTES = 18;

export class DistinctValues {
  private readonly seen = new Set<Key>();
  private readonly entries: { readonly key: Key; readonly value: Value }[] = [];
  private bytes = EMPTY_BYTES;

  constructor(private readonly collator: Collator | undefined) {}

  addAll(values: readonly Value[]): Sliced<void> {
    return forEachSliced(values, (value) => this.add(value));
  }

  *ascending(): Sliced<Value[]> {
    const entries = yield* sortSliced(this.entries, (left, right) => compareKeys(left.key, right.key));
    return yield* mapSliced(entries, ({ value }) => value);
  }

  add(value: Value): void {
    const key = encodeKey(collate(value, this.collator));
    if (this.seen.has(key)) return;
    // An element has a type byte, and its index as a name.
    this.bytes += 2 + String(this.entries.length).length + encodedSize(value);
    if (this.bytes > MAX_DOCUMENT_BYTES) fail(17217, "distinct too big, 16mb cap");
    this.seen.add(key);
    this.entries.push({ key, value });
  }
}
