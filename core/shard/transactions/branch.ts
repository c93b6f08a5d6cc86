// A transaction on one member. It writes to a private branch, claims each key before it does, and lists its changes.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { type Batch, splitBatch } from "../../base/batch.ts";
import type { Latch } from "../../base/clock.ts";
import type { ClusterTime } from "../../base/cluster-time.ts";
import { fail } from "../../base/errors.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Guard } from "../data/guard.ts";
import type { Observer, ReplacedDocument } from "../data/observer.ts";
import { recordByIndexKey } from "../data/records.ts";
import { ChangeLog, CLAIM_BYTES } from "./change-log.ts";
import type { Holder, Intents } from "./intents.ts";
import { touchedKeys } from "./keys.ts";

const ADVICE = "Please retry your operation or multi-document transaction.";

export class Branch implements Guard, Observer, Holder {
  readonly dataset: Dataset;
  readonly claims = new Map<string, string[]>();
  readonly changes: ChangeLog;
  readonly startSequence: number;
  /** These are the collections that the transaction has created. */
  created: Set<string> | undefined;
  hasDeleted = false;
  private changedBytes = 0;

  constructor(
    private readonly main: Dataset,
    private readonly intents: Intents,
    private readonly clusterTime: ClusterTime,
    readonly ended: Latch,
  ) {
    this.startSequence = intents.sequence;
    this.changes = new ChangeLog(main.store.engine);
    this.dataset = main.branch();
    this.dataset.guard = this;
    this.dataset.observers.add(this);
  }

  /** Throws unless the changes still fit the catalog. */
  checkCommittable(): void {
    this.changes.checkNotRefused();
    for (const ns of this.claims.keys()) {
      this.presentForm(this.dataset.require(ns));
      if (this.intents.draining.has(ns)) catalogConflict(ns);
    }
  }

  admitInserts(collection: Collection, documents: Batch): Batch {
    for (const document of splitBatch(documents)) this.claim(collection, undefined, document);
    return documents;
  }

  admitReplacement(collection: Collection, { recordKey, before, after }: ReplacedDocument): void {
    this.claim(collection, recordKey, before, after);
  }

  admitDeletes(collection: Collection, recordKeys: readonly RecordKey[]): void {
    for (const recordKey of recordKeys) {
      this.claim(collection, recordKey, collection.table.read(this.dataset.view, recordKey) as Buffer);
    }
  }

  admitCreation(ns: string): void {
    if (this.main.find(ns)) catalogConflict(ns);
  }

  admitIndexes({ ns, records }: Collection): void {
    if (this.created?.has(ns) && this.dataset.view.stats(records).count === 0) return;
    const kind = this.created?.has(ns) ? "non-empty" : "existing";
    fail(
      "OperationNotSupportedInTransaction",
      `Cannot create new indexes on ${kind} collection ${ns} in a multi-document transaction.`,
    );
  }

  mayHold(): boolean {
    return false;
  }

  preparedWrites(): undefined {
    return undefined;
  }

  inserted({ ns }: Collection, { bytes, count }: Batch): void {
    // The caller's buffer may be used again.
    const documents = { bytes: Buffer.from(bytes), count };
    const time = this.clusterTime.next().toBigInt();
    this.changes.addWithinLimits({ kind: "insert", ns, documents, time, size: this.sizeOf(count, bytes.length) });
  }

  replaced({ ns }: Collection, { before, after, diff }: ReplacedDocument): void {
    const size = this.sizeOf(1, Math.max(before.length, after.length));
    this.changes.addWithinLimits({ kind: "replace", ns, after, diff, size });
  }

  deleted({ ns }: Collection, documents: Batch): void {
    const size = this.sizeOf(documents.count, documents.bytes.length);
    this.hasDeleted = true;
    this.changes.addWithinLimits({ kind: "delete", ns, documents, size });
  }

  /** A transaction can only create a collection, and give it indexes while it is empty. */
  redefined(before: Collection | undefined, after: Collection | undefined): void {
    const { ns, uuid, options, indexes } = after as Collection;
    if (before) {
      const specs = indexes.slice(before.indexes.length).map(({ definition }) => definition.spec);
      this.changes.addWithinLimits({ kind: "index", ns, specs, size: this.sizeOf(specs.length, 0) });
      return;
    }
    this.created ??= new Set();
    this.created.add(ns);
    this.claims.set(ns, []);
    this.changes.addWithinLimits({ kind: "create", ns, uuid, options, size: this.sizeOf(1, 0) });
  }

  /** Returns what the change just made counts for. A small document may have megabytes of index entries. */
  private sizeOf(count: number, documentBytes: number): number {
    const before = this.changedBytes;
    this.changedBytes = this.dataset.view.changedBytes();
    return Math.max(documentBytes + count * CLAIM_BYTES, this.changedBytes - before);
  }

  /**
   * Claims a document's keys. A key that the transaction does not hold yet must be free, and lead to the same record as
   * in its snapshot.
   */
  private claim(collection: Collection, recordKey: RecordKey | undefined, document: Buffer, other?: Buffer): void {
    const { intents, dataset, main } = this;
    const { ns } = collection;
    dataset.view.checkReadable();
    if (collection.capped) {
      const reason = "Writes in transactions are not allowed on capped collections.";
      fail("OperationNotSupportedInTransaction", `Collection '${ns}' is a capped collection. ${reason}`);
    }
    const present = this.presentForm(collection);
    if (!present) return;
    for (const touched of touchedKeys(collection, document, other)) {
      const holder = intents.holderOf(ns, touched);
      if (holder === this) continue;
      if (holder?.ended.failure) throw holder.ended.failure;
      const { indexNumber, key } = touched;
      const isRecord = indexNumber === 0 && recordKey !== undefined;
      const seen = isRecord ? recordKey : recordByIndexKey(dataset, collection.indexes[indexNumber], key);
      const hasChanged =
        seen !== recordByIndexKey(main, present.indexes[indexNumber], key) ||
        (isRecord && intents.wasReplacedSince(this.startSequence, present, recordKey, document));
      if (holder || hasChanged) fail("WriteConflict", `Write conflict on a document of ${ns}. ${ADVICE}`);
      intents.claim(this, ns, touched);
      if (indexNumber > 0) this.changes.countKey(touched.name);
    }
  }

  /** Returns the main dataset's collection, or undefined if the branch made it. Throws if the two differ. */
  private presentForm(collection: Collection): Collection | undefined {
    const { ns } = collection;
    if (this.created?.has(ns)) {
      this.admitCreation(ns);
      return undefined;
    }
    const present = this.main.find(ns);
    return present && (present === collection || isAlike(present, collection)) ? present : catalogConflict(ns);
  }
}

function isAlike(left: Collection, right: Collection): boolean {
  return (
    left.runtime === right.runtime &&
    left.options === right.options &&
    left.indexes.length === right.indexes.length &&
    left.indexes.every(({ runtime }, number) => runtime === right.indexes[number].runtime)
  );
}

function catalogConflict(ns: string): never {
  return fail("WriteConflict", `Unable to write to collection '${ns}' due to catalog changes. ${ADVICE}`);
}
