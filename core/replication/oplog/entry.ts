// Reads oplog entries without decoding their documents.
import { decode, FieldCursor, ONLY_ID } from "../../base/decode.ts";
import type { Binary, Doc, Value } from "../../base/values.ts";

/** An oplog entry, read only as far as applying it needs. */
export interface OplogEntry {
  bytes: Buffer;
  op: string;
  ns: string;
  o: Buffer;
  o2?: Buffer;
  fromMigrate?: boolean;
  lsid?: Buffer;
  txnNumber?: bigint;
  stmtId?: number;
  needsRetryImage?: string;
  /** This marks a part of a transaction that takes many slices to apply. */
  inLargeTxn?: boolean;
}

const RAW_FIELDS = new Set(["o", "o2", "lsid"]);
const DECODED_FIELDS = new Set(["op", "ns", "fromMigrate", "txnNumber", "stmtId", "needsRetryImage", "inLargeTxn"]);

export function readEntry(bytes: Buffer): OplogEntry {
  const entry: Record<string, unknown> = { bytes };
  for (const field = new FieldCursor(bytes); field.next(); ) {
    const name = field.name();
    // The time's fields come last.
    if (name === "ts") break;
    if (RAW_FIELDS.has(name)) entry[name] = field.valueBytes();
    else if (DECODED_FIELDS.has(name)) entry[name] = field.value();
  }
  return entry as unknown as OplogEntry;
}

export function changesDocument({ op }: OplogEntry): boolean {
  return op === "i" || op === "u" || op === "d";
}

/** Returns the `_id` of the document that the entry changes. */
export function changedIdOf({ o, o2 = o }: OplogEntry): Value {
  return decode(o2, 0, ONLY_ID).get("_id") as Value;
}

export function sessionIdOf({ lsid }: OplogEntry): Binary | undefined {
  return lsid && ((decode(lsid) as Doc).get("id") as Binary);
}

/** An oplog's first entry names the databases that were written before it began. */
export function databasesBefore(first: Buffer): string[] {
  const note = decode(first).get("o") as Doc;
  return (note.get("msg") === "initiating set" && (note.get("databases") as string[] | undefined)) || [];
}

export function isOfSameTransaction(left: OplogEntry, right: OplogEntry): boolean {
  return (
    isOfTransaction(left) && right.txnNumber === left.txnNumber && right.lsid?.equals(left.lsid as Buffer) === true
  );
}

export function isOfTransaction({ txnNumber, stmtId }: OplogEntry): boolean {
  return txnNumber !== undefined && stmtId === undefined;
}
