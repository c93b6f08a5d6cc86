// The changes of one transaction, in order, and the limits on their size.
//
// A small transaction keeps them as objects. A larger one packs them into BSON, which keeps them off the JavaScript
// heap, and is also the form in which a prepared transaction is stored.
import type { Engine } from "../../../bindings/engine/engine.ts";
import { type Batch, decodeBatch, joinDocuments } from "../../base/batch.ts";
import { asBuffer, decode, ONLY_ID, readInt32 } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import { DatabaseError } from "../../base/errors.ts";
import { Binary, type Doc, doc, type Value } from "../../base/values.ts";
import { diffDocuments } from "../../query/update/diff.ts";
import type { TransactionChange } from "./changes.ts";

const MIB = 2 ** 20;
export const LIMITS = {
  transactionBytes: 512 * MIB,
  /** This limit is shared by all transactions that are open or prepared on one thread. */
  totalBytes: 1024 * MIB,
};
/** A transaction up to this size commits in one slice. */
export const SMALL_BYTES = 256 * 1024;
/** The claim on a key costs about this much memory, besides the key. */
export const CLAIM_BYTES = 128;

const totals = new WeakMap<Engine, { bytes: number }>();

export class ChangeLog implements Iterable<TransactionChange> {
  /** This counts the documents, collections and indexes that the transaction writes. */
  writes = 0;
  private bytes = 0;
  private readonly total: { bytes: number };
  /** Each buffer is a run of whole stored changes. */
  private packed: Buffer[] = [];
  private recent: TransactionChange[] = [];
  private recentBytes = 0;
  private refusal: DatabaseError | undefined;

  constructor(engine: Engine) {
    this.total = totals.get(engine) ?? { bytes: 0 };
    totals.set(engine, this.total);
  }

  get isLarge(): boolean {
    return this.bytes > SMALL_BYTES;
  }

  add(change: TransactionChange): void {
    this.writes += writesOf(change);
    this.count(change.size);
    this.recent.push(change);
    this.recentBytes += change.size;
    if (this.recentBytes > SMALL_BYTES) this.pack();
  }

  /** Throws if the change takes the transaction past a limit. It can then no longer commit. */
  addWithinLimits(change: TransactionChange): void {
    this.add(change);
    if (this.bytes > LIMITS.transactionBytes) this.refuse("The transaction has", LIMITS.transactionBytes);
    // A small transaction always goes through, so that large ones cannot shut the others out.
    if (this.isLarge && this.total.bytes > LIMITS.totalBytes) this.refuse("Open transactions have", LIMITS.totalBytes);
    this.checkNotRefused();
  }

  /** Counts a claim on a key of a unique index. */
  countKey(name: string): void {
    this.count(name.length + CLAIM_BYTES);
  }

  checkNotRefused(): void {
    if (this.refusal) throw this.refusal;
  }

  /** Returns all changes in their stored form. */
  pack(): readonly Buffer[] {
    if (this.recent.length > 0) this.packed.push(Buffer.concat(this.recent.map((each) => encode(storedForm(each)))));
    this.recent = [];
    this.recentBytes = 0;
    return this.packed;
  }

  /** Empties the log, and gives its share of the memory limit back to the other transactions. */
  free(): void {
    this.count(-this.bytes);
    this.packed = [];
    this.recent = [];
  }

  /** Empties the log and returns what it had, for a caller that adds the changes again in another form. */
  drain(): Iterable<TransactionChange> {
    const changes = this[Symbol.iterator]();
    this.free();
    this.writes = 0;
    this.recentBytes = 0;
    return changes;
  }

  [Symbol.iterator](): Generator<TransactionChange> {
    return changesIn(this.packed, this.recent);
  }

  private count(bytes: number): void {
    this.bytes += bytes;
    this.total.bytes += bytes;
  }

  private refuse(subject: string, limitBytes: number): void {
    const message = `${subject} written more than the limit of ${limitBytes / MIB} MiB. Split the work into smaller transactions.`;
    this.refusal ??= new DatabaseError("TransactionTooLargeForCache", message);
  }
}

function* changesIn(packed: readonly Buffer[], recent: readonly TransactionChange[]): Generator<TransactionChange> {
  for (const bytes of packed) {
    for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) yield readChange(decode(bytes, at));
  }
  yield* recent;
}

function writesOf(change: TransactionChange): number {
  if (change.kind === "index") return change.specs.length;
  return "documents" in change ? change.documents.count : 1;
}

export function bytesOf(value: Value | undefined): Buffer {
  return asBuffer((value as Binary).value());
}

function storedForm(change: TransactionChange): Doc {
  const { kind, ns, size } = change;
  const head = { kind, ns, size, isRelayed: change.isRelayed || undefined };
  switch (kind) {
    case "insert":
      return doc({ ...head, time: change.time, ...storedBatch(change.documents) });
    case "delete": {
      const ids = joinDocuments(decodeBatch(change.documents, ONLY_ID).map((id) => encode(id)));
      return doc({ ...head, ...storedBatch(ids) });
    }
    case "replace": {
      const diff = change.diff?.();
      return doc({ ...head, after: new Binary(change.after), diff });
    }
    case "event": {
      const [before, after] = [change.before, change.after].map((bytes) => bytes && new Binary(bytes));
      return doc({ ...head, before, after, diff: change.diff });
    }
    default:
      return doc({ ...change });
  }
}

function storedBatch({ bytes, count }: Batch): { count: number; bytes: Binary } {
  return { count, bytes: new Binary(bytes) };
}

export function readChange(stored: Doc): TransactionChange {
  const kind = stored.get("kind") as TransactionChange["kind"];
  const ns = stored.get("ns") as string;
  const size = stored.get("size") as number | undefined;
  const isRelayed = stored.has("isRelayed");
  if (kind === "create" || kind === "index") return Object.fromEntries(stored) as unknown as TransactionChange;
  if (kind === "event") {
    const [before, after] = ["before", "after"].map((name) =>
      stored.has(name) ? bytesOf(stored.get(name)) : undefined,
    );
    return { kind, ns, before, after, diff: stored.get("diff") as Doc | undefined, size: size ?? 0 };
  }
  if (kind === "replace") {
    const after = bytesOf(stored.get("after"));
    return { kind, ns, isRelayed, after, diff: readDiff(stored, after), size: size ?? after.length + CLAIM_BYTES };
  }
  const documents = { bytes: bytesOf(stored.get("bytes")), count: stored.get("count") as number };
  const time = stored.get("time") as bigint | undefined;
  return { kind, ns, isRelayed, time, documents, size: size ?? documents.bytes.length + documents.count * CLAIM_BYTES };
}

function readDiff(stored: Doc, after: Buffer): () => Doc | undefined {
  // Earlier releases stored the former document in place of the diff.
  if (stored.get("isWhole") === false) return () => diffDocuments(decode(bytesOf(stored.get("before"))), decode(after));
  return () => stored.get("diff") as Doc | undefined;
}
