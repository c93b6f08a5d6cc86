// What keeps writes and transactions apart. A dataset has a guard only while a transaction is open, or a slow write
// has reserved a document.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Batch } from "../../base/batch.ts";
import type { Latch } from "../../base/clock.ts";
import { DatabaseError } from "../../base/errors.ts";
import type { Collection } from "./collection.ts";
import type { ReplacedDocument } from "./observer.ts";

/** A guard is asked before each change, and throws to refuse it: WriteConflict in a transaction, and else `Held`. */
export interface Guard {
  /** Returns the leading documents that may be inserted, which are at least one. */
  admitInserts(collection: Collection, documents: Batch): Batch;
  admitReplacement(collection: Collection, replacement: ReplacedDocument): void;
  admitDeletes(collection: Collection, recordKeys: readonly RecordKey[]): void;
  admitCreation(ns: string): void;
  admitIndexes(collection: Collection): void;
  /** Returns whether a write to the collection may have to wait. */
  mayHold(ns: string): boolean;
  /** Resolves once the prepared transactions that wrote the collection have ended. A new index must wait for that. */
  preparedWrites(ns: string): Promise<void> | undefined;
}

export interface Reservations {
  /** Holds a stored document for a write, as a transaction would, and returns what lets go of it. It may throw `Held`. */
  reserve(collection: Collection, document: Buffer): () => void;
}

/** A transaction holds what the write would change. Nothing was changed: wait, and try again. */
export class Held extends DatabaseError {
  constructor(
    ns: string,
    readonly holder: Latch,
  ) {
    super("WriteConflict", `An open transaction has written to the same part of ${ns}`);
  }
}

/** Resolves when the transaction behind a `Held` error ends. Any other error is thrown again. */
export function endOfHolder(error: unknown): Promise<void> {
  if (error instanceof Held) return error.holder.wait();
  throw error;
}
