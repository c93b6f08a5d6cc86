// The state of one attempt at a retryable write. retries.ts keeps the attempts of each session in order.
import { type Batch, joinDocuments, splitBatch } from "../../base/batch.ts";
import type { Latch } from "../../base/clock.ts";
import { decode } from "../../base/decode.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { ExecutedStatement, Shard } from "../../replication/shard.ts";
import type { ChangeResult, InsertResult } from "../../shard/messages.ts";

/** An attempt at a retryable write numbers its statements in the order in which they come. */
export class RetryableWrite {
  /** The number of the statement that is running, or undefined before the first. */
  stmtId: number | undefined;
  stmtIds: readonly number[] | undefined;
  /** The attempt may have left these transactions half committed. Until they end, shards cannot tell what it did. */
  unsettled: readonly Latch[] = [];
  private next = 0;

  constructor(
    /** This attempt or an earlier one is known to have gone to these shards. */
    readonly shards: Shard[],
    private readonly executed?: ReadonlyMap<number, ExecutedStatement>,
  ) {}

  noteShard(shard: Shard): void {
    if (!this.shards.includes(shard)) this.shards.push(shard);
  }

  /** Returns the numbers of the statements that an earlier attempt has executed, if there was one. */
  get retried(): number[] | undefined {
    return this.executed && [...this.executed.keys()].sort((left, right) => left - right);
  }

  /** Starts an update or a delete. Returns its former result, if it has one. */
  recall({ returning }: { returning?: string }, project: (document: Doc) => Doc): ChangeResult | undefined {
    const number = this.next++;
    this.stmtId = number;
    this.stmtIds = undefined;
    const former = this.executed?.get(number);
    if (!former) return undefined;
    const { kind } = former;
    const stored = former.document && decode(former.document);
    if (kind === "result") return Object.fromEntries(stored ?? []) as unknown as ChangeResult;
    const hasImage = kind === "insert" ? returning === "after" : returning !== undefined;
    const document = hasImage && stored ? project(stored) : undefined;
    if (kind === "insert") return { matched: 0, modified: 0, upsertedId: stored?.get("_id"), document };
    return { matched: 1, modified: kind === "update" ? 1 : 0, document };
  }

  /** Sends the documents that have not been inserted yet. */
  insert(documents: Batch, send: (documents: Batch) => MaybePromise<InsertResult>): MaybePromise<InsertResult> {
    const { executed, next: first } = this;
    this.next += documents.count;
    this.stmtId = first;
    this.stmtIds = undefined;
    if (!executed) return send(documents);
    const all = splitBatch(documents);
    const left = [...all.keys()].filter((index) => !executed.has(first + index));
    if (left.length === 0) return { inserted: all.length, errors: [] };
    this.stmtIds = left.map((index) => first + index);
    return andThen(send(joinDocuments(left.map((index) => all[index]))), ({ inserted, errors }) => ({
      inserted: inserted + all.length - left.length,
      errors: errors.map(({ index, error }) => ({ index: left[index], error })),
    }));
  }

  /** Returns the statement numbers of the documents at these positions in the batch that `insert` is sending. */
  numbersAt(positions: readonly number[]): number[] {
    return positions.map((position) => this.stmtIds?.[position] ?? (this.stmtId ?? 0) + position);
  }
}
