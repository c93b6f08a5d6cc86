// The ways in which imported documents meet those that are there.
import { type Batch, decodeBatch } from "../../base/batch.ts";
import { valueAt } from "../../base/field-values.ts";
import { type Doc, doc, type Value } from "../../base/values.ts";
import type { Endpoint } from "../../doors/endpoint.ts";
import type { Namespace } from "../transfer/catalog.ts";
import { Inserter, keepingTimestamps, type Refusal, refusalsOf } from "../transfer/writes.ts";

export const IMPORT_MODES = ["insert", "upsert", "merge"] as const;

export interface StoreOptions {
  readonly mode?: (typeof IMPORT_MODES)[number];
  /** The fields that say which document a row replaces. The default is `_id`. */
  readonly upsertFields?: readonly string[];
}

export interface Stored {
  /** How many documents took the place of one that was there. */
  readonly matched: number;
  readonly refusals: readonly Refusal[];
}

export type BatchStore = (batch: Batch) => Promise<Stored>;

function statementOf(document: Doc, fields: readonly string[], merges: boolean): Doc | string {
  const filter: Doc = new Map();
  for (const field of fields) {
    const value = valueAt(document, field);
    if (value === undefined) return `it has no "${field}" to be matched by; --upsert-fields names other fields`;
    filter.set(field, doc({ $eq: value }));
  }
  // As a replacement, such a document would be taken for update operators.
  const operator = [...document.keys()].find((name) => name.startsWith("$"));
  if (operator) return `a field named "${operator}" can only be inserted`;
  return doc({ q: filter, u: merges ? { $set: document } : document, upsert: true });
}

async function upsertBatch(endpoint: Endpoint, to: Namespace, batch: Batch, options: StoreOptions): Promise<Stored> {
  const refusals: Refusal[] = [];
  const pending: { index: number; statement: Doc }[] = [];
  for (const [index, document] of decodeBatch(batch).entries()) {
    const statement = statementOf(document, options.upsertFields ?? ["_id"], options.mode === "merge");
    if (typeof statement === "string") refusals.push({ index, code: 0, message: statement });
    else pending.push({ index, statement });
  }
  const command = keepingTimestamps(doc({ update: to.name }), batch);
  let matched = 0;
  // In order, so that the last row with a key wins. An ordered command stops at an error; the rest is sent again,
  // in smaller parts while errors are frequent.
  for (let next = 0, count = pending.length; next < pending.length; ) {
    const updates = pending.slice(next, next + count).map((row) => row.statement);
    const reply = await endpoint.run(to.db, new Map(command).set("updates", updates));
    const [refusal] = refusalsOf(reply);
    matched += Number(reply.get("n")) - ((reply.get("upserted") ?? []) as Value[]).length;
    if (refusal) refusals.push({ ...refusal, index: pending[next + refusal.index].index });
    const done = refusal ? refusal.index + 1 : updates.length;
    next += done;
    count = done * 2;
  }
  return { matched, refusals };
}

export function batchStore(
  endpoint: Endpoint,
  to: Namespace,
  options: StoreOptions,
  skipsValidation: boolean,
): BatchStore {
  const inserts = (options.mode ?? (options.upsertFields ? "upsert" : "insert")) === "insert";
  if (!inserts) return (batch) => upsertBatch(endpoint, to, batch, options);
  const inserter = new Inserter(endpoint, to, skipsValidation);
  return async (batch) => ({ matched: 0, refusals: await inserter.insert(batch) });
}
