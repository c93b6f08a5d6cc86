// Builds indexes while other work goes on. The engine fills each from a snapshot, in sorted runs. Then the records
// that have changed meanwhile are brought up to date, snapshot by snapshot, until a pass needs no pause.

import { type KeyAt, makeIndexEntry, type RecordKey, treeKeyAfter } from "../../../bindings/engine/record-key.ts";
import { Scan } from "../../../bindings/engine/scan.ts";
import { type Batch, splitBatch } from "../../base/batch.ts";
import { CatchUp } from "../../base/catch-up.ts";
import { decode } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import { AFTER } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import type { IndexDefinition } from "../../query/indexes/definition.ts";
import { indexEntries, isOnHost } from "../../query/indexes/keys.ts";
import { MAX_KEY_BYTES } from "../../query/indexes/rows.ts";
import { findExisting, idIndexDefinition, parseIndexSpec } from "../../query/indexes/spec.ts";
import { collectionToWrite, emptyIndex } from "../data/catalog.ts";
import { type Collection, indexLayoutOf, type StoredIndex } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { duplicateKeyError, withArrayPaths } from "../data/index-keys.ts";
import type { Observer, ReplacedDocument } from "../data/observer.ts";
import { recordByIndexKey } from "../data/records.ts";
import type { Steps } from "../job.ts";
import type { CreateIndexesRequest, CreateIndexesResult } from "../messages.ts";

/** The host does about this much work on documents and keys between two pauses. */
const SLICE_BYTES = 256 * 1024;
/** A record counts for this much work, however small it is. */
const RECORD_BYTES = 256;
/** Each time that writers outrun it, a pass of catching up may do a slice more without a pause, up to this many. */
const MAX_PASS_SLICES = 256;
/** A document with more keys in a new index has those in all its indexes added up. */
const MANY_KEYS_BYTES = 512 * 1024;

export function* addIndexes(dataset: Dataset, request: CreateIndexesRequest): Steps<CreateIndexesResult> {
  const obstacle = (): Promise<void> | undefined =>
    dataset.find(request.ns)?.runtime.build ?? dataset.guard?.preparedWrites(request.ns);
  for (let wait = obstacle(); wait; wait = obstacle()) yield wait;
  const existing = dataset.find(request.ns);
  const wanted = request.specs.map((spec) =>
    parseIndexSpec(spec, existing?.options.get("collation") as Doc | undefined),
  );
  const all = existing?.indexes.map(({ definition }) => definition) ?? [idIndexDefinition()];
  const before = all.length;
  for (const definition of wanted) {
    const twin = findExisting(definition, all);
    if (!twin) all.push(definition);
    else if (all.indexOf(twin) >= before) {
      const hasDocuments = existing && dataset.view.stats(existing.records).count > 0;
      fail(hasDocuments ? "OperationFailed" : "IndexAlreadyExists", `The index ${twin.name} is given twice`);
    }
  }
  const collection = collectionToWrite(dataset, request.ns, { request });
  const added = all.slice(before);
  if (added.length > 0) {
    dataset.guard?.admitIndexes(collection);
    const isEmpty = dataset.view.stats(collection.records).count === 0;
    const indexes = isEmpty
      ? added.map((definition) => emptyIndex(definition, dataset.view.createTree("plain")))
      : yield* new IndexBuild(dataset, collection).run(added);
    const current = dataset.current(collection);
    dataset.define(current, { ...current, indexes: [...current.indexes, ...indexes] }, { request });
  }
  return { before, after: all.length, createdCollection: !existing };
}

export class IndexBuild implements Observer {
  private indexes: StoredIndex[] = [];
  private snapshot: Dataset;
  private changedKeys = new Set<RecordKey>();
  /** The work since the last pause. */
  private workBytes = 0;

  constructor(
    private readonly dataset: Dataset,
    private readonly collection: Collection,
  ) {
    this.snapshot = dataset.snapshot();
  }

  /** Builds the indexes. They are up to date on return, and must be put in the catalog before the next pause. */
  *run(definitions: readonly IndexDefinition[]): Steps<StoredIndex[]> {
    const { dataset, collection } = this;
    let announceEnd = (): void => undefined;
    collection.runtime.build = new Promise((resolve) => {
      announceEnd = resolve;
    });
    dataset.observers.add(this);
    try {
      this.indexes = definitions.map((definition) => emptyIndex(definition, dataset.createUnfinishedTree()));
      for (const number of this.indexes.keys()) yield* this.fill(number);
      yield* this.catchUp();
      for (const { tree } of this.indexes) dataset.finishTree(tree);
      return this.indexes;
    } catch (error) {
      if (!dataset.store.writeRefusal) for (const { tree } of this.indexes) dataset.dropUnfinishedTree(tree);
      throw error;
    } finally {
      dataset.observers.delete(this);
      this.snapshot.release();
      collection.runtime.build = undefined;
      announceEnd();
    }
  }

  inserted({ runtime }: Collection, documents: Batch, keyAt: KeyAt): void {
    if (runtime === this.collection.runtime) for (let i = 0; i < documents.count; i++) this.changedKeys.add(keyAt(i));
  }

  replaced({ runtime }: Collection, { recordKey }: ReplacedDocument): void {
    if (runtime === this.collection.runtime) this.changedKeys.add(recordKey);
  }

  deleted({ runtime }: Collection, _documents: Batch, recordKeys: readonly RecordKey[]): void {
    if (runtime === this.collection.runtime) for (const recordKey of recordKeys) this.changedKeys.add(recordKey);
  }

