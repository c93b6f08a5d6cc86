// Spreads a batch of new documents over their shards.
//
// An ordered batch must stop at its first error, yet on a hashed key nearly every document has another shard than the
// one before. So the shards are first asked how much of their share is sure to go in. That common prefix takes one
// insert on each shard. The first document that may fail then goes alone, and the rest starts over.

import { type Batch, cutBatch, decodeBatch, splitBatch } from "../../base/batch.ts";
import { DatabaseError, toDatabaseError } from "../../base/errors.ts";
import { andThen, type MaybePromise, repeat, scatter } from "../../base/pace.ts";
import { giveBackBytes } from "../../base/spare-bytes.ts";
import type { ReplyTo, ShardRequest } from "../../replication/shard.ts";
import { prepareInserts } from "../../shard/inserts.ts";
import type { IndexedError, InsertResult } from "../../shard/messages.ts";
import { gatherByOwner } from "../../shard/shard-key.ts";
import type { Write } from "./gates.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import type { Router } from "./router.ts";
import { sendRequest, withConditions } from "./shard-request.ts";

export interface InsertOptions {
  readonly ordered: boolean;
  readonly bypassValidation?: boolean;
  readonly keepEmptyTimestamps?: boolean;
}

const NO_OWNER = -1;
/** After a document that may fail, the look ahead is short and grows again, so that many such do not cost quadratic time. */
const MIN_LOOK_AHEAD = 32;

export function insert(
  router: Router,
  operation: Operation,
  ns: string,
  given: Batch,
  options: InsertOptions,
): MaybePromise<InsertResult> {
  const { retry } = operation;
  if (!retry) return insertNew(router, operation, ns, given, options);
  return retry.insert(given, (left) => insertNew(router, operation, ns, left, options));
}

function insertNew(
  router: Router,
  operation: Operation,
  ns: string,
  given: Batch,
  options: InsertOptions,
): MaybePromise<InsertResult> {
  const { documents, errors } = prepareInserts(given);
  return router.gates.pass(operation, ns, (write) => {
    const route = router.routeForWrite(operation, ns, true);
    if (route.table || errors.length > 0)
      return new ShardedInsert(operation, route, options, write).insert(documents, errors);
    const shard = route.primary;
    const request: ShardRequest<"insert"> = {
      kind: "insert",
      ns: route.ns,
      routingVersion: route.version,
      operationId: operation.involve(shard),
      documents,
      ordered: options.ordered,
      bypassValidation: options.bypassValidation,
      keepEmptyTimestamps: options.keepEmptyTimestamps,
    };
    return shard.send(withConditions(operation, shard, request));
  });
}

/** One shard's part of some consecutive documents. */
interface ShardBatch {
  readonly owner: number;
  readonly documents: Batch;
}

/** An insert runs inside the write gate, so no key leaves a shard that it has yet to insert into. */
class ShardedInsert {
  private inserted = 0;
  private readonly errors: IndexedError[] = [];
  /** For each document, its shard's position in the route. */
  private owners: Int32Array = new Int32Array(0);

  constructor(
    private readonly operation: Operation,
    private readonly route: Route,
    private readonly options: InsertOptions,
    private readonly write: Write,
  ) {}

  insert(documents: Batch, refusals: readonly IndexedError[]): MaybePromise<InsertResult> {
    const refused = this.assignOwners(documents, refusals);
    const { ordered } = this.options;
    this.write.shards = this.route.shards.filter((_, position) => this.owners.includes(position));
    const done = ordered
      ? this.insertInOrder(cutBatch(documents, refused[0]?.index ?? documents.count)[0])
      : this.send(this.splitByShard(documents, 0), 0);
    return andThen(done, () => {
      const errors = [...this.errors, ...refused].sort(byIndex);
      return { inserted: this.inserted, errors: ordered ? errors.slice(0, 1) : errors };
    });
  }

  /** Returns the errors of all documents that have no owner, in order. */
  private assignOwners(documents: Batch, refusals: readonly IndexedError[]): IndexedError[] {
    const { table } = this.route;
    const owners = table ? table.partitioner.ownersOf(documents) : new Int32Array(documents.count);
    this.owners = owners;
    if (refusals.length === 0 && !owners.includes(NO_OWNER)) return [];
    const known = new Map(refusals.map(({ index, error }) => [index, error]));
    const refused: IndexedError[] = [];
    for (const [index, bytes] of splitBatch(documents).entries()) {
      if (owners[index] !== NO_OWNER && !known.has(index)) continue;
      owners[index] = NO_OWNER;
      refused.push({ index, error: known.get(index) ?? this.keyError(bytes) });
    }
    return refused;
  }

