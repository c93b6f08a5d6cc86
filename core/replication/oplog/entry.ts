import { decode, FieldCursor, ONLY_ID } from "../../base/decode.ts";
import type { Binary, Doc, Value } from "../../base/values.ts";

/** An oplog entry, read only as far as applying it needs. */
export interface Entry {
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
  /** Set if it is part of a transaction that takes many slices to apply. */
  inLargeTxn?: boolean;
}

const RAW_FIELDS = new Set(["o", "o2", "lsid"]);
const DECODED_FIELDS = new Set(["op", "ns", "fromMigrate", "txnNumber", "stmtId", "needsRetryImage", "inLargeTxn"]);

export function readEntry(bytes: Buffer): Entry {
  const entry: Record<string, unknown> = { bytes };
  for (const field = new FieldCursor(bytes); field.next(); ) {
    const name = field.name();
    // The time's fields come last.
    if (name === "ts") break;
    if (RAW_FIELDS.has(name)) entry[name] = field.valueBytes();
    else if (DECODED_FIELDS.has(name)) entry[name] = field.value();
  }
  return entry as unknown as Entry;
}

export function changesDocument({ op }: Entry): boolean {
  return op === "i" || op === "u" || op === "d";
}

/** The `_id` of the document that it changes. */
export function idOf({ o, o2 = o }: Entry): Value {
  return decode(o2, 0, ONLY_ID).get("_id") as Value;
}

export function sessionOf({ lsid }: Entry): Binary | undefined {
  return lsid && ((decode(lsid) as Doc).get("id") as Binary);
}

/** An oplog's first entry names the databases that were written before it began. */
export function databasesBefore(first: Buffer): string[] {
  const note = decode(first).get("o") as Doc;
  return (note.get("msg") === "initiating set" && (note.get("databases") as string[] | undefined)) || [];
}

export function isOfSameTransaction(left: Entry, right: Entry): boolean {
  return (
    isOfTransaction(left) && right.txnNumber === left.txnNumber && right.lsid?.equals(left.lsid as Buffer) === true
  );
}

export function isOfTransaction({ txnNumber, stmtId }: Entry): boolean {
  return txnNumber !== undefined && stmtId === undefined;
}
