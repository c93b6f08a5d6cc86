// A member's part in keeping a document's change events in order, when one transaction deletes it on one shard and
// inserts it on another.
//
// Shards commit one after another, and after a crash or a failover in any order. So all of such a document's events are
// logged by one shard, the one that has it in the end. Each stay of the document on a shard that ends in its deletion is
// marked as relayed there, and copies of those changes go in front of that one shard's own.
import { joinDocuments, splitBatch } from "../../base/batch.ts";
import type { Dataset } from "../data/dataset.ts";
import { findById } from "../data/records.ts";
import type { Steps } from "../job.ts";
import type { Branch } from "./branch.ts";
import type { TransactionChange } from "./changes.ts";
import { documentIdOf, idKeyOf } from "./keys.ts";
import type { Arrival, RelayedEvent } from "./messages.ts";

type BatchChange = Extract<TransactionChange, { documents: unknown }>;

/** This is what is known of a document whose events are relayed, at some point of the transaction. */
interface DocumentHistory {
  deletesLeft: number;
  /** The document last came to this shard at this cluster time, which is zero if it was here before the transaction. */
  arrivedAt: bigint;
  /** The bytes are undefined until the transaction has changed the document. */
  bytes?: Buffer;
}

export class Relay {
  constructor(
    private readonly branch: Branch,
    private readonly main: Dataset,
  ) {}

  /** Returns the key of each document that the transaction has deleted, once for each time. */
  *listDepartures(): Steps<string[]> {
    const keys: string[] = [];
    for (const change of this.branch.hasDeleted ? this.branch.changes : []) {
      for (const document of change.kind === "delete" ? splitBatch(change.documents) : []) {
        yield void keys.push(this.keyOf(change.ns, document));
      }
      yield;
    }
    return keys;
  }

  /** Returns those of the documents that the transaction has inserted here. */
  *listArrivals(keys: readonly string[]): Steps<Arrival[]> {
    const { dataset, changes } = this.branch;
    const wanted = yield* historiesOf(keys);
    const arrivals: Arrival[] = [];
    for (const change of changes) {
      for (const document of change.kind === "insert" ? splitBatch(change.documents) : []) {
        const key = this.keyOf(change.ns, document);
        const stays =
          wanted.has(key) && findById(dataset, dataset.require(change.ns), documentIdOf(document)) !== undefined;
        if (wanted.delete(key)) arrivals.push({ key, stays });
        yield;
      }
      yield;
    }
    return arrivals;
  }

  /** Marks the documents' changes up to their last deletion here as relayed, and returns them as events. */
  *extract(keys: readonly string[]): Steps<RelayedEvent[]> {
    const { changes } = this.branch;
    const histories = yield* historiesOf(keys);
    for (const key of yield* this.listDepartures()) {
      const history = histories.get(key);
      if (history) history.deletesLeft++;
      yield;
    }
    const events: RelayedEvent[] = [];
    const relay = (change: TransactionChange, document: Buffer): boolean => {
      const key = this.keyOf(change.ns, document);
      const history = histories.get(key);
      if (!history || history.deletesLeft === 0) return false;
      events.push({ key, ...this.follow(history, change, document) });
      return true;
    };
    for (const change of changes.drain()) {
      if ("documents" in change) yield* this.addInRuns(change, (document) => relay(change, document));
      else changes.add({ ...change, isRelayed: change.kind === "replace" && relay(change, change.after) });
      yield;
    }
    return events;
  }

  /** Puts the events in front of the transaction's own changes. */
  *adopt(events: readonly RelayedEvent[]): Steps<void> {
    const { changes } = this.branch;
    const own = changes.drain();
    for (const { ns, before, after, diff } of events) {
      const size = (before?.length ?? 0) + (after?.length ?? 0);
      yield void changes.add({ kind: "event", ns, before, after, diff, size });
    }
    for (const change of own) yield void changes.add(change);
  }

  private keyOf(ns: string, document: Buffer): string {
    return `${ns}\0${idKeyOf(this.branch.dataset.require(ns), document)}`;
  }

  /** Moves the history past one change of its document, and returns that change's event. */
  private follow(history: DocumentHistory, change: TransactionChange, document: Buffer): Omit<RelayedEvent, "key"> {
    const { ns } = change;
    // The transaction holds the document, so the main dataset still has it as it was.
    const stored = (): Buffer | undefined => findById(this.main, this.main.require(ns), documentIdOf(document))?.bytes;
    const before = change.kind === "insert" ? undefined : (history.bytes ?? stored());
    if (change.kind === "insert") history.arrivedAt = change.time ?? 0n;
    if (change.kind === "delete") history.deletesLeft--;
    history.bytes = change.kind === "delete" ? undefined : document;
    const diff = change.kind === "replace" ? change.diff?.() : undefined;
    return { ns, arrivedAt: history.arrivedAt, before, after: history.bytes, diff };
  }

  /** Adds the change again, cut into runs of documents that are all relayed or all not. */
  private *addInRuns(change: BatchChange, relay: (document: Buffer) => boolean): Steps<void> {
    const runs: { isRelayed: boolean; documents: Buffer[] }[] = [];
    for (const document of splitBatch(change.documents)) {
      const isRelayed = relay(document);
      if (runs.at(-1)?.isRelayed !== isRelayed) runs.push({ isRelayed, documents: [] });
      yield void runs[runs.length - 1].documents.push(document);
    }
    for (const { isRelayed, documents } of runs) {
      const size = Math.ceil((change.size * documents.length) / change.documents.count);
      this.branch.changes.add({ ...change, documents: joinDocuments(documents), size, isRelayed });
    }
  }
}

function* historiesOf(keys: readonly string[]): Steps<Map<string, DocumentHistory>> {
  const histories = new Map<string, DocumentHistory>();
  for (const key of keys) yield void histories.set(key, { deletesLeft: 0, arrivedAt: 0n });
  return histories;
}
