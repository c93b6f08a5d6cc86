// Opens snapshots on all shards, and commits transactions that have written to several.
//
// 1. Each writer stores the transaction as prepared, syncs, and waits for a majority of its members.
// 2. One synced document in the config store says that it has committed. That is the only commit point.
// 3. If it is large, each writer stages it, which takes many slices and shows nothing.
// 4. All writers are told in one turn of the event loop, so no read or new snapshot comes between two of them.
// 5. Once their commits can no longer be lost, the decision is deleted.
//
// After a crash, a prepared transaction with a decision is committed, and one without is aborted.
//
// A shard that is staging takes no other commit. So a large commit has its shards' turn, and whatever must reach
// several shards at once waits for that here.
import { sleep } from "../../base/clock.ts";
import { assert, DatabaseError, fail, hasCategory, shutdownError, toDatabaseError } from "../../base/errors.ts";
import { andThen, type MaybePromise, mustYield, nextSlice, nextTurn, release, scatter } from "../../base/pace.ts";
import { doc } from "../../base/values.ts";
import { MAJORITY } from "../../replication/set/write-concern.ts";
import { type Shard, type ShardRequest, sendToAll } from "../../replication/shard.ts";
import type { CommitRequest, RelayedEvent } from "../../shard/transactions/messages.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { Router } from "../router/router.ts";
import { RoutingSnapshot } from "./routing-snapshot.ts";

const DECISIONS = "transaction_coordinators";
const RETRY_MS = 10;

/** Resolves once the shard's writes so far outlast a power loss and a failover. */
function awaitDurable(shard: Shard): MaybePromise<unknown> {
  const waits: ShardRequest[] = [{ kind: "sync" }, { kind: "awaitWriteConcern", concern: MAJORITY }];
  return scatter(waits, (wait) => shard.send(wait));
}

type Outcome = PromiseSettledResult<void>;

function tryEach(
  shards: readonly Shard[],
  request: ShardRequest<"stageTransaction" | "endTransaction">,
): Promise<Outcome[]> {
  return Promise.allSettled(shards.map(async (shard) => shard.send(request)));
}

/** Turns a failover that came before the commit point into an abort, since nothing can have committed. */
export function asAbort(error: unknown): unknown {
  if (!hasCategory(error, "failover")) return error;
  return new DatabaseError("NoSuchTransaction", `The transaction has been aborted: ${error.message}`);
}

/** Finishes the commits that a crash cut short. Nothing else may be running. */
export async function recoverTransactions(config: ConfigStore): Promise<void> {
  const decisions = config.documents(DECISIONS);
  const decided = decisions.all().map((decision) => decision.get("_id") as number);
  const { shards } = config.topology;
  const prepared = await sendToAll(shards, { kind: "listPreparedTransactions" });
  for (const id of new Set(prepared.flat())) {
    const writers = shards.filter((_, at) => prepared[at].includes(id));
    // Staging gives its change events one time on all writers, whatever its size.
    if (decided.includes(id)) await sendToAll(writers, { kind: "stageTransaction", id });
    await sendToAll(writers, { kind: "endTransaction", id, commits: decided.includes(id) });
  }
  await scatter(shards, async (shard, at) => {
    if (prepared[at].length > 0 || decided.length > 0) await awaitDurable(shard);
    // Ids start again at each open.
    for (const id of prepared[at]) await shard.send({ kind: "forgetTransaction", id });
  });
  if (decided.length === 0) return;
  await config.commit(() => {
    for (const id of decided) decisions.delete(id);
  });
}

export class Coordinator {
  private lastId = 0;
  private latest: RoutingSnapshot | undefined;
  /** This holds, for each shard, the end of the last turn that has been asked for. */
  private readonly turns = new Map<Shard, Promise<unknown>>();
  private isClosed = false;

  constructor(private readonly router: Router) {
    const outdate = (): void => {
      if (this.latest) this.latest.isCurrent = false;
    };
    router.config.onRoutingChange(outdate);
    router.topology.onMembersChange(outdate);
  }

  get routing(): RoutingSnapshot {
    if (!this.latest?.isCurrent) this.latest = new RoutingSnapshot(this.router.config);
    return this.latest;
  }

  /** Returns the snapshot's id. A shard that cannot open it refuses the requests that need it. */
  openSnapshot(shards: readonly Shard[], writable: boolean): number {
    const id = ++this.lastId;
    release(() => sendToAll(shards, { kind: "openSnapshot", id, writable }));
    return id;
  }

  closeSnapshot(shards: readonly Shard[], id: number): void {
    release(() => sendToAll(shards, { kind: "endTransaction", id, commits: false }));
  }

  /** Starts the work once no large commit is under way on those shards. */
  betweenLargeCommits<T>(shards: readonly Shard[], work: () => MaybePromise<T>): MaybePromise<T> {
    if (this.turns.size === 0 || !shards.some((shard) => this.turns.has(shard))) return work();
    // The turn ends as soon as the work has started.
    return this.inTurn(shards, () => ({ started: work() })).then(({ started }) => started);
  }

