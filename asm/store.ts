// The calls on a store as a whole: opening, snapshots, journal records and checkpoints. The host decides when; see
// bindings/engine/store.ts.
import { Bytes } from "./base/bytes";
import { dropAllColumns, dropColumns } from "./columns/registry";
import { input, output } from "./exchange";
import { bitLimit, setBit } from "./pages/bitmap";
import { dropFrame, isDirty, trimCache, writeOut } from "./pages/cache";
import { nextInChain, readChain, retireChain, writeChain } from "./pages/chain";
import { checksum } from "./pages/checksum";
import { numberOf, PageRef } from "./pages/page";
import { Pin, Store } from "./pages/store";
import { View } from "./pages/view";
import * as shared from "./shared";
import { ViewKind } from "./shared";
import { replay } from "./tree/change";
import { TREE_BYTES, treeSlot } from "./tree/tree";

// A journal record. The operations of tree/change.ts follow it.
//
//    0  u32  checksum of every later byte, seeded with the salt
//    4  u32  the salt, which changes whenever the store is opened, so that no earlier record passes for a new one
//    8  u32  length, with this header
//   12  u32  how many records back the last one is that was known to be synced
//   16  f64  sequence number
const RECORD_HEADER_BYTES = shared.RECORD_HEADER_BYTES as usize;

/** Answers with its main view. Page 0 is the host's, for the headers. */
export function newStore(id: u32, firstStamp: u32): View {
  const store = new Store();
  store.id = id;
  store.stamp = firstStamp;
  setBit(store.live, store.takeNumber(0));
  const main = new View(store, ViewKind.main);
  store.mainView = changetype<usize>(main);
  return main;
}

/** Every other view must have been freed. */
export function freeStore(main: View): void {
  const store = main.store;
  assert(!store.newestPin, "a view outlives its store");
  for (let number: u32 = 0; number < store.pageLimit; number++) dropFrame(store, number);
  dropAllColumns(store);
  main.free();
  store.free();
}

export function forkView(main: View, kind: ViewKind): View {
  const view = main.fork(kind);
  if (kind == ViewKind.stage && main.log) view.log = new Bytes();
  return view;
}

export function canPublish(main: View, stage: View): bool {
  return main.canPublish(stage);
}

/** Gives the main view the stage's trees. Returns whether the main view's log has the changes too. */
export function publishStage(main: View, stage: View): bool {
  for (let id: u32 = 0; (id as usize) * TREE_BYTES < main.trees.length; id++) {
    if (treeSlot(main, id).root != treeSlot(stage, id).root) dropColumns(main.store, id);
  }
  main.publish(stage);
  const changes = stage.log;
  if (changes) (main.log as Bytes).append(changes.start, changes.length);
  return changes != null;
}

export function changedBytes(branch: View): f64 {
  return branch.unloggedBytes as f64;
}

/** Returns how many replaced pages are kept because this is the newest snapshot that sees them. */
export function retainedPages(snapshot: View): u32 {
  return ((snapshot.pin as Pin).retired.length / 4) as u32;
}

export function freeView(view: View): void {
  view.free();
}

export function stopWriting(main: View): void {
  main.store.hasFailed = true;
}

/** How many pages the file needs. */
export function filePages(main: View): u32 {
  return bitLimit(main.store.taken);
}

export function startLog(main: View): void {
  const log = new Bytes();
  log.extend(RECORD_HEADER_BYTES);
  main.log = log;
}

/** Finishes a record of the changes so far, and answers with its address; zero if there were none. */
export function sealRecord(main: View, salt: u32, sequence: f64, unsynced: u32): usize {
  const log = main.log as Bytes;
  const record = log.start;
  if (log.length == RECORD_HEADER_BYTES) return 0;
  store<u32>(record, salt, 4);
  store<u32>(record, log.length as u32, 8);
  store<u32>(record, unsynced, 12);
  store<f64>(record, sequence, 16);
  store<u32>(record, checksum(record + 4, log.length - 4, salt));
  return record;
}

export function discardRecord(main: View): void {
  const log = main.log as Bytes;
  log.clear();
  log.extend(RECORD_HEADER_BYTES);
}

export function replayInput(view: View): void {
  replay(view, input.start, input.length);
}

export function checksumInput(seed: u32): u32 {
  return checksum(input.start, input.length, seed);
}

// A checkpoint's manifest is a chain that holds the u32 length of the table of trees, that table, and the bitmap of
// live pages. Its own pages are not in the bitmap: they belong to the checkpoint's pin alone.

/** Freezes the main view. The output is the manifest's u64 reference and u32 length, for the header. */
export function beginCheckpoint(main: View): View {
  output.clear();
  output.push<u32>(main.trees.length as u32);
  output.append(main.trees.start, main.trees.length);
  output.append(main.store.live.start, main.store.live.length);
  const length = output.length;
  const manifest = writeChain(main, output.start, length);
  const checkpoint = main.fork(ViewKind.checkpoint);
  retireChain(main, manifest);
  output.clear();
  output.push<PageRef>(manifest);
  output.push<u32>(length as u32);
  return checkpoint;
}

/** Writes up to `budget` of its pages, from that number on. Answers with where to go on, or zero at the end. */
export function flushCheckpoint(checkpoint: View, from: u32, budget: i32): u32 {
  const store = checkpoint.store;
  const epoch = (checkpoint.pin as Pin).epoch;
  let left = budget;
  for (let number = from; number < store.pageLimit; number++) {
    const page = store.cached(number);
    if (page == 0 || !isDirty(page) || store.birthOf(number) > epoch) continue;
    if (left-- == 0) return number;
    if (!writeOut(store, page)) break;
  }
  return 0;
}

/** The input is what `beginCheckpoint` put out. Gives a new store that checkpoint's content, and pins it. */
export function loadCheckpoint(main: View): View {
  const store = main.store;
  const manifest = load<PageRef>(input.start);
  trimCache();
  readChain(store, manifest, load<u32>(input.start, 8), output);
  const treeBytes = load<u32>(output.start) as usize;
  main.trees.assign(output.start + 4, treeBytes);
  store.live.assign(output.start + 4 + treeBytes, output.length - 4 - treeBytes);
  for (let ref = manifest; ref != 0; ref = nextInChain(store, ref)) setBit(store.live, numberOf(ref));
  store.taken.assign(store.live.start, store.live.length);
  const checkpoint = main.fork(ViewKind.checkpoint);
  retireChain(main, manifest);
  return checkpoint;
}
