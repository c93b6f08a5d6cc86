// The calls on one tree's raw entries. The input is a key, followed by the value where there is one.
import { spanLength, spanStart } from "./base/span";
import { input, output } from "./exchange";
import { isCacheOverfull, trimCache } from "./pages/cache";
import { View } from "./pages/view";
import { TreeKind } from "./shared";
import { createTreeAt, put, remove, sharedCursor } from "./tree/change";
import { hasTree, Tree, treeOf } from "./tree/tree";

/** Answers with its id, the lowest that is free. */
export function createTree(view: View, kind: TreeKind): u32 {
  let id: u32 = 0;
  while (hasTree(view, id)) id++;
  createTreeAt(view, id, kind);
  return id;
}

/** The address of its description, or zero. */
export function describeTree(view: View, id: u32): Tree | null {
  return hasTree(view, id) ? treeOf(view, id) : null;
}

export function putEntry(view: View, treeId: u32, keyLength: usize): void {
  trimCache();
  put(view, treeId, input.start, keyLength, input.start + keyLength, input.length - keyLength);
}

export function removeEntry(view: View, treeId: u32): bool {
  trimCache();
  return remove(view, treeId, input.start, input.length);
}

/** The output is the value. */
export function getEntry(view: View, treeId: u32): bool {
  trimCache();
  if (!sharedCursor.seek(view, treeId, input.start, input.length)) return false;
  const value = sharedCursor.value();
  output.clear();
  output.append(spanStart(value), spanLength(value));
  return true;
}

function appendCounted(start: usize, length: usize): void {
  output.push<u32>(length as u32);
  output.append(start, length);
}

/**
 * Puts out entries from the key upward (1), or from below it downward (-1): a key and a value each, after their u32
 * lengths. It may stop early, but only at the end of the tree does it put out none.
 */
export function readEntries(view: View, treeId: u32, direction: i32, maxCount: i32, maxBytes: usize): void {
  const cursor = sharedCursor;
  trimCache();
  output.clear();
  cursor.seek(view, treeId, input.start, input.length);
  let hasEntry = direction > 0 ? cursor.settle() : cursor.step(-1);
  for (let count = 1; hasEntry; count++) {
    const key = cursor.key();
    appendCounted(spanStart(key), spanLength(key));
    const value = cursor.value();
    appendCounted(spanStart(value), spanLength(value));
    hasEntry = count < maxCount && output.length < maxBytes && !isCacheOverfull() && cursor.step(direction);
  }
}