  /** Commits a transaction that has written to one shard. `onSliced` is called if it turns out to be large. */
  commitOn(writer: Shard, request: CommitRequest, onSliced: () => void): MaybePromise<unknown> {
    return andThen(writer.send({ kind: "commitTransaction", ...request }), (isCommitted) => {
      if (isCommitted) return;
      onSliced();
      return this.inLongTurn([writer], () => writer.send({ kind: "commitTransaction", ...request, hasTurn: true }));
    });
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
    // After a crash, an old decision under this id would commit it.
    assert(!config.documents(DECISIONS).get(id), "a transaction is undecided before it is prepared");
    const giveUp = (thrown: unknown): never => {
      onSettled(toDatabaseError(thrown));
      throw thrown;
    };
    let isLarge: boolean;
    try {
      await gatherEvents(writers, id);
      isLarge = (await scatter(writers, (shard) => prepare(shard, request))).includes(true);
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
        release(() => sendToAll(writers, { kind: "suspendTransaction", id, code, message }));
        return giveUp(thrown);
      });
    await scatter(await this.publish(writers, id, isLarge), (outcome, at) => {
      if (outcome.status === "fulfilled") return;
      if (!hasCategory(outcome.reason, "failover")) return giveUp(outcome.reason);
      return this.throughFailovers(() => writers[at].send({ kind: "endTransaction", id, commits: true })).catch(giveUp);
    });
    release(() => this.forget(writers, id).finally(onSettled));
  }

  close(): void {
    this.isClosed = true;
  }

  /** Tells all writers of the commit at once, and resolves with how that went on each. */
  private publish(writers: readonly Shard[], id: number, isLarge: boolean): MaybePromise<Outcome[]> {
    const tell = (): Promise<Outcome[]> => tryEach(writers, { kind: "endTransaction", id, commits: true });
    if (!isLarge) return this.betweenLargeCommits(writers, tell);
    // A writer that fails to stage it tries again when it is told.
    return this.inLongTurn(writers, () => tryEach(writers, { kind: "stageTransaction", id }).then(tell));
  }

  /** The writers that the last large commit has held back run first. */
  private inLongTurn<T>(shards: readonly Shard[], work: () => MaybePromise<T>): Promise<T> {
    return this.inTurn(shards, () => nextTurn().then(work));
  }

  private inTurn<T>(shards: readonly Shard[], work: () => MaybePromise<T>): Promise<T> {
    const { turns } = this;
    const result = Promise.all(shards.map((shard) => turns.get(shard))).then(work);
    const ended: Promise<unknown> = Promise.allSettled([result]).then(() => {
      for (const shard of shards) if (turns.get(shard) === ended) turns.delete(shard);
    });
    for (const shard of shards) turns.set(shard, ended);
    return result;
  }

  private async forget(writers: readonly Shard[], id: number): Promise<void> {
    await this.settle(writers, id, true);
    release(() => sendToAll(writers, { kind: "forgetTransaction", id }));
    if (!this.isClosed) this.router.config.documents(DECISIONS).delete(id);
  }

  /** A new primary may have missed the outcome, so it is told again until a majority has it. */
  private async settle(writers: readonly Shard[], id: number, commits: boolean): Promise<void> {
    const tell = async (shard: Shard): Promise<void> => {
      do {
        await shard.send({ kind: "endTransaction", id, commits });
        await awaitDurable(shard);
      } while ((await shard.send({ kind: "listPreparedTransactions" })).includes(id));
    };
    await scatter(writers, (shard) => this.throughFailovers(() => tell(shard)));
  }

  private async throughFailovers(work: () => MaybePromise<void>): Promise<void> {
    for (;;) {
      if (this.isClosed) throw shutdownError();
      try {
        return await work();
      } catch (error) {
        if (!hasCategory(error, "failover")) throw error;
      }
      await sleep(this.router.clock, RETRY_MS);
    }
  }
}

/** Returns whether the transaction is large on that shard. */
async function prepare(shard: Shard, request: CommitRequest): Promise<boolean> {
  const isLarge = await shard.send({ kind: "prepareTransaction", ...request });
  await awaitDurable(shard);
  if ((await shard.send({ kind: "listPreparedTransactions" })).includes(request.id)) return isLarge;
  return fail("NoSuchTransaction", `The primary of ${shard.name} changed during the commit`);
}

/**
 * Gathers on one shard all change events of each document that a transaction has deleted on one shard and inserted on
 * another. It runs before the transaction is prepared, and core/shard/transactions/relay.ts says why.
 */
async function gatherEvents(writers: readonly Shard[], id: number): Promise<void> {
  const departures = await sendToAll(writers, { kind: "listDepartures", id });
  if (departures.every(({ length }) => length === 0)) return;
  const homes = await findHomes(writers, id, departures);
  if (homes.size === 0) return;
  const keys = [...homes.keys()];
  const donors = writers.filter((_, at) => departures[at].length > 0);
  const events = new Map<Shard | undefined, RelayedEvent[]>(writers.map((shard) => [shard, []]));
  for (const event of (await sendToAll(donors, { kind: "extractEvents", id, keys })).flat()) {
    events.get(homes.get(event.key))?.push(event);
    if (mustYield()) await nextSlice();
  }
  await scatter(writers, (shard) => {
    // The sort is stable, so the events of one stay on a shard keep their order.
    const own = events.get(shard)?.sort((left, right) => Number(left.arrivedAt - right.arrivedAt)) ?? [];
    return own.length > 0 ? shard.send({ kind: "adoptEvents", id, events: own }) : undefined;
  });
}

/** Returns, for each document that has changed its shard, the shard that has it in the end or else one that it visited. */
async function findHomes(writers: readonly Shard[], id: number, departures: string[][]): Promise<Map<string, Shard>> {
  const arrivals = await scatter(writers, (shard, at) => {
    const deletedElsewhere = departures.filter((_, other) => other !== at).flat();
    return deletedElsewhere.length > 0 ? shard.send({ kind: "listArrivals", id, keys: deletedElsewhere }) : [];
  });
  const homes = new Map<string, Shard>();
  for (const [at, shard] of writers.entries()) {
    for (const { key, stays } of arrivals[at]) {
      if (stays || !homes.has(key)) homes.set(key, shard);
      if (mustYield()) await nextSlice();
    }
  }
  return homes;
}
