// Where each term began. A member that the oplog has left behind learns from this which of its entries were lost.
import { type Doc, doc } from "../../base/values.ts";
import type { Dataset } from "../../shard/data/dataset.ts";
import { Documents } from "../../shard/data/documents.ts";
import { compareOpTimes, describeOpTime, type OpTime, opTimeOf } from "../oplog/optime.ts";

/** It replicates, so a member's copy describes its own history. */
export const TERMS_NS = "config.terms";
const KEPT_TERMS = 1000;

/** `previous` is the last entry that the term's primary had when it was elected. */
export function recordTerm(dataset: Dataset, term: number, previous: OpTime): void {
  const terms = new Documents(dataset, TERMS_NS);
  terms.put(doc({ _id: term, previous: describeOpTime(previous) }));
  terms.delete(term - KEPT_TERMS);
}

/** Returns a test of whether an entry is a part of the dataset's history. One from before the records passes. */
export function historyOf(dataset: Dataset): (entry: OpTime) => boolean {
  const starts = new Documents(dataset, TERMS_NS).all().map((stored) => ({
    term: stored.get("_id") as number,
    previous: opTimeOf(stored.get("previous") as Doc),
  }));
  starts.sort((left, right) => left.term - right.term);
  return (entry) => {
    const next = starts.find(({ term }) => term > entry.term);
    return !next || compareOpTimes(entry, next.previous) <= 0;
  };
}
