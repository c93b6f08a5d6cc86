// Optimes, which order oplog entries across terms.
import { compareTimestamps } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { type Doc, doc, Timestamp } from "../../base/values.ts";

/** An optime is a place in the oplog. Two oplogs that have the same one agree on all entries before it. */
export interface OpTime {
  readonly ts: Timestamp;
  /** This is the term of the primary that wrote the entry. */
  readonly term: number;
}

const OPTIME_FIELDS = new Set(["ts", "t"]);
export const NO_OPTIME: OpTime = { ts: new Timestamp({ t: 0, i: 0 }), term: -1 };

export function compareOpTimes(left: OpTime, right: OpTime): number {
  return left.term - right.term || compareTimestamps(left.ts, right.ts);
}

export function opTimeOf(entry: Doc): OpTime {
  return { ts: entry.get("ts") as Timestamp, term: Number(entry.get("t") as bigint) };
}

export function readOpTime(entry: Uint8Array): OpTime {
  return opTimeOf(decode(entry, 0, OPTIME_FIELDS));
}

export function describeOpTime({ ts, term }: OpTime): Doc {
  return doc({ ts, t: BigInt(term) });
}
