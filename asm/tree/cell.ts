// A cell of a tree's node: a key, a u16 length, and that many bytes of value. The node's slot has the key's length.
//
// A key over 1,024 bytes keeps its first 1,024 here, then its u32 length and the u64 chain that has all of it.
// A value that would make the cell exceed half a node has LONG_VALUE set in its length, and the bytes here are its
// u32 length, the u64 chain that has its start, and whatever is left after the chain's last page.
import { Bytes } from "../base/bytes";
import { compareBytes, copyBytes } from "../base/memory";
import { Span, spanOf } from "../base/span";
import { CHAIN_PAGE_CAPACITY, chainPages, readChain, retireChain, writeChain } from "../pages/chain";
import { PageRef } from "../pages/page";
import { Store } from "../pages/store";
import { View } from "../pages/view";
import { Tree } from "./tree";

export const MAX_INLINE_KEY: usize = 1024;
export const MAX_CELL_BYTES: usize = 8140;
const CHAIN_HEAD_BYTES: usize = 12;
const LONG_VALUE: usize = 0x8000;

const comparedKey = new Bytes();
const longKey = new Bytes();
const longValue = new Bytes();

/** The length that a key has in its cell. */
export function storedKeyLength(length: usize): usize {
  return length > MAX_INLINE_KEY ? MAX_INLINE_KEY + CHAIN_HEAD_BYTES : length;
}

function valueField(cell: usize, keyLength: usize): usize {
  return load<u16>(cell + keyLength) as usize;
}

export function cellSize(cell: usize, keyLength: usize): usize {
  return keyLength + 2 + (valueField(cell, keyLength) & ~LONG_VALUE);
}

export function hasInlineValueOf(cell: usize, keyLength: usize, length: usize): bool {
  return length < LONG_VALUE && valueField(cell, keyLength) == length;
}

export function hasLongValue(cell: usize, keyLength: usize): bool {
  return valueField(cell, keyLength) >= LONG_VALUE;
}

export function inlineValue(cell: usize, keyLength: usize): usize {
  return cell + keyLength + 2;
}

export function valueLength(cell: usize, keyLength: usize): usize {
  const field = valueField(cell, keyLength);
  return field < LONG_VALUE ? field : load<u32>(cell + keyLength, 2);
}

function readLongKey(store: Store, cell: usize, into: Bytes): Span {
  readChain(store, load<PageRef>(cell + MAX_INLINE_KEY, 4), load<u32>(cell + MAX_INLINE_KEY), into);
  return spanOf(into.start, into.length);
}

/** A long key is good until the next one is read. */
export function cellKey(store: Store, cell: usize, keyLength: usize): Span {
  return keyLength <= MAX_INLINE_KEY ? spanOf(cell, keyLength) : readLongKey(store, cell, longKey);
}

/** A long value is good until the next one is read. */
export function cellValue(store: Store, cell: usize, keyLength: usize): Span {
  const field = valueField(cell, keyLength);
  const value = cell + keyLength + 2;
  return field < LONG_VALUE ? spanOf(value, field) : readLongValue(store, value, field & ~LONG_VALUE);
}

function readLongValue(store: Store, head: usize, storedLength: usize): Span {
  const tailLength = storedLength - CHAIN_HEAD_BYTES;
  longValue.length = 0;
  longValue.reserve(load<u32>(head));
  readChain(store, load<PageRef>(head, 4), (load<u32>(head) as usize) - tailLength, longValue);
  longValue.append(head + CHAIN_HEAD_BYTES, tailLength);
  return spanOf(longValue.start, longValue.length);
}

export function compareCell(store: Store, cell: usize, keyLength: usize, key: usize, length: usize): i32 {
  if (keyLength <= MAX_INLINE_KEY) return compareBytes(cell, keyLength, key, length);
  const order = compareBytes(cell, MAX_INLINE_KEY, key, min(length, MAX_INLINE_KEY));
  if (order != 0) return order;
  readLongKey(store, cell, comparedKey);
  return compareBytes(comparedKey.start, comparedKey.length, key, length);
}

/** The length field of a new cell. */
function valueFieldFor(keyLength: usize, length: usize): usize {
  const room = MAX_CELL_BYTES - keyLength - 2;
  if (length <= room) return length;
  const tailLength = length % CHAIN_PAGE_CAPACITY;
  return LONG_VALUE | (CHAIN_HEAD_BYTES + (CHAIN_HEAD_BYTES + tailLength <= room ? tailLength : 0));
}

export function cellSizeFor(keyLength: usize, length: usize): usize {
  return keyLength + 2 + (valueFieldFor(keyLength, length) & ~LONG_VALUE);
}

function writeChainHead(view: View, tree: Tree, at: usize, source: usize, length: usize, chained: usize): void {
  store<u32>(at, length as u32);
  store<PageRef>(at, writeChain(view, source, chained), 4);
  tree.pages += chainPages(chained);
  tree.chains++;
}

export function writeKey(view: View, tree: Tree, cell: usize, key: usize, length: usize): void {
  copyBytes(cell, key, min(length, MAX_INLINE_KEY));
  if (length > MAX_INLINE_KEY) writeChainHead(view, tree, cell + MAX_INLINE_KEY, key, length, length);
}

export function writeValue(view: View, tree: Tree, cell: usize, keyLength: usize, value: usize, length: usize): void {
  const field = valueFieldFor(keyLength, length);
  const at = cell + keyLength + 2;
  store<u16>(cell + keyLength, field as u16);
  if (field < LONG_VALUE) {
    copyBytes(at, value, length);
    return;
  }
  const tailLength = (field & ~LONG_VALUE) - CHAIN_HEAD_BYTES;
  writeChainHead(view, tree, at, value, length, length - tailLength);
  copyBytes(at + CHAIN_HEAD_BYTES, value + length - tailLength, tailLength);
}

function retireChainAt(view: View, tree: Tree, head: usize): void {
  tree.pages -= retireChain(view, load<PageRef>(head, 4));
  tree.chains--;
}

export function retireChains(view: View, tree: Tree, cell: usize, keyLength: usize): void {
  if (keyLength > MAX_INLINE_KEY) retireChainAt(view, tree, cell + MAX_INLINE_KEY);
  if (hasLongValue(cell, keyLength)) retireChainAt(view, tree, cell + keyLength + 2);
}

/** Where the cell keeps the reference to its key's chain, or zero if there is none. */
export function keyChainAt(cell: usize, keyLength: usize): usize {
  return keyLength > MAX_INLINE_KEY ? cell + MAX_INLINE_KEY + 4 : 0;
}

export function valueChainAt(cell: usize, keyLength: usize): usize {
  return valueField(cell, keyLength) >= LONG_VALUE ? cell + keyLength + 6 : 0;
}
