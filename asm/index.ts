// Everything that the host may call. bindings/engine/exports.ts declares the same, and a test holds the two equal.
export { validateDocuments, validationOffset, validationProblem } from "./bson/validate";
export { findRecord, readRecords } from "./collection/read";
export { freeTable, newTable } from "./collection/table";
export { countInsertable, deleteRecords, insertDocuments, replaceDocument, writeObstacle } from "./collection/write";
export { setCachePages } from "./columns/registry";
export { livePages, moveLeaf, packLeaf, treeLimit } from "./compact";
export { outputLength, outputStart, reserveInput } from "./exchange";
export { cachedPage } from "./image";
export { arrangeDocuments, encodeKey, encodeKeys, hashValue, placeDocuments, placeValue } from "./kernel";
export { freeBounds, newBounds } from "./keys/bounds";
export { cachedPages } from "./pages/cache";
export { canFinishGroups, drainScan, rankGroups, takeGroups } from "./scan/drain";
export { resultPlaces } from "./scan/results";
export { addScanSets, describeColumns, fillIndex, freeScan, newScan, runScan, startScan } from "./scan/scan";
export {
  beginCheckpoint,
  canPublish,
  changedBytes,
  checksumInput,
  discardRecord,
  filePages,
  flushCheckpoint,
  forkView,
  freeStore,
  freeView,
  loadCheckpoint,
  newStore,
  publishStage,
  replayInput,
  retainedPages,
  sealRecord,
  startLog,
  stopWriting,
} from "./store";
export { dropTree } from "./tree/change";
export { createTree, describeTree, getEntry, putEntry, readEntries, removeEntry } from "./trees";
