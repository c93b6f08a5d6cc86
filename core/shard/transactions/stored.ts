// What a shard stores of transactions. Both collections are ordinary ones, so they replicate.
import { type Batch, decodeBatch, encodeBatch } from "../../base/batch.ts";
import type { Clock } from "../../base/clock.ts";
import { decode } from "../../base/decode.ts";
import { Binary, DateTime, type Doc, doc, type Value } from "../../base/values.ts";
import { diffDocuments } from "../../query/update/diff.ts";
import type { Dataset } from "../data/dataset.ts";
import { Documents } from "../data/documents.ts";
import type { Origin } from "../data/observer.ts";
import type { DocumentChange } from "./changes.ts";
import type { CommitRequest, TransactionName } from "./messages.ts";

const OUTCOMES_NS = "config.committedTransactions";
/** Each time so many outcomes have been added, twice as many are looked at for their age. */
const SWEEP_EVERY = 128;
const PART_BYTES = 8 * 2 ** 20;
/** As long as a session lasts. */
const REMEMBER_MS = 30 * 60_000;

export interface StoredTransaction {
  readonly request: CommitRequest;
  readonly changes: readonly DocumentChange[];
  /** How many documents hold it. */
  readonly parts: number;
}

/** A secondary applies consecutive oplog entries of one transaction all at once, so each write must name it. */
export function originOf({ sessionId, txnNumber }: TransactionName): Origin {
  return { request: { lsid: sessionId, txnNumber } };
}

/** A prepared transaction is a run of BSON documents, its request and then its changes, cut into parts. */
export class PreparedStore {
  private readonly documents: Documents;

  constructor(dataset: Dataset) {
    this.documents = new Documents(dataset, "config.preparedTransactions");
  }

  add(request: CommitRequest, changes: readonly DocumentChange[]): StoredTransaction {
    const { id, name, remember } = request;
    const { bytes } = encodeBatch([doc({ ...name, remember }), ...changes.map(storedChange)]);
    let parts = 0;
    for (let at = 0; at < bytes.length; at += PART_BYTES, parts++) {
      const data = new Binary(bytes.subarray(at, at + PART_BYTES));
      this.documents.put(doc({ _id: `${id}.${parts}`, transaction: id, part: parts, data }), originOf(name));
    }
    return { request, changes, parts };
  }

  remove({ request, parts }: StoredTransaction): void {
    for (let part = 0; part < parts; part++) this.documents.delete(`${request.id}.${part}`, originOf(request.name));
  }

  all(): StoredTransaction[] {
    const partsById = new Map<number, Buffer[]>();
    for (const stored of this.documents.all()) {
      const id = stored.get("transaction") as number;
      const parts = partsById.get(id) ?? [];
      parts[stored.get("part") as number] = bytesOf(stored.get("data"));
      partsById.set(id, parts);
    }
    return Array.from(partsById, ([id, parts]) => {
      const [head, ...changes] = decodeBatch({ bytes: Buffer.concat(parts), count: 0 });
      const name = { sessionId: head.get("sessionId") as Binary, txnNumber: head.get("txnNumber") as bigint };
      const request = { id, name, remember: head.get("remember") === true };
      return { request, changes: changes.map(readChange), parts: parts.length };
    });
  }
}

function bytesOf(value: Value | undefined): Buffer {
  return Buffer.from((value as Binary).value());
}

function storedChange(change: DocumentChange): Doc {
  const { kind, ns } = change;
  if (kind !== "replace")
    return doc({ kind, ns, count: change.documents.count, bytes: new Binary(change.documents.bytes) });
  return doc({ kind, ns, before: new Binary(change.before), after: new Binary(change.after), isWhole: !change.diff });
}

function readChange(stored: Doc): DocumentChange {
  const kind = stored.get("kind") as DocumentChange["kind"];
  const ns = stored.get("ns") as string;
  if (kind !== "replace") {
    const documents: Batch = { bytes: bytesOf(stored.get("bytes")), count: stored.get("count") as number };
    return { kind, ns, documents };
  }
  const [before, after] = [bytesOf(stored.get("before")), bytesOf(stored.get("after"))];
  const diff = stored.get("isWhole") ? undefined : () => diffDocuments(decode(before), decode(after));
  return { kind, ns, before, after, diff };
}

/** Each session's last commit, so that a commit that is repeated after a restart or a failover learns the truth. */
export class Outcomes {
  private readonly documents: Documents;
  private added = 0;
  private sweptUpTo = "";

  constructor(
    private readonly dataset: Dataset,
    private readonly clock: Clock,
  ) {
    this.documents = new Documents(dataset, OUTCOMES_NS);
  }

  has({ sessionId, txnNumber }: TransactionName): boolean {
    return this.documents.get(sessionId)?.get("txnNumber") === txnNumber;
  }

  add(name: TransactionName): void {
    const { sessionId, txnNumber } = name;
    const origin = originOf(name);
    const now = this.clock.now();
    const stored = new Map<string, Value>().set("_id", sessionId).set("txnNumber", txnNumber);
    this.documents.put(stored.set("committedAt", new DateTime(now)), origin);
    if (this.added++ % SWEEP_EVERY === 0) this.sweep(now, origin);
  }

  private sweep(now: number, origin: Origin): void {
    const { records } = this.dataset.require(OUTCOMES_NS);
    const page = this.dataset.view.readEntries(records, this.sweptUpTo, false, 2 * SWEEP_EVERY);
    this.sweptUpTo = page.length < 2 * SWEEP_EVERY ? "" : `${page[page.length - 1].key}\0`;
    for (const stored of page.map(({ value }) => decode(value))) {
      const isExpired = (stored.get("committedAt") as DateTime).ms < now - REMEMBER_MS;
      if (isExpired) this.documents.delete(stored.get("_id") as Value, origin);
    }
  }
}
