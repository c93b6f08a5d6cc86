// How the oplog, migrations, index builds and transactions follow the changes to a dataset.
import type { KeyAt, RecordKey } from "../../../bindings/engine/record-key.ts";
import type { Batch } from "../../base/batch.ts";
import type { Doc } from "../../base/values.ts";
import type { Envelope } from "../messages.ts";
import type { Collection } from "./collection.ts";

/** An Origin says who makes a change. */
export interface Origin {
  /**
   * This is set for a client's own write. A copy of a write that was accepted elsewhere is never refused for its keys.
   */
  readonly limitsKeys?: boolean;
  readonly request: Partial<Envelope>;
  /** This is set for a migration and the deletion of its orphans, which users must not see as changes. */
  readonly fromMigrate?: boolean;
  /** This is set if the change is logged twice: on its own shard, and as a copy on the shard that emits its event. */
  readonly relay?: "original" | "copy";
  /** For an insert, this is the number of the request's documents that come before these. */
  readonly position?: number;
}

export interface ReplacedDocument {
  readonly recordKey: RecordKey;
  readonly before: Buffer;
  readonly after: Buffer;
  /** The oplog's diff. It is absent when the document was replaced whole. */
  readonly diff?: () => Doc | undefined;
}

/** A change to a document of another shard. An insert has no `before`, and a delete no `after`. */
export interface Versions {
  readonly before?: Buffer;
  readonly after?: Buffer;
  readonly diff?: Doc;
}

/**
 * An observer hears of each change to a dataset after it is made and before it is committed, so what the observer
 * writes is in the same journal record.
 */
export interface Observer {
  /** The documents' memory may be reused once the write has ended. */
  inserted(collection: Collection, documents: Batch, keyAt: KeyAt, origin: Origin): void;
  replaced(collection: Collection, replacement: ReplacedDocument, origin: Origin): void;
  deleted(collection: Collection, documents: Batch, recordKeys: readonly RecordKey[], origin: Origin): void;
  relayed?(collection: Collection, change: Versions, origin: Origin): void;
  /** A creation has no `before`, and a drop no `after`. Indexes that only learn of arrays are not told. */
  redefined?(before: Collection | undefined, after: Collection | undefined, origin: Origin): void;
}
