// Which trees have columns, and which columns give way when their share of the cache is used up.
import { columnRoom, setPageLimit } from "../pages/cache";
import { Store } from "../pages/store";
import { Column, stalestColumn } from "./column";
import { ColumnSet } from "./column-set";

/** A column that one of this many last scans has used stays, so that scans which take turns do not push each other out. */
const RECENT_SCANS: u64 = 16;

let scans: u64 = RECENT_SCANS;

/** Counts a scan that uses columns. */
export function countScan(): void {
  scans++;
}

export function markUsed(column: Column): void {
  column.markUsed(scans);
}

export function columnsOf(store: Store, treeId: u32): ColumnSet | null {
  const offset = (treeId as usize) * 4;
  return offset < store.columnSets.length ? load<ColumnSet | null>(store.columnSets.start + offset) : null;
}

export function addColumns(owner: Store, treeId: u32, firstBlock: u64): ColumnSet {
  const set = new ColumnSet(firstBlock);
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
  for (let id: u32 = 0; (id as usize) * 4 < owner.columnSets.length; id++) dropColumns(owner, id);
}

/** Drops columns that have not been used lately until this many bytes are free. Returns whether they are. */
export function makeRoom(bytes: isize): bool {
  while (columnRoom() < bytes) if (!dropStalestColumn(scans - RECENT_SCANS)) return false;
  return true;
}

/** Sets the size of the cache, which pages and columns share. */
export function setCachePages(count: u32): void {
  setPageLimit(count);
  while (columnRoom() < 0) if (!dropStalestColumn(scans)) return;
}

/** Returns false if none was last used by that scan or an earlier one. */
function dropStalestColumn(usedBy: u64): bool {
  const column = stalestColumn;
  if (!column || column.lastScan > usedBy) return false;
  changetype<ColumnSet>(column.owner).dropColumn(column.index);
  return true;
}
