import { expect, test } from "vitest";
import {
  compareRecordKeys,
  MAX_RECORD_KEY_BYTES,
  makeIndexEntry,
  nthRecord,
  readIndexEntry,
  readRecordKey,
  recordKeyIn,
  treeKeyAfter,
  treeKeyOf,
  writeRecordKey,
} from "../../../bindings/engine/record-key.ts";

const ASCENDING = [1, 255, 256, 2 ** 31, 2 ** 32 + 1, 2 ** 48 - 2].map(nthRecord);

test("keys compare as their trees order them", () => {
  const sorted = ASCENDING.toReversed().sort(compareRecordKeys);
  expect(sorted).toEqual(ASCENDING);
  expect(ASCENDING.map(treeKeyOf).sort().map(recordKeyIn)).toEqual(ASCENDING);
});

test("a key is six big-endian bytes in the file", () => {
  expect(treeKeyOf(nthRecord(2 ** 32 + 258))).toBe("\x00\x01\x00\x00\x01\x02");
  expect(treeKeyAfter(nthRecord(255))).toBe("\x00\x00\x00\x00\x01\x00");
  expect(treeKeyAfter(undefined)).toBe("");
});

test.each(ASCENDING)("the key %d is read back from bytes and from both kinds of index entry", (recordKey) => {
  const bytes = Buffer.alloc(1 + MAX_RECORD_KEY_BYTES);
  writeRecordKey(recordKey, bytes, 1);
  expect(readRecordKey(bytes, 1)).toBe(recordKey);
  for (const isUnique of [true, false]) {
    expect(readIndexEntry(makeIndexEntry("k", recordKey, isUnique), isUnique)).toEqual({ key: "k", recordKey });
  }
});
