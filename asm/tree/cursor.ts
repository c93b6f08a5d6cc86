// A place in a tree. It holds page addresses, so it is good only until the cache is trimmed or the tree is changed
// through another cursor. Seeking makes it good again.
import { compareBytes } from "../base/memory";
import { Span, spanLength, spanStart } from "../base/span";
import { fetch, layoutVersion } from "../pages/cache";
import { numberOf, PageRef, refOf } from "../pages/page";
import { View } from "../pages/view";
import { TreeKind } from "../shared";
import { cellKey, cellValue } from "./cell";
import { cellAt, childAddress, childAt, countOf, keyLengthAt, levelOf, placeInChild, search } from "./node";
import { touchLikelyEntry, touchSlots } from "./touch";
import { Tree, treeOf } from "./tree";

const MAX_LEVELS = 24;

/** Takes CURSOR_BYTES, zeroed: the node and the child at each level above the leaf follow the fields. */
@unmanaged
export class Cursor {
  view: View;
  tree: Tree;
  /** Zero in an empty tree. */
  leaf: usize;
  slot: i32;
  rootLevel: i32;
  /** Whether every step down took the last child. */
  isRightmost: bool;
  private version: u64;

  nodeAt(level: i32): usize {
    return level == 0 ? this.leaf : load<usize>(this.levelAddress(level));
  }

  childIndexAt(level: i32): i32 {
    return load<i32>(this.levelAddress(level), 4);
  }

  /** Goes to the first entry at or above the key, or to the end of a leaf. True if the key is there. */
  seek(view: View, treeId: u32, key: usize, length: usize): bool {
    const tree = treeOf(view, treeId);
    // A batch often stays in one leaf.
    if (this.version == layoutVersion && this.tree == tree && this.leaf != 0) {
      const place = search(view.store, this.leaf, key, length);
      this.slot = place >> 1;
      if (place > 0 && (this.isRightmost || this.slot < countOf(this.leaf))) return (place & 1) != 0;
    }
    this.view = view;
    this.tree = tree;
    return this.descend(key, length);
  }

  /** Goes forward (1) to the first entry at or above the bound, or back (-1) to the last below it. False if there is none. */
  seekBeyond(view: View, treeId: u32, bound: Span, direction: i32): bool {
    this.seek(view, treeId, spanStart(bound), spanLength(bound));
    return direction > 0 ? this.settle() : this.step(-1);
  }

  /** Whether a walk in this direction has crossed the bound to come to the present entry. */
  isBeyond(bound: Span, direction: i32): bool {
    const key = this.key();
    return compareBytes(spanStart(key), spanLength(key), spanStart(bound), spanLength(bound)) >= 0 == direction > 0;
  }

  /** As `seekBeyond`, from an entry before the bound. It tries the next entry first, which costs much less than a search. */
  leap(bound: Span, direction: i32): bool {
    return (
      this.step(direction) &&
      (this.isBeyond(bound, direction) || this.seekBeyond(this.view, this.tree.id, bound, direction))
    );
  }

  /** Goes on to the last entry before the bound, or else to the first beyond it. False at the end of the tree. */
  leapToLast(bound: Span, direction: i32): bool {
    if (!this.step(direction)) return false;
    if (this.isBeyond(bound, direction)) return true;
    this.seekBeyond(this.view, this.tree.id, bound, direction);
    return this.step(-direction);
  }

  /** How many entries of its leaf come before the bound, from the present one on. */
  entriesBefore(bound: Span, direction: i32): i32 {
    const boundSlot = search(this.view.store, this.leaf, spanStart(bound), spanLength(bound)) >> 1;
    return direction > 0 ? boundSlot - this.slot : this.slot + 1 - boundSlot;
  }

  /** Whether there is an entry here. At the end of a leaf, it moves on to the next. */
  @inline
  settle(): bool {
    return this.leaf != 0 && (this.slot < countOf(this.leaf) || this.changeLeaf(1));
  }

  /** Moves one entry forward (1) or back (-1). False at the end of the tree. */
  @inline
  step(direction: i32): bool {
    this.slot += direction;
    return this.leaf != 0 && ((this.slot as u32) < (countOf(this.leaf) as u32) || this.changeLeaf(direction));
  }

  @inline
  key(): Span {
    return cellKey(this.view.store, cellAt(this.leaf, this.slot), keyLengthAt(this.leaf, this.slot));
  }

  @inline
  value(): Span {
    return cellValue(this.view.store, cellAt(this.leaf, this.slot), keyLengthAt(this.leaf, this.slot));
  }

  /** The node at that level, in a form that may be changed. */
  writableAt(level: i32): usize {
    const node = this.nodeAt(level);
    if (this.view.isWritable(node)) return node;
    const copy = this.view.makeWritable(node);
    if (level == 0) this.leaf = copy;
    else store<usize>(this.levelAddress(level), copy);
    if (level == this.rootLevel) this.tree.root = refOf(copy);
    else store<PageRef>(childAddress(this.writableAt(level + 1), this.childIndexAt(level + 1)), refOf(copy));
    return copy;
  }

  private levelAddress(level: i32): usize {
    return changetype<usize>(this) + offsetof<Cursor>() + (level as usize) * 8;
  }

  private setLevel(level: i32, node: usize, child: i32): void {
    store<usize>(this.levelAddress(level), node);
    store<i32>(this.levelAddress(level), child, 4);
  }

  private descend(key: usize, length: usize): bool {
    const store = this.view.store;
    const previous = this.version == layoutVersion ? this.leaf : 0;
    // A failed read leaves the path half made.
    this.leaf = 0;
    this.slot = 0;
    this.rootLevel = 0;
    this.isRightmost = true;
    if (this.tree.root == 0) return false;
    let node = fetch(store, this.tree.root);
    this.rootLevel = levelOf(node);
    assert(this.rootLevel < MAX_LEVELS, "a tree is too deep");
    for (let level = this.rootLevel; level > 0; level--) {
      const child = (search(store, node, key, length) + 1) >> 1;
      if (child < countOf(node)) this.isRightmost = false;
      this.setLevel(level, node, child);
      if (level == 1) {
        const leaf = store.cached(numberOf(childAt(node, child)));
        if (leaf != 0 && previous != 0) touchLikelyEntry(leaf, previous, placeInChild(node, child, key, length));
        if (this.tree.kind == TreeKind.records) touchSlots(leaf);
      }
      node = fetch(store, childAt(node, child));
    }
    const place = search(store, node, key, length);
    this.leaf = node;
    this.slot = place >> 1;
    this.version = layoutVersion;
    return (place & 1) != 0;
  }

  /** No leaf is empty, so the neighbour has the next entry. */
  private changeLeaf(direction: i32): bool {
    let level = 1;
    while (level <= this.rootLevel && this.childIndexAt(level) == (direction > 0 ? countOf(this.nodeAt(level)) : 0)) {
      level++;
    }
    if (level > this.rootLevel) return false;
    let node = this.nodeAt(level);
    let child = this.childIndexAt(level) + direction;
    this.version = 0;
    for (; level > 0; level--) {
      this.setLevel(level, node, child);
      node = fetch(this.view.store, childAt(node, child));
      child = direction > 0 ? 0 : countOf(node);
    }
    this.leaf = node;
    this.slot = direction > 0 ? 0 : child - 1;
    return true;
  }
}

export const CURSOR_BYTES = offsetof<Cursor>() + MAX_LEVELS * 8;
