// The end of a member's oplog on a stage. Nobody reads its entries until the stage is published.
import type { Batch } from "../../base/batch.ts";
import type { Timestamp } from "../../base/values.ts";
import type { StagedCommit } from "../../shard/transactions/stage.ts";
import type { Oplog } from "./oplog.ts";
import { type OpTime, readOpTime } from "./optime.ts";
import type { Scopes } from "./scopes.ts";

/** The entry of a larger document is written apart from the document, since each may fill a slice. */
const STEP_BYTES = 2 * 2 ** 20;

export type OplogEnd = Pick<Oplog, "append">;

export class StagedOplog implements OplogEnd {
  private first: Timestamp | undefined;
  private last: OpTime | undefined;
  private count = 0;
  private bytes = 0;
  private scopes: Set<string> | undefined;

  constructor(
    private readonly oplog: Oplog,
    private readonly stage: StagedCommit,
  ) {
    stage.onPublish.push(() => this.publish());
  }

  append(entries: Batch, last: OpTime, _hasMigration: boolean, scopes?: Scopes): void {
    const { deferred } = this.stage;
    if (deferred.length === 0 && entries.bytes.length <= STEP_BYTES) this.insert(entries.bytes);
    else deferred.push(this.insert.bind(this, Buffer.from(entries.bytes)));
    this.first ??= readOpTime(entries.bytes).ts;
    this.last = last;
    this.count += entries.count;
    this.bytes += entries.bytes.length;
    if (!scopes) return;
    this.scopes ??= new Set();
    for (const scope of scopes) this.scopes.add(scope);
  }

  private insert(entries: Buffer): void {
    this.oplog.collection.table.insert(this.stage.dataset.view, entries, false);
  }

  private publish(): void {
    const { first, last, count, bytes, scopes } = this;
    if (first && last) this.oplog.notePublished({ first, count, bytes }, last, scopes && [...scopes]);
  }
}
