// The calls that need no store: keys and hashes of single values, and the routing of a batch.
import { Bytes } from "./base/bytes";
import { readTexts } from "./base/program";
import { FieldFinder } from "./bson/fields";
import { documentSize, fieldOf } from "./bson/walk";
import { input, inputProgram, output } from "./exchange";
import { hashField } from "./keys/hash";
import { appendDirectedKey } from "./keys/key";
import { boundsUpTo, KeyPattern } from "./keys/pattern";

const key = new Bytes();

/** The input is a value. The output is its key, whose length is the answer. */
export function encodeKey(type: u32, descending: bool): usize {
  output.clear();
  appendDirectedKey(output, type, input.start, descending);
  return output.length;
}

export function hashValue(type: u32): i64 {
  return hashField(fieldOf(type, input.start));
}

/**
 * The input is a key pattern with ascending bounds, and then documents from `documentsOffset`. The output has an i32
 * for each document: how many bounds are at or below its key, or -1 if an array leaves it without a single key.
 */
export function placeDocuments(documentsOffset: usize): void {
  const end = input.end;
  input.length = documentsOffset;
  const program = inputProgram();
  const finder = FieldFinder.read(program);
  const pattern = KeyPattern.read(program, finder);
  const bounds = readTexts(program);
  output.clear();
  for (let document = input.end, count = 0; document < end; document += documentSize(document), count++) {
    if (count % 4 == 0) pattern.hashAhead(document, end);
    finder.locate(document);
    key.clear();
    output.push<i32>(pattern.appendSingleKey(key) ? boundsUpTo(bounds, key.start, key.length) : -1);
  }
  program.free();
}
