// What the tools have made in a database and not finished. The record is kept in that database, so it needs no right
// beyond readWrite, and it is the only ground on which a later run may drop or continue a collection.
import { type Doc, doc, type Value } from "../../base/values.ts";
import { type Endpoint, ifAllowed, readAll } from "../../doors/endpoint.ts";
import { countDocuments, dropCollectionAt, findCollection, LEDGER, type Namespace } from "./catalog.ts";
import { writeStatements } from "./writes.ts";

/** An identity is what `identify` returns. */
export interface LoadRecord {
  /** The name that this load has reserved beside the collection. No other load has the same. */
  readonly spare: string;
  /** The identity of the collection that the load has made. */
  readonly made?: Value;
  /** The identity of what it was told to replace. */
  readonly replaces?: Value;
  /** The options of a view that it is about to drop. */
  readonly formerView?: Doc;
  /** The zone ranges that it is about to take off the old collection, as documents of `min`, `max` and `owner`. */
  readonly formerZones?: Doc[];
  /** A migration's source, by its UUID. */
  readonly source?: Value;
  /** How many documents a migration has copied. It is absent until the chunks are laid out. */
  readonly copied?: number;
}

export async function readRecord(endpoint: Endpoint, { db, name }: Namespace): Promise<LoadRecord | undefined> {
  // A user who may only insert has no record.
  const [saved] = (await ifAllowed(readAll(endpoint, db, doc({ find: LEDGER, filter: { _id: name } })))) ?? [];
  saved?.delete("_id");
  return saved && (Object.fromEntries(saved) as unknown as LoadRecord);
}

export function saveRecord(endpoint: Endpoint, { db, name }: Namespace, record: LoadRecord): Promise<void> {
  return writeStatements(
    endpoint,
    db,
    doc({ update: LEDGER, updates: [{ q: { _id: name }, u: { ...record }, upsert: true }] }),
  );
}

/** Leaves the record alone if another load has taken its place. */
export async function deleteRecord(endpoint: Endpoint, { db, name }: Namespace, { spare }: LoadRecord): Promise<void> {
  await writeStatements(endpoint, db, doc({ delete: LEDGER, deletes: [{ q: { _id: name, spare }, limit: 1 }] }));
  await dropLedgerIfEmpty(endpoint, db);
}

export async function dropLedgerIfEmpty(endpoint: Endpoint, db: string): Promise<void> {
  const ledger = await findCollection(endpoint, { db, name: LEDGER });
  if (ledger && (await ifAllowed(countDocuments(endpoint, ledger, doc(), 1))) === 0)
    await dropCollectionAt(endpoint, ledger);
}
