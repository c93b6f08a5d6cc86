// A B+tree's description. A view has a table of them, which a checkpoint stores as it is.
import { View } from "../pages/view";
import * as shared from "../shared";
import { TreeKind } from "../shared";

export const RECORD_ID_BYTES = shared.RECORD_ID_BYTES as usize;

@unmanaged
export class Tree {
  /** Zero while it is empty. */
  root: u64;
  count: u64;
  valueBytes: u64;
  /** The highest record id that it has ever had. */
  lastRecordId: u64;
  id: u32;
  kind: TreeKind;
  pages: u32;
  /** How many of its keys and values are in chains. */
  chains: u32;
}

export const TREE_BYTES = offsetof<Tree>();

export function hasTree(view: View, id: u32): bool {
  return (id as usize) * TREE_BYTES < view.trees.length && treeSlot(view, id).kind != TreeKind.unused;
}

export function treeSlot(view: View, id: u32): Tree {
  return changetype<Tree>(view.trees.start + (id as usize) * TREE_BYTES);
}

/** Good until the view gains a tree. */
export function treeOf(view: View, id: u32): Tree {
  assert(hasTree(view, id), "no such tree");
  return treeSlot(view, id);
}

export function readRecordId(at: usize): u64 {
  return bswap<u64>(load<u64>(at)) >> 16;
}

/** Writes eight bytes, of which the last two are spare. */
export function writeRecordId(at: usize, recordId: u64): void {
  store<u64>(at, bswap<u64>(recordId << 16));
}
