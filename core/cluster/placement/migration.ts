// Moves a range of keys from one shard to another while writes go on.
//
// 1. Both shards record a pending deletion of the range.
// 2. The recipient clones a snapshot of the range, then applies the changes that the donor has captured since.
// 3. Once it has caught up and synced, writes to the collection wait while it applies the last changes, and both sync.
//    If that is slow, the writes go on and this step is tried again.
// 4. One synced record in the config store changes the owner. That is the only commit point.
// 5. The shard that does not own the range deletes it. After a crash, opening the cluster does this step.

import { UUID } from "bson";
import { piecesOf } from "../../base/batch.ts";
import { CatchUp } from "../../base/catch-up.ts";
import { startDelay } from "../../base/clock.ts";
import { assert, fail, hasCode, toDatabaseError } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { mustYield, nextSlice, release, scatter } from "../../base/pace.ts";
import { giveBackBytes } from "../../base/spare-bytes.ts";
import { type Doc, doc, integer, type Literal } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { RangeRequest } from "../../shard/messages.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { chunkSizeOf, numberParameter } from "../config/settings.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { type ChunkBounds, formatBounds } from "./bounds.ts";
import { chunksIn, rangeRequest, splitAround } from "./chunks.ts";
import { DurabilityBarrier, ownedSizeOn, prepareToOwn, requireCollection, shardedTable } from "./holdings.ts";
import { hasKeyIndex } from "./key-indexes.ts";
import { awaitOrphanCleanup, settleRangeDeletions } from "./orphans.ts";

export interface MigrationOptions {
  readonly forceJumbo?: boolean;
  readonly waitForDelete?: boolean;
  /** The write concern that each piece must meet on the recipient before the next is sent. */
  readonly throttle?: Doc;
  readonly byBalancer?: boolean;
}

export interface Move extends ChunkBounds, MigrationOptions {
  readonly table: RoutingTable;
  readonly donor: Shard;
  readonly recipient: Shard;
}

type Sides = Record<"donor" | "recipient", DurabilityBarrier>;

// A piece is stored in a few milliseconds, so that writes get their turns.
const PIECE_DOCUMENTS = 4096;
const PIECE_BYTES = 1024 * 1024;
/** The first sync flushes the clone. The second has only what came meanwhile, which leaves little for the last. */
const SYNCS_BEFORE_BLOCKING = 2;
/** This many changes take some tens of milliseconds to apply, while writes are blocked. */
const MAX_BLOCKING_CHANGES = 4096;
const BALANCER_TIMEOUT_MS = 1000;
/** A migration tries this long to commit. It is cheap to repeat, and others may be waiting. */
const COMMIT_TIMEOUT_MS = 5000;

export class Migration {
  readonly id = new UUID();
  private phase = "starting";
  private readonly counts = { cloned: 0, clonedBytes: 0, catchup: 0, steady: 0 };
  private donation = 0;
  /** While the commit is being synced, only the config store's disk knows the outcome. */
  private isInDoubt = false;

  constructor(
    private readonly router: Router,
    private readonly operation: Operation,
    private readonly move: Move,
  ) {}

  /** Returns the migration's fields in `$currentOp`. */
  describe(): Doc {
    return doc({ desc: "MoveChunk", shard: this.move.donor.name, msg: this.phase, counts: this.describeCounts() });
  }

  /** The caller holds the collection's catalog lock. */
  async run(): Promise<void> {
    const { donor, recipient } = this.move;
    this.log("moveChunk.start", donor);
    try {
      await this.checkIndex();
      await this.checkSize();
      const barriers = {
        donor: await DurabilityBarrier.start([donor]),
        recipient: await DurabilityBarrier.start([recipient]),
      };
      await this.prepareRecipient();
      await this.transfer(barriers).catch(async (error) => {
        // A new primary may lack even the collection, and the failover is then the cause to name.
        if (hasCode(error, "NamespaceNotFound")) await barriers.recipient.checkPrimaries();
        throw error;
      });
    } catch (error) {
      if (!this.isInDoubt) await this.abort(error).catch(() => undefined);
      throw error;
    }
    await scatter([recipient, donor], (shard) =>
      shard === donor
        ? shard.send({ kind: "readyRangeDeletion", id: this.id, immediate: this.move.waitForDelete === true })
        : shard.send({ kind: "forgetRangeDeletion", id: this.id }),
    );
    this.log("moveChunk.to", recipient, { note: "success" });
    this.log("moveChunk.from", donor, { note: "success" });
  }

  private async checkIndex(): Promise<void> {
    const { table, donor } = this.move;
    if (await hasKeyIndex(donor, table)) return;
    const problem = `can't find index with prefix ${formatValue(table.key.pattern)} for ${table.ns}`;
    fail("IndexNotFound", `${problem}. Create it again to move chunks.`);
  }

