// Admits migrations. A shard takes part in one at a time, and so does a collection.
import { DatabaseError, fail } from "../../base/errors.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { allowsMigrations, chunkSizeOf } from "../config/settings.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import {
  type ChunkBounds,
  compareBounds,
  formatBounds,
  isSameRange,
  requireAscending,
  requireBound,
} from "./bounds.ts";
import { chunkFrom, chunksIn, rangeRequest } from "./chunks.ts";
import { ownedSizeOn, requireRecipient, requireShard, shardedTable } from "./holdings.ts";
import { Migration, type MigrationOptions, type Move } from "./migration.ts";
import { DeletionReview } from "./orphans.ts";

interface Running {
  readonly move: Move;
  readonly operation: Operation;
  readonly migration: Migration;
  readonly ended: Promise<void>;
}

const MAX_POINTS = 1_000_000;

export class Migrations {
  private readonly running = new Set<Running>();

  private readonly review: DeletionReview;

  constructor(private readonly router: Router) {
    this.review = new DeletionReview(router);
  }

  close(): void {
    this.review.close();
  }

  involves(shard: string): boolean {
    return [...this.running].some(({ move }) => move.donor.name === shard || move.recipient.name === shard);
  }

  /** Aborts the collection's migration, if it has one, and resolves once that has ended. */
  async abort(ns: string, reason: string): Promise<void> {
    const running = [...this.running].filter(({ move }) => move.table.ns === ns);
    for (const { operation } of running)
      operation.interrupt(new DatabaseError("ConflictingOperationInProgress", reason));
    await Promise.allSettled(running.map(({ ended }) => ended));
  }

  /**
   * Moves a range that lies within one chunk of `table`. The migration is an operation of its own: as in MongoDB, it
   * goes on if the caller stops waiting, and a caller who asks for the same again joins it.
   */
  async move(
    caller: Operation,
    table: RoutingTable,
    bounds: ChunkBounds,
    to: string,
    options: MigrationOptions,
  ): Promise<void> {
    for (;;) {
      caller.checkInterrupt();
      const move = this.plan(table, bounds, to, options);
      if (!move) return;
      const rival = [...this.running].find((each) => sharesShard(each.move, move) || each.move.table.ns === table.ns);
      if (!rival || isSameMove(rival.move, move)) return this.join(caller, rival ?? this.start(move));
      if (sharesShard(rival.move, move) && !rival.move.byBalancer) refuseFor(rival.move, move);
      await caller.waitFor(rival.ended.catch(() => {}));
    }
  }

  private async join(caller: Operation, { move, migration, ended }: Running): Promise<void> {
    await caller.waitFor(ended);
    if (!move.waitForDelete) return;
    caller.checkInterrupt();
    await caller.waitFor(move.donor.send({ kind: "awaitRangeDeletion", id: migration.id }));
  }

  /** Returns undefined if the range is already where it should be. */
  private plan(
    asked: RoutingTable,
    { min, max }: ChunkBounds,
    to: string,
    options: MigrationOptions,
  ): Move | undefined {
    const { config } = this.router;
    const table = shardedTable(config, asked.ns);
    requireShard(config, to);
    if (table.key !== asked.key) fail("ConflictingOperationInProgress", `The shard key of ${table.ns} has changed`);
    const owners = new Set(chunksIn(table, { min, max }).map(({ shard }) => shard));
    if (owners.size > 1) fail("ConflictingOperationInProgress", `A part of ${formatBounds({ min, max })} has moved`);
    if (owners.has(to)) return undefined;
    if (!allowsMigrations(table)) fail("ConflictingOperationInProgress", `Migrations of ${table.ns} are disabled`);
    const donor = config.topology.shard([...owners][0]);
    return { ...options, table, min, max, donor, recipient: requireRecipient(config, to) };
  }

