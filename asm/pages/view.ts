// A view is a set of trees on a store's pages: the main one, a read-only snapshot of it, or a branch, which is a
// snapshot that takes writes of its own and is always thrown away. A stage is a branch whose trees can take the place
// of the main view's, provided that those have not changed since the fork.
import { Bytes } from "../base/bytes";
import { equalBytes, release } from "../base/memory";
import { ViewKind } from "../shared";
import { clearBit, setBit } from "./bitmap";
import { changeLayout, dropFrame, isDirty, markDirty, takeFrame } from "./cache";
import { numberOf, PAGE_BYTES, PageRef, refOf, setIdentity } from "./page";
import { BRANCH_BIT, Pin, Store } from "./store";

@unmanaged
export class View {
  /** The trees' descriptions, by tree id. */
  trees: Bytes = new Bytes();
  /** The changes since the last journal record, if they are being kept. */
  log: Bytes | null = null;
  pin: Pin | null = null;
  /** The size of the keys and values that it has put or removed without a log, as a branch does. */
  unloggedBytes: u64 = 0;
  /** The numbers of the pages that a branch has taken. */
  private branchPages: Bytes = new Bytes();
  /** A stage keeps the table of trees that it began with, and the numbers of the main view's pages that it has replaced. */
  private baseTrees: Bytes = new Bytes();
  private replacedPages: Bytes = new Bytes();

  constructor(
    public store: Store,
    public kind: ViewKind,
  ) {}

  /** It sees the changes of this epoch and of the earlier ones. */
  get epoch(): u32 {
    const pin = this.pin;
    return pin ? pin.epoch : this.store.epoch;
  }

  /** The birth of the pages that this view makes. */
  private get birth(): u32 {
    const pin = this.pin;
    return pin ? BRANCH_BIT | pin.epoch : this.store.epoch;
  }

  @inline
  private owns(number: u32): bool {
    const birth = this.store.birthOf(number);
    if (this.pin) return birth == this.birth;
    const newest = this.store.newestPin;
    return newest ? birth > newest.epoch : true;
  }

  /** Whether the page may be changed with no change to the reference to it. */
  @inline
  isWritable(page: usize): bool {
    return isDirty(page) && this.owns(numberOf(refOf(page)));
  }

  newPage(): usize {
    const number = this.takeNumber();
    return this.identify(takeFrame(this.store, number), number);
  }

  /** A page with the same content that may be changed. The reference to it must then be updated. */
  makeWritable(page: usize): usize {
    const store = this.store;
    const ref = refOf(page);
    if (this.owns(numberOf(ref))) return this.identify(page, numberOf(ref));
    const number = this.takeNumber();
    let copy = page;
    if (isDirty(page) || store.readers > 0) {
      copy = takeFrame(store, number);
      memory.copy(copy, page, PAGE_BYTES);
    } else {
      // Only a checkpoint needs the original, and has it in the file.
      store.setCached(numberOf(ref), 0);
      store.setCached(number, page);
    }
    this.retire(ref);
    changeLayout();
    return this.identify(copy, number);
  }

  /** Says that this view no longer reaches the page. */
  retire(ref: PageRef): void {
    const store = this.store;
    const number = numberOf(ref);
    const newest = store.newestPin;
    if (!this.pin) clearBit(store.live, number);
    if (this.owns(number)) freePage(store, number);
    else if (this.kind == ViewKind.stage) this.replacedPages.push<u32>(number);
    else if (newest && !this.pin) {
      newest.retired.push<u32>(number);
      const page = store.cached(number);
      // Only a checkpoint needs it, and has it in the file.
      if (page != 0 && store.readers == 0 && !isDirty(page)) dropFrame(store, number);
    }
  }

  fork(kind: ViewKind): View {
    assert(this.kind == ViewKind.main, "only the main view forks");
    const view = new View(this.store, kind);
    view.trees.assign(this.trees.start, this.trees.length);
    view.pin = this.store.pin();
    if (kind == ViewKind.stage) view.baseTrees.assign(this.trees.start, this.trees.length);
    if (kind != ViewKind.checkpoint) this.store.readers++;
    return view;
  }

  /** While the stage pins the main view's pages, any change to a tree gives it a new root, which the table shows. */
  canPublish(stage: View): bool {
    const base = stage.baseTrees;
    return base.length == this.trees.length && equalBytes(base.start, this.trees.start, base.length);
  }

  /** Takes over the stage's trees and pages, as if this view had made its changes. The stage may then only be freed. */
  publish(stage: View): void {
    assert(stage.kind == ViewKind.stage && this.canPublish(stage), "the stage is out of date");
    const pages = this.store;
    for (let at = stage.branchPages.start; at < stage.branchPages.end; at += 4) {
      const number = load<u32>(at);
      if (!stage.owns(number)) continue;
      pages.setBirth(number, pages.epoch);
      setBit(pages.live, number);
    }
    for (let at = stage.replacedPages.start; at < stage.replacedPages.end; at += 4) this.retire(load<u32>(at));
    this.trees.assign(stage.trees.start, stage.trees.length);
    changeLayout();
  }

  dropLog(): void {
    const log = this.log;
    if (log) log.free();
    this.log = null;
  }

  free(): void {
    const store = this.store;
    for (let at = this.branchPages.start; at < this.branchPages.end; at += 4) {
      // A page that the branch has freed already may be another's by now.
      if (this.owns(load<u32>(at))) freePage(store, load<u32>(at));
    }
    const pin = this.pin;
    if (pin) unpin(store, pin);
    if (pin && this.kind != ViewKind.checkpoint) store.readers--;
    this.dropLog();
    this.branchPages.free();
    this.baseTrees.free();
    this.replacedPages.free();
    this.trees.free();
    release(this);
    changeLayout();
  }

  private takeNumber(): u32 {
    assert(this.kind != ViewKind.snapshot && this.kind != ViewKind.checkpoint, "a snapshot is read-only");
    const number = this.store.takeNumber(this.birth);
    if (this.pin) this.branchPages.push<u32>(number);
    else setBit(this.store.live, number);
    return number;
  }

  private identify(page: usize, number: u32): usize {
    setIdentity(page, number, ++this.store.stamp);
    markDirty(page);
    return page;
  }
}

function freePage(store: Store, number: u32): void {
  dropFrame(store, number);
  store.returnNumber(number);
}

function unpin(store: Store, pin: Pin): void {
  const older = pin.older;
  const newer = pin.newer;
  if (older) older.newer = newer;
  if (newer) newer.older = older;
  else store.newestPin = older;
  for (let at = pin.retired.start; at < pin.retired.end; at += 4) {
    const number = load<u32>(at);
    if (older && store.birthOf(number) <= older.epoch) older.retired.push<u32>(number);
    else freePage(store, number);
  }
  pin.retired.free();
  release(pin);
}