  private *pause(): Steps<void> {
    this.workBytes = 0;
    yield this.dataset.store.backlog;
    if (this.dataset.find(this.collection.ns)?.runtime === this.collection.runtime) return;
    fail("IndexBuildAborted", `The collection ${this.collection.ns} was dropped or renamed during the index build`);
  }

  /** The scan starts again whenever the index has learned of an array, so that the engine makes such keys too. */
  private *fill(number: number): Steps<void> {
    const { records } = this.collection;
    for (let after: RecordKey | undefined, isDone = false; !isDone; ) {
      const index = this.indexes[number];
      const segments = [{ tree: records, unique: false, reverse: false, low: treeKeyAfter(after), high: AFTER }];
      const scan = new Scan(this.snapshot.view, {
        records,
        segments,
        sink: { kind: "index", index: indexLayoutOf(index) },
      });
      try {
        while (!scan.isDone && !scan.isFull && (this.indexes[number] === index || isOnHost(index.definition))) {
          const { documents, recordKeys } = scan.run();
          for (const [i, bytes] of splitBatch({ bytes: documents, count: recordKeys.length }).entries()) {
            this.addKeys(number, this.read(bytes), recordKeys[i]);
            if (this.workBytes >= SLICE_BYTES) yield* this.pause();
          }
          yield* this.pause();
        }
        yield* this.putRun(scan, index);
        [after, isDone] = [scan.lastRecordKey, scan.isDone];
      } finally {
        scan.close();
      }
    }
  }

  private *putRun(scan: Scan, index: StoredIndex): Steps<void> {
    scan.drain();
    for (let outcome: ReturnType<Scan["fillIndex"]> = "more"; outcome !== "done"; ) {
      yield* this.pause();
      outcome = scan.fillIndex(this.dataset.view);
      if (typeof outcome !== "string") this.refuseTakenKey(index, this.documentOf(outcome) as Doc, outcome);
    }
  }

  /** A prepared transaction cannot be refused, so it must not meet an index that it does not know. */
  private *catchUp(): Steps<void> {
    for (const passes = new CatchUp(); ; ) {
      while (passes.goesOn(this.changedKeys.size))
        yield* this.applyChanges(Math.min(passes.pressure + 1, MAX_PASS_SLICES) * SLICE_BYTES);
      const prepared = this.dataset.guard?.preparedWrites(this.collection.ns);
      if (!prepared) return;
      yield prepared;
    }
  }

  /** All old keys go before any new one comes, or two documents that swapped a unique key would collide. */
  private *applyChanges(sliceBytes: number): Steps<void> {
    const recordKeys = [...this.changedKeys];
    const older = this.snapshot;
    this.changedKeys = new Set();
    this.snapshot = this.dataset.snapshot();
    try {
      for (const recordKey of recordKeys) {
        this.removeKeys(this.documentOf(recordKey, older), recordKey);
        if (this.workBytes >= sliceBytes) yield* this.pause();
      }
    } finally {
      older.release();
    }
    for (const recordKey of recordKeys) {
      const document = this.documentOf(recordKey);
      if (document) for (const number of this.indexes.keys()) this.addKeys(number, document, recordKey);
      if (this.workBytes >= sliceBytes) yield* this.pause();
    }
  }

  private documentOf(recordKey: RecordKey, snapshot = this.snapshot): Doc | undefined {
    const bytes = this.collection.table.read(snapshot.view, recordKey);
    this.workBytes += RECORD_BYTES;
    return bytes && this.read(bytes);
  }

  private read(bytes: Buffer): Doc {
    this.workBytes += RECORD_BYTES + bytes.length;
    return decode(bytes);
  }

  /** Throws if the document's keys in the old and the new indexes pass their limit together. */
  private checkKeyBytes(document: Doc): void {
    let left = MAX_KEY_BYTES;
    for (const { definition } of [...this.indexes, ...this.keptIndexes()])
      left -= indexEntries(definition, document, left).bytes;
  }

  /** An index that is being built anew does not count twice. */
  private keptIndexes(): StoredIndex[] {
    const names = this.indexes.map(({ definition }) => definition.name);
    return this.collection.indexes.filter(({ definition }) => !names.includes(definition.name));
  }

  private refuseTakenKey(index: StoredIndex, document: Doc, recordKey: RecordKey): void {
    for (const key of indexEntries(index.definition, document).keys) {
      const holder = recordByIndexKey(this.dataset, index, key) ?? recordKey;
      if (holder !== recordKey) throw duplicateKeyError(this.collection.ns, index.definition, document, key);
    }
  }

  private addKeys(number: number, document: Doc, recordKey: RecordKey): void {
    const index = this.indexes[number];
    const { keys, arrayPaths, bytes } = indexEntries(index.definition, document);
    if (bytes > MANY_KEYS_BYTES) this.checkKeyBytes(document);
    this.workBytes += bytes;
    this.indexes[number] = withArrayPaths(index, arrayPaths);
    if (index.definition.unique) this.refuseTakenKey(index, document, recordKey);
    for (const key of keys) {
      const entry = makeIndexEntry(key, recordKey, index.definition.unique);
      this.dataset.view.put(index.tree, entry.key, entry.value);
    }
  }

  private removeKeys(document: Doc | undefined, recordKey: RecordKey): void {
    for (const { definition, tree } of document ? this.indexes : []) {
      const { keys, bytes } = indexEntries(definition, document as Doc);
      for (const key of keys) this.dataset.view.remove(tree, makeIndexEntry(key, recordKey, definition.unique).key);
      this.workBytes += bytes;
    }
  }
}