  private start(move: Move): Running {
    const { router } = this;
    const { table, min, max, donor, recipient } = move;
    const command = doc({ moveRange: table.ns, fromShard: donor.name, toShard: recipient.name, min, max });
    const operation = router.operations.start({ db: "admin", body: command });
    const migration = new Migration(router, operation, move);
    operation.progress = () => migration.describe();
    let hasLock = false;
    const run = (): Promise<void> => {
      hasLock = true;
      operation.checkInterrupt();
      // The catalog change that it waited for may have dropped or resharded the collection.
      this.plan(table, move, recipient.name, move);
      return migration.run();
    };
    const giveWay = (): void => {
      const reason = `The migration was aborted for a change to the catalog of ${table.ns}`;
      if (hasLock) operation.interrupt(new DatabaseError("ConflictingOperationInProgress", reason));
    };
    const result = router.locks.hold([table.ns], run, giveWay).finally(() => {
      this.running.delete(running);
      this.review.add(table.ns, [donor, recipient]);
    });
    const running: Running = { move, operation, migration, ended: router.operations.track(operation, result) };
    running.ended.catch(() => {});
    this.running.add(running);
    return running;
  }
}

function sharesShard(left: Move, right: Move): boolean {
  return [left.donor, left.recipient].some((shard) => shard === right.donor || shard === right.recipient);
}

function isSameMove(left: Move, right: Move): boolean {
  const isSameWay = left.recipient === right.recipient && !left.waitForDelete === !right.waitForDelete;
  return left.table.ns === right.table.ns && isSameRange(left, right) && isSameWay;
}

function refuseFor(running: Move, wanted: Move): never {
  const isDonor = running.donor === wanted.donor || running.donor === wanted.recipient;
  const activity = isDonor
    ? `${running.donor.name} is currently donating`
    : `${running.recipient.name} is currently receiving`;
  return fail(
    "ConflictingOperationInProgress",
    `Unable to start new migration because ${activity} chunk ${formatBounds(running)} of ${running.table.ns}`,
  );
}

/** Returns the range that `moveRange` means. A missing bound is put one chunk size from the other, in the chunk. */
export async function completeRange(
  { config }: Router,
  operation: Operation,
  table: RoutingTable,
  given: { readonly min?: Doc; readonly max?: Doc },
): Promise<ChunkBounds> {
  const min = given.min && requireBound(table.key, given.min, "The 'min' bound");
  const max = given.max && requireBound(table.key, given.max, "The 'max' bound");
  const upper = max ?? chunkFrom(table, min ?? fail("InvalidOptions", "Missing required parameter 'min' or 'max'")).max;
  const range = { min: min ?? chunkBelow(table, upper), max: upper };
  requireAscending(range);
  const chunks = chunksIn(table, range);
  if (chunks.length > 1)
    fail(11089203, `Range with bounds ${formatBounds(range)} is not contained within a single chunk.`);
  if (min && max) return range;
  const shard = config.topology.shard(chunks[0].shard);
  const chunkBytes = chunkSizeOf(config, table);
  const { bytes, averageBytes } = await ownedSizeOn(shard, table.ns);
  if (bytes <= chunkBytes) return range;
  const cuts = { everyDocuments: Math.floor(chunkBytes / averageBytes), maxPoints: min ? 1 : MAX_POINTS };
  const found = await shard.send({ kind: "splitPoints", ...rangeRequest(operation, shard, table, range), ...cuts });
  const points = found.filter((point) => compareBounds(point, range.max) < 0);
  return min ? { min, max: points[0] ?? range.max } : { min: points.at(-1) ?? range.min, max: range.max };
}

/** Returns the lower bound of the chunk that holds the keys just below the bound. */
function chunkBelow(table: RoutingTable, bound: Doc): Doc {
  const at = table.indexAt(table.key.keyOfBound(bound));
  return table.chunks[at > 0 && compareBounds(table.chunks[at].min, bound) === 0 ? at - 1 : at].min;
}
