// The router's end of a cursor on a shard.

import { andThen, type MaybePromise, release, scatter } from "../../base/pace.ts";
import { EVERY_DOCUMENT } from "../../query/query.ts";
import { ConcatSource, MergeSource } from "../../query/rows/operators.ts";
import type { ReplySource } from "../../query/rows/pager.ts";
import { EncodedRows, type RowSource } from "../../query/rows/rows.ts";
import type { Shard, ShardRequest } from "../../replication/shard.ts";
import type { CursorBatch, CursorHolder } from "../../shard/messages.ts";
import type { Operation } from "./operation.ts";

/** A batch size that only the limit on bytes ends. */
export const ANY_SIZE = 2 ** 31 - 1;
/** Where several shards answer, the router holds a batch of each while the cursor is idle. So those are small. */
export const SHARD_BATCH_BYTES = 256 * 1024;
/** How many documents a reader on the router takes from a shard in its first batch. */
export const SOURCE_BATCH_SIZE = 4096;

/**
 * Gives the batch that opened the cursor, and then one `getMore` for each call. The shard keeps to the limits that it is
 * given, so its batches reach the client as they are.
 */
export class ShardCursor implements ReplySource {
  readonly givesReplies = true;
  shouldFlush = false;
  private readonly holder: CursorHolder | undefined;
  private cursorId: number;
  private first: EncodedRows | undefined;
  private isClosed = false;

  /** With `awaitsData`, the cursor tails a capped collection, and the shard may wait for an insert. */
  constructor(
    private readonly operation: Operation | undefined,
    private readonly shard: Shard,
    opening: CursorBatch,
    private readonly awaitsData = false,
  ) {
    this.holder = opening.holder;
    this.cursorId = opening.cursorId;
    this.first = rowsOf(opening);
  }

  get isDone(): boolean {
    return this.cursorId === 0 && !this.first?.count;
  }

  next(size: number, maxBytes: number, awaitMs?: number): MaybePromise<EncodedRows> {
    const { operation, shard, cursorId, first } = this;
    this.first = undefined;
    if (first) return first;
    const request: ShardRequest<"getMore"> = {
      kind: "getMore",
      cursorId,
      holder: this.holder,
      batchSize: Math.min(size, ANY_SIZE),
      batchBytes: maxBytes,
      awaitMs: this.awaitsData ? awaitMs : undefined,
      operationId: operation?.involve(shard),
      maxTimeMs: operation?.remainingMs(),
    };
    return andThen(shard.send(request), (result) => {
      this.cursorId = result.cursorId;
      this.shouldFlush = result.cursorId !== 0;
      return rowsOf(result);
    });
  }

  close(): void {
    const { cursorId } = this;
    if (cursorId !== 0 && !this.isClosed) release(() => this.shard.send({ kind: "killCursor", cursorId }));
    this.isClosed = true;
  }
}

function rowsOf({ batch, sortKeys, metadata }: CursorBatch): EncodedRows {
  return new EncodedRows(batch.bytes, batch.count, undefined, sortKeys, metadata);
}

/** Opens a cursor on all that a shard stores of a collection, orphans included, for work that no client runs. */
export async function scanCollection(shard: Shard, ns: string): Promise<ShardCursor> {
  const opening = await shard.send({ kind: "find", ns, query: EVERY_DOCUMENT, batchSize: SOURCE_BATCH_SIZE });
  return new ShardCursor(undefined, shard, opening);
}

/** Opens a cursor on every shard, or on none, and returns all of their rows. If `areSorted`, it merges them by key. */
export function openOnShards(
  operation: Operation,
  shards: readonly Shard[],
  areSorted: boolean,
  open: (shard: Shard) => MaybePromise<CursorBatch>,
): MaybePromise<RowSource> {
  if (shards.length === 1) return andThen(open(shards[0]), (opening) => new ShardCursor(operation, shards[0], opening));
  // A first batch may wait for a long time, while the other shards' rows are given.
  const openOn = (shard: Shard): MaybePromise<ShardCursor> =>
    andThen(
      open(shard),
      (opening) => new ShardCursor(operation, shard, { ...opening, batch: rowsOf(opening).compacted() }),
    );
  return andThen(
    scatter(shards, openOn, (cursor) => cursor.close()),
    (cursors): RowSource => (areSorted ? new MergeSource(cursors) : new ConcatSource(cursors)),
  );
}
