// The calls that need no store: keys and hashes of single values, and the routing of a batch.
import { copyBytes } from "./base/memory";
import { documentSize, fieldOf, valueSize } from "./bson/walk";
import { input, output } from "./exchange";
import { Bounds } from "./keys/bounds";
import { hashField } from "./keys/hash";
import { appendDirectedKey } from "./keys/key";

/** The input is a value. The output is its key, whose length is the answer. */
export function encodeKey(type: u32, descending: bool): usize {
  output.clear();
  appendDirectedKey(output, type, input.start, descending);
  return output.length;
}

/**
 * The input is values, each after two bytes: whether it descends, and its type. Every `width` of them make one compound
 * key. The output has each key after its u32 length.
 */
export function encodeKeys(width: i32): void {
  output.clear();
  for (let at = input.start; at < input.end; ) {
    output.push<u32>(0);
    const offset = output.length;
    for (let i = 0; i < width; i++, at += 2 + valueSize(load<u8>(at, 1), at + 2)) {
      appendDirectedKey(output, load<u8>(at, 1), at + 2, load<bool>(at));
    }
    store<u32>(output.start + offset - 4, (output.length - offset) as u32);
  }
}

export function hashValue(type: u32): i64 {
  return hashField(fieldOf(type, input.start));
}

/** The input is documents. The output has each one's place among the bounds, as an i32. */
export function placeDocuments(bounds: Bounds): void {
  output.clear();
  for (let document = input.start, count = 0; document < input.end; document += documentSize(document), count++) {
    if (count % 4 == 0 && document + documentSize(document) < input.end) bounds.pattern.hashAhead(document, input.end);
    output.push<i32>(bounds.placeOf(document));
  }
  bounds.pattern.forgetHashes();
}

/** The input is a value. */
export function placeValue(bounds: Bounds, type: u32): i32 {
  return bounds.placeOfValue(fieldOf(type, input.start));
}

/** The input is an i32 for each document, its offset in an output of that length or -1, and then the documents. */
export function arrangeDocuments(count: usize, length: usize): void {
  output.clear();
  output.extend(length);
  const offsetsEnd = input.start + count * 4;
  for (let at = input.start, document = offsetsEnd; at < offsetsEnd; at += 4, document += documentSize(document)) {
    if (load<i32>(at) >= 0) copyBytes(output.start + load<usize>(at), document, documentSize(document));
  }
}
