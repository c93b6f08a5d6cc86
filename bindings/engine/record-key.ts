// The key under which a collection's tree keeps a document, and by which an index names it.
//
// Today it is a counter of 48 bits, which is a plain number here and six big-endian bytes in a tree. Only this folder may
// know that. Elsewhere keys can be compared with `===` and kept in a Map or a Set, and all else goes through this file.
import { RECORD_ID_BYTES } from "../../asm/shared.ts";
import type { TreeEntry, TreeId, View } from "./view.ts";

declare const OPAQUE: unique symbol;

export interface RecordKey {
  readonly [OPAQUE]: true;
}

/** Returns the key of a batch's document, given its position. */
export type KeyAt = (index: number) => RecordKey;

type Counter = number & RecordKey;

/** A list of keys that takes little memory, and sorts in the order of their tree. */
export interface PackedRecordKeys extends Iterable<RecordKey> {
  [index: number]: RecordKey;
  readonly length: number;
  subarray(start: number, end?: number): PackedRecordKeys;
  sort(): PackedRecordKeys;
}

export interface IndexEntry {
  readonly key: string;
  readonly recordKey: RecordKey;
}

/** The room that `writeRecordKey` needs. */
export const MAX_RECORD_KEY_BYTES = RECORD_ID_BYTES;

/** Counters stay below this in practice. */
const RECORDS_PER_TREE = 2 ** 36;
const NO_VALUE = Buffer.alloc(0);

/** Returns the key of the nth record ever inserted. Above this folder it is for the oplog, whose entries are counted. */
export function nthRecord(position: number): RecordKey {
  return position as Counter;
}

/** Returns the number that `showRecordId` and `validate` show, which is the inverse of `nthRecord`. */
export function recordNumber(key: RecordKey): number {
  return key as Counter;
}

export function compareRecordKeys(left: RecordKey, right: RecordKey): number {
  return recordNumber(left) - recordNumber(right);
}

/** Returns a key for a Map that holds the records of several trees. Two records share one very rarely. */
export function keyAcrossTrees(tree: TreeId, key: RecordKey): unknown {
  return tree * RECORDS_PER_TREE + recordNumber(key);
}

export function packedRecordKeys(length: number): PackedRecordKeys {
  return new Float64Array(length) as Float64Array & PackedRecordKeys;
}

/** Returns the offset after the key. */
export function writeRecordKey(key: RecordKey, bytes: Buffer, at: number): number {
  return bytes.writeUIntBE(recordNumber(key), at, RECORD_ID_BYTES);
}

/** Reads what `writeRecordKey` wrote, or the start of a unique index's value. Bytes that damage has cut off count as 0. */
export function readRecordKey(bytes: Uint8Array, at = 0): RecordKey {
  let counter = 0;
  for (let i = at; i < at + RECORD_ID_BYTES; i++) counter = counter * 256 + (bytes[i] ?? 0);
  return nthRecord(counter);
}

/** Returns the key as its collection's tree has it. */
export function treeKeyOf(key: RecordKey): string {
  let treeKey = "";
  for (let rest = recordNumber(key); treeKey.length < RECORD_ID_BYTES; rest = Math.floor(rest / 256)) {
    treeKey = String.fromCharCode(rest % 256) + treeKey;
  }
  return treeKey;
}

/** Returns the bound from which a scan of a collection's tree meets the records after this one, or else all. */
export function treeKeyAfter(key: RecordKey | undefined): string {
  return key === undefined ? "" : treeKeyOf(nthRecord(recordNumber(key) + 1));
}

/** Returns the record that a key names, in a collection's tree or in an index that is not unique. */
export function recordKeyIn(treeKey: string): RecordKey {
  let counter = 0;
  for (let at = treeKey.length - RECORD_ID_BYTES; at < treeKey.length; at++) {
    counter = counter * 256 + treeKey.charCodeAt(at);
  }
  return nthRecord(counter || 0);
}

/** asm/collection/entries.ts has the layout of an entry. */
export function makeIndexEntry(key: string, recordKey: RecordKey, isUnique: boolean): TreeEntry {
  const record = treeKeyOf(recordKey);
  return isUnique ? { key, value: Buffer.from(record, "latin1") } : { key: key + record, value: NO_VALUE };
}

export function readIndexEntry({ key, value }: TreeEntry, isUnique: boolean): IndexEntry {
  if (isUnique) return { key, recordKey: readRecordKey(value) };
  return { key: key.slice(0, -RECORD_ID_BYTES), recordKey: recordKeyIn(key) };
}

/** All the keys from the first record of a tree to its last, whether or not a record has them. */
export class RecordKeySpan {
  readonly length: number;
  private readonly first: number;

  /** The tree must not be empty. */
  constructor(view: View, tree: TreeId) {
    const endFrom = (key: string, reverse: boolean): number =>
      recordNumber(recordKeyIn(view.readEntries(tree, key, reverse, 1)[0].key));
    this.first = endFrom("", false);
    this.length = endFrom("\xff", true) - this.first + 1;
  }

  at(position: number): RecordKey {
    return nthRecord(this.first + position);
  }
}

/** A set that may hold most of a large collection's records. It takes a bit for each that the collection ever had. */
export class RecordSet {
  private readonly bits: Uint8Array;

  constructor(view: View, tree: TreeId) {
    this.bits = new Uint8Array(Math.floor(view.stats(tree).lastRecordId / 8) + 1);
  }

  add(key: RecordKey): void {
    const counter = recordNumber(key);
    this.bits[Math.floor(counter / 8)] |= 1 << (counter % 8);
  }

  has(key: RecordKey): boolean {
    const counter = recordNumber(key);
    return (this.bits[Math.floor(counter / 8)] & (1 << (counter % 8))) !== 0;
  }
}
