// What a member's transactions hold, and what has changed since they began. It guards the member's main dataset.
import { keyAcrossTrees, type RecordKey } from "../../../bindings/engine/record-key.ts";
import { type Batch, cutBatch, splitBatch } from "../../base/batch.ts";
import type { Latch } from "../../base/clock.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { type Guard, Held } from "../data/guard.ts";
import type { ReplacedDocument } from "../data/observer.ts";
import { touchedKeys, type UniqueKey } from "./keys.ts";

/** A transaction, or a slow write that has reserved a document. */
export interface Holder {
  readonly ended: Latch;
  /** For each collection that the holder has written, this lists the names of the first keys that it claimed. */
  readonly claims: Map<string, string[]>;
}

/** A run of the keys that a large transaction holds in one collection. */
interface BulkClaim {
  readonly holder: Holder;
  readonly names: Set<string>;
}

/** A holder's further keys go into bulk claims, which are released without visiting each key. */
const MAX_SINGLE_CLAIMS = 2048;
/** A larger set would hold the event loop while it grows. */
const MAX_BULK_CLAIM_KEYS = 2 ** 18;
const MAX_LISTED_REPLACEMENTS = 2 ** 18;

export class Intents implements Guard {
  /** Counts replacements. A transaction notes it when it begins. */
  sequence = 0;
  /** The transactions that are prepared. */
  readonly prepared = new Set<Holder>();
  /** The collections whose index builds are waiting for prepared transactions, which no more may join. */
  readonly draining = new Set<string>();
  private readonly holders = new Map<string, Map<string, Holder>>();
  private readonly bulkClaims = new Map<string, BulkClaim[]>();
  /** Replacements up to this point of the sequence may be unlisted, so older transactions compare documents instead. */
  private unlistedUpTo = 0;
  /** These maps say when each record was last replaced. There are two generations, so old entries go all at once. */
  private replaced = new Map<unknown, number>();
  private replacedEarlier: Map<unknown, number> | undefined;
  private generationStart = 0;

  constructor(private readonly dataset: Dataset) {}

  get isEmpty(): boolean {
    return this.holders.size === 0 && this.prepared.size === 0;
  }

  holderOf(ns: string, { name }: UniqueKey): Holder | undefined {
    return this.holders.get(ns)?.get(name) ?? this.bulkClaims.get(ns)?.find(({ names }) => names.has(name))?.holder;
  }

  claim(holder: Holder, ns: string, { name }: UniqueKey): void {
    if (holder.claims.get(ns)?.length === MAX_SINGLE_CLAIMS) {
      this.openBulkClaim(holder, ns).names.add(name);
      return;
    }
    const held = this.holders.get(ns);
    if (held) held.set(name, holder);
    else this.holders.set(ns, new Map<string, Holder>().set(name, holder));
    if (!holder.claims.get(ns)?.push(name)) holder.claims.set(ns, [name]);
  }

  /** Claims a stored document, or throws `Held`. */
  reserve(holder: Holder, collection: Collection, document: Buffer): void {
    this.requireFree(collection, document);
    this.claim(holder, collection.ns, touchedKeys(collection, document)[0]);
  }

  release(holder: Holder): void {
    for (const [ns, names] of holder.claims) {
      const held = this.holders.get(ns);
      for (const name of names) held?.delete(name);
      if (held?.size === 0) this.holders.delete(ns);
      const others = this.bulkClaims.get(ns)?.filter((claim) => claim.holder !== holder);
      if (others?.length) this.bulkClaims.set(ns, others);
      else this.bulkClaims.delete(ns);
    }
    this.prepared.delete(holder);
    holder.ended.open();
  }

  /** `seen` is the document as it was at that point of the sequence. */
  wasReplacedSince(sequence: number, { records, table }: Collection, recordKey: RecordKey, seen: Buffer): boolean {
    if (sequence === this.sequence) return false;
    const record = keyAcrossTrees(records, recordKey);
    if ((this.replaced.get(record) ?? this.replacedEarlier?.get(record) ?? 0) > sequence) return true;
    return this.unlistedUpTo > sequence && !table.read(this.dataset.view, recordKey)?.equals(seen);
  }

  /** Notes replacements that are too many to list, such as those of a staged commit. */
  noteUnlisted(): void {
    this.unlistedUpTo = ++this.sequence;
  }

  /** No open transaction began before this point of the sequence. */
  forgetBefore(sequence: number): void {
    if (sequence < this.generationStart) return;
    this.replacedEarlier = undefined;
    if (this.replaced.size === 0) return;
    if (sequence < this.sequence) this.replacedEarlier = this.replaced;
    this.replaced = new Map();
    this.generationStart = this.sequence;
  }

  admitInserts(collection: Collection, documents: Batch): Batch {
    if (!this.mayHold(collection.ns)) return documents;
    for (const [count, document] of splitBatch(documents).entries()) {
      const holder = this.firstHolder(collection, document);
      if (holder && count === 0) throw new Held(collection.ns, holder.ended);
      if (holder) return cutBatch(documents, count)[0];
    }
    return documents;
  }

  admitReplacement(collection: Collection, { recordKey, before, after }: ReplacedDocument): void {
    if (this.mayHold(collection.ns)) this.requireFree(collection, before, after);
    this.replaced.set(keyAcrossTrees(collection.records, recordKey), ++this.sequence);
    if (this.replaced.size < MAX_LISTED_REPLACEMENTS) return;
    this.replaced = new Map();
    this.noteUnlisted();
  }

  admitDeletes(collection: Collection, recordKeys: readonly RecordKey[]): void {
    if (!this.mayHold(collection.ns)) return;
    for (const recordKey of recordKeys) {
      const document = collection.table.read(this.dataset.view, recordKey);
      if (document) this.requireFree(collection, document);
    }
  }

  admitCreation(): void {
    // A transaction that creates a collection is never prepared, and loses to anyone else who does.
  }

  admitIndexes(): void {
    // A transaction that has written the collection finds the new index at its commit, and fails.
  }

  mayHold(ns: string): boolean {
    return this.holders.has(ns);
  }

  preparedWrites(ns: string): Promise<void> | undefined {
    const writers = [...this.prepared].filter(({ claims }) => claims.has(ns));
    if (writers.length === 0) return undefined;
    this.draining.add(ns);
    return Promise.all(writers.map(({ ended }) => ended.wait())).then(() => void this.draining.delete(ns));
  }

  private openBulkClaim(holder: Holder, ns: string): BulkClaim {
    const claims = this.bulkClaims.get(ns) ?? [];
    const last = claims.findLast((claim) => claim.holder === holder);
    if (last && last.names.size < MAX_BULK_CLAIM_KEYS) return last;
    const added = { holder, names: new Set<string>() };
    this.bulkClaims.set(ns, [...claims, added]);
    return added;
  }

  private firstHolder(collection: Collection, document: Buffer, other?: Buffer): Holder | undefined {
    for (const key of touchedKeys(collection, document, other)) {
      const holder = this.holderOf(collection.ns, key);
      if (holder) return holder;
    }
    return undefined;
  }

  private requireFree(collection: Collection, document: Buffer, other?: Buffer): void {
    const holder = this.firstHolder(collection, document, other);
    if (holder) throw new Held(collection.ns, holder.ended);
  }
}
