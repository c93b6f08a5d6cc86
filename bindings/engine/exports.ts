// The WebAssembly module's interface, as asm/index.ts and asm/host.ts have it. The functions are described there.
import type { BsonProblem, TreeKind, Verdict, ViewKind } from "../../asm/shared.ts";

/** An address in the module's memory. It arrives negative above 2 GiB, so use `>>> 0` before indexing with it. */
export type Address = number;
/** A boolean arrives as 0 or 1. */
type Flag = number;

export interface EngineImports {
  readPage(storeId: number, pageNumber: number, into: Address): boolean;
  writePage(storeId: number, pageNumber: number, from: Address): boolean;
  judgeValue(test: number, type: number, value: Address): Verdict;
  computeValue(computation: number, items: Address): Verdict;
  reportDamage(storeId: number, pageNumber: number): void;
  reportGrowth(end: Address): void;
}

export interface EngineExports {
  readonly memory: WebAssembly.Memory;

  reserveInput(length: number): Address;
  outputStart(): Address;
  outputLength(): number;

  validateDocuments(start: Address, length: number, maxDepth: number): number;
  validationProblem(): BsonProblem;
  validationOffset(): number;
  encodeKey(type: number, descending: boolean): number;
  encodeKeys(width: number): void;
  hashValue(type: number): bigint;
  newBounds(): Address;
  freeBounds(bounds: Address): void;
  placeDocuments(bounds: Address): void;
  placeValue(bounds: Address, type: number): number;
  arrangeDocuments(count: number, length: number): void;

  setCachePages(count: number): void;
  cachedPages(): number;

  newStore(id: number, firstStamp: number): Address;
  freeStore(main: Address): void;
  forkView(main: Address, kind: ViewKind): Address;
  freeView(view: Address): void;
  canPublish(main: Address, stage: Address): Flag;
  publishStage(main: Address, stage: Address): Flag;
  changedBytes(branch: Address): number;
  retainedPages(snapshot: Address): number;
  stopWriting(main: Address): void;
  filePages(main: Address): number;
  startLog(main: Address): void;
  sealRecord(main: Address, salt: number, sequence: number, unsynced: number): Address;
  discardRecord(main: Address): void;
  replayInput(view: Address): void;
  checksumInput(seed: number): number;
  beginCheckpoint(main: Address): Address;
  flushCheckpoint(checkpoint: Address, from: number, budget: number): number;
  loadCheckpoint(main: Address): Address;
  cachedPage(view: Address, number: number, onlyDirty: boolean): Address;
  livePages(main: Address): number;
  treeLimit(view: Address): number;
  packLeaf(main: Address, treeId: number): Flag;
  moveLeaf(main: Address, treeId: number, limit: number): Flag;

  createTree(view: Address, kind: TreeKind): number;
  dropTree(view: Address, id: number): void;
  describeTree(view: Address, id: number): Address;
  putEntry(view: Address, treeId: number, keyLength: number): void;
  removeEntry(view: Address, treeId: number): Flag;
  getEntry(view: Address, treeId: number): Flag;
  readEntries(view: Address, treeId: number, direction: number, maxCount: number, maxBytes: number): void;

  newTable(): Address;
  freeTable(table: Address): void;
  insertDocuments(
    view: Address,
    table: Address,
    length: number,
    stopsAtEmptyTimestamp: boolean,
    maxKeyBytes: number,
  ): number;
  countInsertable(view: Address, table: Address, length: number, maxKeyBytes: number): number;
  replaceDocument(view: Address, table: Address, recordId: number, reindexes: boolean, maxKeyBytes: number): Flag;
  deleteRecords(view: Address, table: Address, count: number): number;
  writeObstacle(): number;
  readRecords(view: Address, treeId: number, maxBytes: number): number;
  findRecord(view: Address, treeId: number, recordId: number): Address;

  newScan(): Address;
  startScan(scan: Address, view: Address): void;
  addScanSets(scan: Address, width: number): void;
  runScan(
    scan: Address,
    maxMatches: number,
    work: number,
    isSkipping: boolean,
    shardFilter: Address,
    writeCount: number,
  ): number;
  drainScan(scan: Address): void;
  canFinishGroups(scan: Address): Flag;
  takeGroups(scan: Address, isPartial: boolean): Flag;
  rankGroups(scan: Address, ranking: Address): Flag;
  describeColumns(scan: Address): number;
  fillIndex(scan: Address, view: Address, budget: number): number;
  freeScan(scan: Address): void;
  resultPlaces(): Address;
}
