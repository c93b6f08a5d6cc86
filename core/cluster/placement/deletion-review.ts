// A failover can refuse or roll back the last step of a migration, which decides its range deletions. So on a replica
// set they are decided again a little later, until a majority has the decision.
import type { Timer } from "../../base/clock.ts";
import { doc } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Router } from "../router/router.ts";
import { DurabilityBarrier } from "./holdings.ts";
import { settleRangeDeletions } from "./orphans.ts";

const REVIEW_AFTER_MS = 2000;
const MAJORITY_WAIT_MS = 500;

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
          const operation = operations.start({
            db: "admin",
            body: doc({ reviewRangeDeletions: ns, shard: shard.name }),
          });
          operations.track(operation, this.review(shard, ns)).catch(again);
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
    await barrier.secure(MAJORITY_WAIT_MS);
  }
}
