// The range deletions that migrations leave on shards. Whether a pending one runs is for the config store alone to say.
import { startDelay, type Timer } from "../../base/clock.ts";
import { fail } from "../../base/errors.ts";
import { doc } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { RangeDeletion } from "../../shard/messages.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { Operation } from "../router/operation.ts";
import type { Router } from "../router/router.ts";
import { extendRange, formatBounds } from "./bounds.ts";
import { chunksIn } from "./chunks.ts";
import { DurabilityBarrier } from "./holdings.ts";

/**
 * Decides the pending range deletions of migrations that no longer run: a shard keeps what it owns, and deletes the
 * rest. It can be repeated. Without `ns` it is for every collection.
 */
export async function settleRangeDeletions(config: ConfigStore, shard: Shard, ns?: string): Promise<void> {
  for (const deletion of await shard.send({ kind: "listRangeDeletions", ns, pending: true })) {
    // A routing that a power loss could take back decides nothing.
    await config.sync();
    const table = config.table(deletion.ns);
    // The entry has the key of its time, which may have been refined since.
    const chunks = table && chunksIn(table, extendRange(table.key, deletion));
    if (!chunks || chunks.some((chunk) => chunk.shard === shard.name))
      await shard.send({ kind: "forgetRangeDeletion", id: deletion.id });
    else await shard.send({ kind: "readyRangeDeletion", id: deletion.id, immediate: deletion.donor !== shard.name });
  }
}

export async function awaitDeletions(
  operation: Operation,
  shard: Shard,
  deletions: readonly RangeDeletion[],
): Promise<void> {
  for (const { id } of deletions) {
    operation.checkInterrupt();
    await operation.waitFor(shard.send({ kind: "awaitRangeDeletion", id }));
  }
}

/** Waits until the shard has deleted a range's orphans, since it cannot take the range back before that. */
export async function awaitOrphanCleanup(
  { clock }: Router,
  operation: Operation,
  shard: Shard,
  deletions: readonly RangeDeletion[],
  timeoutMs: number,
): Promise<void> {
  if (deletions.length === 0) return;
  const timeout = startDelay(clock, timeoutMs);
  const timedOut = timeout.ended.then(() => true);
  const isLate = await Promise.race([awaitDeletions(operation, shard, deletions), timedOut]).finally(timeout.cancel);
  if (!isLate) return;
  fail(
    "OperationFailed",
    `Migration aborted because ${shard.name} has yet to delete the orphans of ${formatBounds(deletions[0])}. ` +
      "They go after orphanCleanupDelaySecs, or at once when a chunk is moved with _waitForDelete.",
  );
}

const REVIEW_AFTER_MS = 2000;
const MAJORITY_WAIT_MS = 500;

/**
 * A failover can refuse or roll back the last step of a migration, which decides its range deletions. So on a replica
 * set this decides them again a little later, until a majority has the decision.
 */
export class DeletionReview {
  /** The collections to review, by shard. */
  private due = new Map<Shard, Set<string>>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(private readonly router: Router) {}

  add(ns: string, shards: readonly Shard[]): void {
    const { topology, clock } = this.router;
    for (const shard of shards) {
      if (this.isClosed || !topology.shards.includes(shard) || topology.membersOf(shard.name).length === 1) continue;
      this.due.set(shard, (this.due.get(shard) ?? new Set<string>()).add(ns));
      this.timer ??= clock.after(REVIEW_AFTER_MS, () => this.reviewAll());
    }
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  private reviewAll(): void {
    const { due } = this;
    const { operations, locks } = this.router;
    this.due = new Map();
    this.timer = undefined;
    for (const [shard, namespaces] of due) {
      for (const ns of namespaces) {
        const again = (): void => this.add(ns, [shard]);
        // Waiting for the lock would abort the migration that holds it.
        if (locks.isHeld(ns)) again();
        else {
          const body = doc({ reviewRangeDeletions: ns, shard: shard.name });
          operations.track(operations.start({ db: "admin", body }), this.review(shard, ns)).catch(again);
        }
      }
    }
  }

  private async review(shard: Shard, ns: string): Promise<void> {
    const { config, locks } = this.router;
    const barrier = await locks.hold([ns], async () => {
      const started = await DurabilityBarrier.start([shard]);
      await settleRangeDeletions(config, shard, ns);
      return started;
    });
    await barrier.wait(MAJORITY_WAIT_MS);
  }
}
