// The outcomes of a shard's transactions. The collection is an ordinary one, so it replicates.
import type { Clock } from "../../base/clock.ts";
import { decode } from "../../base/decode.ts";
import { DateTime, type Value } from "../../base/values.ts";
import type { Dataset } from "../data/dataset.ts";
import { SystemCollection } from "../data/documents.ts";
import type { Origin } from "../data/observer.ts";
import type { TransactionName } from "./messages.ts";

const OUTCOMES_NS = "config.committedTransactions";
/** Each time that this many outcomes have been added, twice as many are checked for expiry. */
const SWEEP_EVERY = 128;
/** An outcome is remembered for as long as a session lasts. */
const REMEMBER_MS = 30 * 60_000;

/** A secondary applies consecutive oplog entries of one transaction all at once, so each write must name it. */
export function originOf({ sessionId, txnNumber }: TransactionName): Origin {
  return { request: { lsid: sessionId, txnNumber } };
}

/** Remembers each session's last commit, so that a commit repeated after a restart or a failover learns its outcome. */
export class Outcomes {
  private added = 0;
  private sweptUpTo = "";

  constructor(private readonly clock: Clock) {}

  has(dataset: Dataset, { sessionId, txnNumber }: TransactionName): boolean {
    return new SystemCollection(dataset, OUTCOMES_NS).get(sessionId)?.get("txnNumber") === txnNumber;
  }

  add(dataset: Dataset, name: TransactionName): void {
    const { sessionId, txnNumber } = name;
    const origin = originOf(name);
    const now = this.clock.now();
    const stored = new Map<string, Value>().set("_id", sessionId).set("txnNumber", txnNumber);
    new SystemCollection(dataset, OUTCOMES_NS).put(stored.set("committedAt", new DateTime(now)), origin);
    if (this.added++ % SWEEP_EVERY === 0) this.sweep(dataset, now, origin);
  }

  private sweep(dataset: Dataset, now: number, origin: Origin): void {
    const { records } = dataset.require(OUTCOMES_NS);
    const documents = new SystemCollection(dataset, OUTCOMES_NS);
    const page = dataset.view.readEntries(records, this.sweptUpTo, false, 2 * SWEEP_EVERY);
    this.sweptUpTo = page.length < 2 * SWEEP_EVERY ? "" : `${page[page.length - 1].key}\0`;
    for (const stored of page.map(({ value }) => decode(value))) {
      const isExpired = (stored.get("committedAt") as DateTime).ms < now - REMEMBER_MS;
      if (isExpired) documents.delete(stored.get("_id") as Value, origin);
    }
  }
}
