// Pins moments on all shards, and commits transactions that have written to several.
//
// 1. Each writer stores the transaction as prepared, syncs, and waits for a majority of its members.
// 2. One synced document in the config store says that it has committed. That is the only commit point.
// 3. All writers are told in one turn of the event loop, so no moment is pinned between two of them.
// 4. Once their commits can no longer be lost, the decision is deleted.
//
// After a crash, a prepared transaction with a decision is committed, and one without is aborted.
import { sleep } from "../../base/clock.ts";
import { fail, toDatabaseError } from "../../base/errors.ts";
import { type MaybePromise, release, scatter } from "../../base/pace.ts";
import { doc } from "../../base/values.ts";
import type { ConfigStore } from "../../config/config-store.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Router } from "../../router/router.ts";
import type { CommitRequest } from "../../shard/transactions/messages.ts";
import { asAbort, isFailover } from "./errors.ts";
import { Placement } from "./placement.ts";

const DECISIONS = "transaction_coordinators";
const MAJORITY = doc({ w: "majority" });
const RETRY_MS = 10;

/** Resolves once the shard's writes so far outlast a power loss and a failover. */
function secure(shard: Shard): MaybePromise<unknown> {
  return scatter([() => shard.sync(), () => shard.awaitWriteConcern(MAJORITY)], (wait) => wait());
}

/** Finishes the commits that a crash cut short. Nothing else may be running. */
export async function recoverTransactions(config: ConfigStore): Promise<void> {
  const decisions = config.documents(DECISIONS);
  const decided = decisions.all().map((decision) => decision.get("_id") as number);
  await scatter(config.topology.shards, async (shard) => {
    const prepared = await shard.listPreparedTransactions();
    for (const id of prepared) await shard.endTransaction(id, decided.includes(id));
    if (prepared.length > 0 || decided.length > 0) await secure(shard);
  });
  if (decided.length === 0) return;
  await config.commit(() => {
    for (const id of decided) decisions.delete(id);
  });
}

export class Coordinator {
  private lastId = 0;
  private latest: Placement | undefined;
  /** The transactions that have committed, but that a failover could still bring back as prepared. */
  private decided: readonly number[] = [];
  private isClosed = false;

  constructor(private readonly router: Router) {
    const outdate = (): void => {
      if (this.latest) this.latest.isCurrent = false;
    };
    router.config.onRoutingChange(outdate);
    router.topology.onMembersChange(outdate);
  }

  get placement(): Placement {
    if (!this.latest?.isCurrent) this.latest = new Placement(this.router.config);
    return this.latest;
  }

  /** Answers with the moment's id. A shard that cannot pin it refuses the requests that need it. */
  pin(shards: readonly Shard[], writable: boolean): number {
    const request = { id: ++this.lastId, writable, decided: this.decided };
    for (const shard of shards) release(() => shard.pin(request));
    return request.id;
  }

  unpin(shards: readonly Shard[], id: number): void {
    for (const shard of shards) release(() => shard.endTransaction(id, false));
  }

  /**
   * Resolves once all writers show the changes. `onSettled` is called once no writer can have it prepared any more, or
   * with an error if only the next open can end it.
   */
  async commitAcross(
    writers: readonly Shard[],
    request: CommitRequest,
    onSettled: (failure?: Error) => void,
  ): Promise<void> {
    const { config } = this.router;
    const { id } = request;
    const giveUp = (thrown: unknown): never => {
      onSettled(toDatabaseError(thrown));
      throw thrown;
    };
    try {
      await scatter(writers, (shard) => prepare(shard, request));
    } catch (error) {
      release(() => this.settle(writers, id, false).finally(onSettled));
      throw asAbort(error);
    }
    // If this fails, only the config store's disk knows the outcome. The writers stay prepared until the next open.
    const decision = doc({ _id: id, participants: writers.map(({ name }) => name), decision: "commit" });
    await config
      .commit(() => config.documents(DECISIONS).put(decision))
      .catch((thrown) => {
        const { code, message } = toDatabaseError(thrown);
        for (const shard of writers) release(() => shard.strandTransaction(id, code, message));
        return giveUp(thrown);
      });
    this.decided = [...this.decided, id];
    await scatter(writers, (shard) => this.throughFailovers(() => shard.endTransaction(id, true)).catch(giveUp));
    release(() => this.forget(writers, id).finally(onSettled));
  }

  close(): void {
    this.isClosed = true;
  }

  private async forget(writers: readonly Shard[], id: number): Promise<void> {
    await this.settle(writers, id, true);
    this.decided = this.decided.filter((each) => each !== id);
    if (!this.isClosed) this.router.config.documents(DECISIONS).delete(id);
  }

  /** A new primary may have missed the outcome, so it is told again until a majority has it. */
  private async settle(writers: readonly Shard[], id: number, commits: boolean): Promise<void> {
    const tell = async (shard: Shard): Promise<void> => {
      do {
        await shard.endTransaction(id, commits);
        await secure(shard);
      } while ((await shard.listPreparedTransactions()).includes(id));
    };
    await scatter(writers, (shard) => this.throughFailovers(() => tell(shard)));
  }

  private async throughFailovers(work: () => MaybePromise<void>): Promise<void> {
    for (;;) {
      if (this.isClosed) fail("InterruptedAtShutdown", "interrupted at shutdown");
      try {
        return await work();
      } catch (error) {
        if (!isFailover(error)) throw error;
      }
      await sleep(this.router.clock, RETRY_MS);
    }
  }
}

async function prepare(shard: Shard, request: CommitRequest): Promise<void> {
  await shard.prepareTransaction(request);
  await secure(shard);
  if ((await shard.listPreparedTransactions()).includes(request.id)) return;
  fail("NoSuchTransaction", `The primary of ${shard.name} changed during the commit`);
}