  private async checkSize(): Promise<void> {
    const { table, donor, forceJumbo } = this.move;
    if (forceJumbo) return;
    const remedy = "Split it, or move it with forceJumbo.";
    if (splitAround(table, this.move, {}).some(({ jumbo }) => jumbo)) {
      fail("ChunkTooBig", `Cannot move chunk ${formatBounds(this.move)}: it is marked as jumbo. ${remedy}`);
    }
    const limit = 2 * chunkSizeOf(this.router.config, table);
    if ((await ownedSizeOn(donor, table.ns)).bytes <= limit) return;
    const { bytes } = await donor.send({ kind: "measureRange", ...this.rangeOn(donor) });
    if (bytes > limit)
      fail("ChunkTooBig", `Cannot move chunk: its ${bytes} bytes exceed the limit of ${limit}. ${remedy}`);
  }

  private async prepareRecipient(): Promise<void> {
    const { router, operation, move } = this;
    const { table, donor, recipient, byBalancer } = move;
    await scatter([donor, recipient], (shard) => settleRangeDeletions(router.config, shard, table.ns));
    const overlapping = { keyPattern: table.key.pattern, min: move.min, max: move.max };
    const deletions = await recipient.send({ kind: "listRangeDeletions", ns: table.ns, overlapping });
    // The delay is for reads on secondaries. Without any, it must not keep the balancer from draining a shard.
    if (byBalancer && router.topology.membersOf(recipient.name).length === 1) {
      await scatter(deletions, ({ id }) => recipient.send({ kind: "readyRangeDeletion", id, immediate: true }));
    }
    const timeoutMs = byBalancer
      ? BALANCER_TIMEOUT_MS
      : await numberParameter(recipient, "receiveChunkWaitForRangeDeleterTimeoutMS");
    await awaitOrphanCleanup(router, operation, recipient, deletions, timeoutMs);
    await prepareToOwn(recipient, await requireCollection(donor, table.ns), table.shards.includes(recipient.name));
  }

  private async transfer(barriers: Sides): Promise<void> {
    const { operation, id } = this;
    const { table, donor, recipient, min, max } = this.move;
    const deletion = { id, ns: table.ns, keyPattern: table.key.pattern, min, max, donor: donor.name };
    // A shard that loses this write in a failover refuses the operation's later ones, which nothing would clean up.
    await scatter([donor, recipient], (shard) =>
      shard.send({ kind: "addRangeDeletion", deletion, operationId: operation.involve(shard) }),
    );
    await this.pause();
    this.donation = await donor.send({ kind: "startDonation", ...this.rangeOn(donor) });
    try {
      await this.clone();
      for (let round = 0; round < SYNCS_BEFORE_BLOCKING; round++) {
        const applied = this.counts.catchup;
        await scatter(Object.values(barriers), (side) => side.waitWithin(operation));
        await this.catchUp();
        if (this.counts.catchup === applied) break;
      }
      await this.handOver(barriers);
    } catch (error) {
      if (!hasCode(error, "DuplicateKey")) throw error;
      fail("OperationFailed", `Data transfer error: ${error.message}`, { cause: error });
    } finally {
      release(() => donor.send({ kind: "endDonation", donation: this.donation }));
    }
  }

  private async clone(): Promise<void> {
    const { donor, recipient } = this.move;
    this.phase = "cloning";
    const size = (await numberParameter(recipient, "migrateCloneInsertionBatchSize")) || PIECE_DOCUMENTS;
    const delayMs = await numberParameter(recipient, "migrateCloneInsertionBatchDelayMS");
    for (;;) {
      const batch = await donor.send({ kind: "nextDonatedBatch", donation: this.donation });
      if (batch.count === 0) return;
      for (const documents of piecesOf(batch, Math.min(size, PIECE_DOCUMENTS), PIECE_BYTES)) {
        await recipient.send({ kind: "receiveBatch", ...this.rangeOn(recipient), documents });
        this.counts.cloned += documents.count;
        this.counts.clonedBytes += documents.bytes.length;
        if (delayMs > 0) await this.operation.sleep(delayMs);
        await this.pause();
      }
      giveBackBytes(batch.bytes);
    }
  }

  /**
   * Ends when no change is left, or when writers keep pace and the rest is little enough to block them for. While they
   * outrun it, they are held back for short spells, each a batch longer than the last.
   */
  private async catchUp(): Promise<void> {
    const { config, gates } = this.router;
    const { table, donor } = this.move;
    this.phase = "catching up";
    const percentage = await numberParameter(donor, "maxCatchUpPercentageBeforeBlockingWrites");
    const averageBytes = Math.max(this.counts.clonedBytes / this.counts.cloned || 0, 1);
    const tolerable = Math.min((chunkSizeOf(config, table) * percentage) / 100 / averageBytes, MAX_BLOCKING_CHANGES);
    const catchUp = new CatchUp({ tolerable });
    const pass = (onProgress?: () => void): Promise<number> =>
      this.applyChanges("catchup", (batches) => {
        onProgress?.();
        return batches < catchUp.pressure;
      });
    while (catchUp.goesOn(await (catchUp.pressure > 0 ? gates.throttle(table.ns, pass) : pass()))) await this.pause();
  }

