// Which trees have columns, and which columns give way when their share of the cache is used up.
import { Bytes } from "../base/bytes";
import { columnRoom, setPageLimit } from "../pages/cache";
import { Store } from "../pages/store";
import { Column } from "./column";
import { ColumnSet } from "./column-set";

/** A column that one of this many last scans has used stays, so that scans which take turns do not push each other out. */
const RECENT_SCANS: u64 = 16;

/** The stores that have columns. */
const stores = new Bytes();
let scans: u64 = RECENT_SCANS;
let uses: u64 = 0;

/** Counts a scan that uses columns. */
export function countScan(): void {
  scans++;
}

export function markUsed(column: Column): void {
  column.lastScan = scans;
  column.lastUse = ++uses;
}

export function columnsOf(store: Store, treeId: u32): ColumnSet | null {
  const offset = (treeId as usize) * 4;
  return offset < store.columnSets.length ? load<ColumnSet | null>(store.columnSets.start + offset) : null;
}

export function addColumns(owner: Store, treeId: u32, firstBlock: u64): ColumnSet {
  const set = new ColumnSet(firstBlock);
  if (owner.columnSets.length == 0) stores.push<Store>(owner);
  owner.columnSets.padTo(((treeId + 1) as usize) * 4);
  store<ColumnSet>(owner.columnSets.start + (treeId as usize) * 4, set);
  return set;
}

/** Forgets a tree's columns. Whatever changes its records, other than `putAt` and `removeAt`, must call this. */
export function dropColumns(owner: Store, treeId: u32): void {
  const set = columnsOf(owner, treeId);
  if (!set) return;
  set.free();
  store<usize>(owner.columnSets.start + (treeId as usize) * 4, 0);
}

export function dropAllColumns(owner: Store): void {
  for (let id: u32 = 0; id < treeLimitOf(owner); id++) dropColumns(owner, id);
  for (let at = stores.start; at < stores.end; at += 4) {
    if (load<Store>(at) != owner) continue;
    store<usize>(at, load<usize>(stores.end - 4));
    stores.length -= 4;
  }
  owner.columnSets.length = 0;
}

/** Drops columns that have not been used lately until this many bytes are free. Returns whether they are. */
export function makeRoom(bytes: isize): bool {
  while (columnRoom() < bytes) if (!dropOldestColumn(scans - RECENT_SCANS)) return false;
  return true;
}

/** Sets the size of the cache, which pages and columns share. */
export function setCachePages(count: u32): void {
  setPageLimit(count);
  while (columnRoom() < 0) if (!dropOldestColumn(scans)) return;
}

function treeLimitOf(store: Store): u32 {
  return (store.columnSets.length / 4) as u32;
}

/** Returns false if none was last used by that scan or an earlier one. */
function dropOldestColumn(usedBy: u64): bool {
  let owner: ColumnSet | null = null;
  let oldest: Column | null = null;
  for (let at = stores.start; at < stores.end; at += 4) {
    for (let id: u32 = 0; id < treeLimitOf(load<Store>(at)); id++) {
      const set = columnsOf(load<Store>(at), id);
      const column = set ? set.oldestColumn(false) : null;
      if (!column || column.lastScan > usedBy || (oldest && column.lastUse > oldest.lastUse)) continue;
      owner = set;
      oldest = column;
    }
  }
  if (owner && oldest) owner.dropColumn(oldest.index);
  return oldest != null;
}