  private keyError(bytes: Buffer): DatabaseError {
    let reason = "The document has no valid shard key";
    try {
      this.route.table?.key.keyOf(decodeBatch({ bytes, count: 1 })[0]);
    } catch (error) {
      reason = toDatabaseError(error).message;
    }
    return new DatabaseError("ShardKeyNotFound", reason);
  }

  private insertInOrder(documents: Batch): MaybePromise<void> {
    let rest = documents;
    let lookAhead = documents.count;
    let mayFail = false;
    return repeat(() => {
      if (rest.count === 0 || this.errors.length > 0) return false;
      const start = documents.count - rest.count;
      const [next] = cutBatch(rest, mayFail ? this.runLength(start, documents.count) : lookAhead);
      return andThen(this.insertSafePrefix(next, start), (count) => {
        if (!mayFail) lookAhead = Math.max(count * 2, MIN_LOOK_AHEAD);
        mayFail = count < next.count;
        rest = cutBatch(rest, count)[1];
        return true;
      });
    });
  }

  /** Returns how many documents it has dealt with. */
  private insertSafePrefix(documents: Batch, start: number): MaybePromise<number> {
    const batches = this.splitByShard(documents, start);
    if (batches.length === 1) return andThen(this.send(batches, start), () => documents.count);
    const checked = scatter(batches, (batch) => this.sendBatch("checkInsert", batch));
    return andThen(checked, (safeCounts) => {
      let count = documents.count;
      for (const [i, { owner, documents: own }] of batches.entries()) {
        if (safeCounts[i] < own.count)
          count = Math.min(count, this.positionsOf(owner, start, safeCounts[i] + 1)[safeCounts[i]] - start);
      }
      const safe = count === documents.count ? batches : this.splitByShard(cutBatch(documents, count)[0], start);
      return andThen(this.send(safe, start), () => count);
    });
  }

  private splitByShard(documents: Batch, start: number): ShardBatch[] {
    if (documents.count === 0) return [];
    const end = start + documents.count;
    const owner = this.owners[start];
    if (this.runLength(start, end) === documents.count) return owner === NO_OWNER ? [] : [{ owner, documents }];
    return gatherByOwner(documents, this.owners.subarray(start, end), this.route.shards.length)
      .map((own, position) => ({ owner: position, documents: own }))
      .filter((batch) => batch.documents.count > 0);
  }

  private send(batches: readonly ShardBatch[], start: number): MaybePromise<unknown> {
    const sent = scatter(batches, (batch) =>
      andThen(this.sendBatch("insert", batch, this.numbersOf(batch, start)), ({ inserted, errors }) => {
        this.inserted += inserted;
        if (!this.options.ordered) this.write.leave(this.route.shards[batch.owner]);
        if (errors.length === 0) return;
        const positions = this.positionsOf(batch.owner, start, batch.documents.count);
        for (const { index, error } of errors) this.errors.push({ index: positions[index], error });
      }),
    );
    // Several batches are copies, gathered in one buffer. A single one may be the caller's own bytes.
    return andThen(sent, () => batches.length > 1 && giveBackBytes(batches[0].documents.bytes));
  }

  private numbersOf({ owner, documents }: ShardBatch, start: number): number[] | undefined {
    return this.operation.retry?.numbersAt(this.positionsOf(owner, start, documents.count));
  }

  private sendBatch<K extends "insert" | "checkInsert">(
    kind: K,
    { owner, documents }: ShardBatch,
    stmtIds?: number[],
  ): MaybePromise<ReplyTo<K>> {
    const { ordered, bypassValidation, keepEmptyTimestamps } = this.options;
    const fields = { documents, ordered, bypassValidation, keepEmptyTimestamps, stmtIds };
    return sendRequest<"insert" | "checkInsert">(kind, this.operation, this.route, this.route.shards[owner], fields);
  }

  /** How many documents in a row, from `start`, have the same owner. */
  private runLength(start: number, end: number): number {
    let at = start + 1;
    while (at < end && this.owners[at] === this.owners[start]) at++;
    return at - start;
  }

  /** Where the owner's first `count` documents from `start` on stand in the whole batch. */
  private positionsOf(owner: number, start: number, count: number): number[] {
    const positions: number[] = [];
    for (let at = start; positions.length < count && at < this.owners.length; at++) {
      if (this.owners[at] === owner) positions.push(at);
    }
    return positions;
  }
}

function byIndex(left: IndexedError, right: IndexedError): number {
  return left.index - right.index;
}