  /** Applies one batch, and more while `goesOn` says so. Returns how many changed documents are still waiting. */
  private async applyChanges(counter: "catchup" | "steady", goesOn: (batches: number) => boolean): Promise<number> {
    const { donor, recipient } = this.move;
    for (let batches = 1; ; batches++) {
      const changes = await donor.send({ kind: "nextDonatedChanges", donation: this.donation });
      const count = changes.deletes.count + changes.upserts.count;
      if (count > 0) await recipient.send({ kind: "receiveChanges", ...this.rangeOn(recipient), changes });
      this.counts[counter] += count;
      if (changes.remaining === 0 || !goesOn(batches)) return changes.remaining;
    }
  }

  private async handOver(barriers: Sides): Promise<void> {
    const { operation } = this;
    const { gates } = this.router;
    const { table, donor, recipient } = this.move;
    const prepare = async (isClosed: () => boolean): Promise<void> => {
      this.phase = "committing";
      await this.applyChanges("steady", isClosed);
      if (!isClosed()) return this.catchUp();
      // A write that lasts on the recipient must not lose what only the donor has: the rest of its transaction, and its
      // change event.
      await scatter(Object.values(barriers), (side) => side.waitWithin(operation));
    };
    const closing = { operation, transfer: { donor, recipient }, prepare, timeoutMs: COMMIT_TIMEOUT_MS };
    const lockWaitMs = await numberParameter(donor, "migrationLockAcquisitionMaxWaitMS");
    await gates.afterTransactions([table.ns], () => gates.whileClosed(table.ns, () => this.commit(), closing), {
      shards: [donor],
      operation: { waitFor: (drained) => this.awaitTransactions(drained, lockWaitMs) },
    });
  }

  /** Waits for open transactions, but not for long, since no other may start to write the collection meanwhile. */
  private async awaitTransactions<T>(drained: Promise<T>, timeoutMs: number): Promise<T> {
    const timeout = startDelay(this.router.clock, timeoutMs);
    const problem = `Unable to acquire a lock on ${this.move.table.ns}: a transaction that wrote it is still open`;
    const late = timeout.ended.then(() => fail("LockTimeout", problem));
    return this.operation.waitFor(Promise.race([drained, late])).finally(timeout.cancel);
  }

  private async commit(): Promise<void> {
    const { config, gates } = this.router;
    const { table, donor, recipient } = this.move;
    // Chunks may have been split or merged meanwhile.
    const current = shardedTable(config, table.ns);
    if (chunksIn(current, this.move).some(({ shard }) => shard !== donor.name)) {
      fail("ConflictingOperationInProgress", `${donor.name} no longer owns ${formatBounds(this.move)}`);
    }
    assert(gates.closureOf(table.ns) !== undefined, "writes wait while a range changes its owner");
    this.isInDoubt = true;
    const log = (): void => this.log("moveChunk.commit", donor, { counts: this.describeCounts() });
    const chunks = splitAround(current, this.move, { shard: recipient.name });
    await gates.shutOnFailure(table.ns, () => config.replaceChunks(table.ns, chunks, log));
  }

  /** Undoes the migration. If that fails, the next migration or the next open cleans up. */
  private async abort(error: unknown): Promise<void> {
    const { table, donor, recipient } = this.move;
    await scatter([donor, recipient], (shard) => settleRangeDeletions(this.router.config, shard, table.ns));
    this.log("moveChunk.error", donor);
    this.log("moveChunk.from", donor, { note: "aborted", errmsg: toDatabaseError(error).message });
  }

  private async pause(): Promise<void> {
    const { recipient, throttle } = this.move;
    this.operation.checkInterrupt();
    if (throttle) await this.operation.waitFor(recipient.send({ kind: "awaitWriteConcern", concern: throttle }));
    if (mustYield()) await nextSlice();
  }

  private rangeOn(shard: Shard): RangeRequest {
    return rangeRequest(this.operation, shard, this.move.table, this.move);
  }

  private describeCounts(): Doc {
    return new Map(Object.entries(this.counts).map(([name, count]) => [name, integer(count)]));
  }

  private log(what: string, shard: Shard, more: { readonly [name: string]: Literal } = {}): void {
    const { table, min, max, donor, recipient } = this.move;
    const details = { min, max, from: donor.name, to: recipient.name, ...more };
    this.router.config.logChange(what, table.ns, details, shard.name);
  }
}
