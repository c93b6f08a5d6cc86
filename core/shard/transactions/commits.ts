// A member's transactions that can no longer be refused, and how they end.
//
// A small one commits in one slice, as one journal record. A large one is built on a stage (stage.ts) while the
// member's other writers wait at a barrier.
import { StorageError } from "../../../bindings/engine/storage-error.ts";
import { splitBatch } from "../../base/batch.ts";
import { Latch } from "../../base/clock.ts";
import { assert, type DatabaseError, toDatabaseError } from "../../base/errors.ts";
import { andThen, finishing, type MaybePromise, release } from "../../base/pace.ts";
import type { MemberState } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import type { Dataset } from "../data/dataset.ts";
import { findById } from "../data/records.ts";
import type { Steps } from "../job.ts";
import { Barrier } from "./barrier.ts";
import { ChangeLog } from "./change-log.ts";
import { applyChange, type TransactionChange } from "./changes.ts";
import type { Holder, Intents } from "./intents.ts";
import { documentIdOf, touchedKeys, type UniqueKey } from "./keys.ts";
import type { CommitRequest, TransactionName } from "./messages.ts";
import { Outcomes, originOf } from "./outcomes.ts";
import { PreparedStore } from "./prepared-store.ts";
import { type StagedCommit, Stages } from "./stage.ts";

/** Runs steps as one of the member's writes. With `commit`, they wait whenever the write barrier is up. */
export type RunWrite = <T>(steps: Steps<T>, commit?: () => void) => MaybePromise<T>;

interface Pending {
  readonly request: CommitRequest;
  readonly holder: Holder;
  readonly changes: ChangeLog;
  /** A stored transaction is in `config.preparedTransactions`. One that writes to a single shard is never stored. */
  readonly isStored: boolean;
  stage?: StagedCommit;
  /** The outcome, once it is known. */
  commits?: boolean;
  ending?: MaybePromise<void>;
}

export class Commits {
  /** This barrier is up while nothing else may change the main dataset. */
  readonly writeBarrier: Barrier;
  /** This barrier is up while other shards may show a commit that this member does not show yet. */
  readonly readBarrier: Barrier;
  readonly stages: Stages;
  private readonly pending = new Map<number, Pending>();
  private readonly preparedStore: PreparedStore;
  private readonly outcomes: Outcomes;
  /** This is set while the stored transactions are being read, and so do not hold all their keys yet. */
  private loading: Promise<void> | undefined;

  constructor(
    private readonly member: MemberState,
    private readonly main: Dataset,
    private readonly intents: Intents,
    private readonly run: RunWrite,
    private readonly onRelease: () => void,
  ) {
    this.writeBarrier = new Barrier(member.clock);
    this.readBarrier = new Barrier(member.clock);
    this.stages = new Stages(main, member.reads);
    this.preparedStore = new PreparedStore(main);
    this.outcomes = new Outcomes(member.clock);
  }

  /** Returns whether a snapshot or a branch that starts now fits those of other shards, and meets every claim. */
  get isUpToDate(): boolean {
    return this.loading === undefined && !this.readBarrier.isUp;
  }

  /** Commits a transaction that has written to no other shard. */
  commit(request: CommitRequest, holder: Holder, changes: ChangeLog): MaybePromise<void> {
    this.hold({ request, holder, changes, isStored: false });
    return this.end(request.id, true);
  }

  prepare(request: CommitRequest, holder: Holder, changes: ChangeLog): MaybePromise<void> {
    this.hold({ request, holder, changes, isStored: true });
    return this.run(this.preparedStore.add(request, changes), this.main.commit);
  }

  /** Does the long part of a prepared transaction's commit. Writers wait from now until `end`, which must follow. */
  stage(id: number): MaybePromise<void> {
    const pending = this.pending.get(id);
    return pending && !pending.ending ? this.run(this.staging(pending)) : undefined;
  }

  /** Commits or aborts. A small or staged commit is visible when this returns, unless another commit is in the way. */
  end(id: number, commits: boolean): MaybePromise<void> {
    if (this.loading !== undefined) return this.endOnceLoaded(this.loading, id, commits);
    const pending = this.pending.get(id);
    if (!pending) return undefined;
    pending.commits ??= commits;
    assert(!pending.isStored || pending.commits === commits, "a prepared transaction has one outcome");
    pending.ending ??= andThen(this.run(this.ending(pending, commits)), () =>
      pending.isStored ? this.run(this.preparedStore.removeOtherParts(id), this.main.commit) : undefined,
    );
    return pending.ending;
  }

  suspend(id: number, error: DatabaseError): void {
    release(() => andThen(this.loading, () => this.pending.get(id)?.holder.ended.fail(error)));
  }

  /** Resolves once the transactions that are prepared or committing now have made their last write. */
  async whenEnded(): Promise<void> {
    const ended = Array.from(this.pending.values(), (pending) =>
      pending.holder.ended.wait().then(() => pending.ending),
    );
    await Promise.allSettled(ended);
  }

  list(): MaybePromise<number[]> {
    return andThen(this.loading, () => [...this.pending.keys()]);
  }

  hasCommitted(name: TransactionName): boolean {
    return this.outcomes.has(this.main, name);
  }

  /** Takes up the stored prepared transactions, as after an open or an election. */
  resume(): void {
    const loaded = this.run(this.load());
    if (!(loaded instanceof Promise)) return;
    const loading: Promise<void> = loaded.finally(() => {
      if (this.loading === loading) this.loading = undefined;
    });
    this.loading = loading;
    // Those who need the transactions meet the failure when they wait for them.
    release(() => loading);
  }

  /** Forgets all but what is stored. The member has interrupted its jobs. */
  stop(): void {
    this.loading = undefined;
    for (const pending of this.pending.values()) this.forget(pending);
  }

  private endOnceLoaded(loading: Promise<void>, id: number, commits: boolean): MaybePromise<void> {
    const waiter = {};
    if (commits) this.readBarrier.raise(waiter);
    return finishing(
      () => loading.then(() => this.end(id, commits)),
      () => this.readBarrier.lower(waiter),
    );
  }

  private hold(pending: Pending): void {
    assert(!this.pending.has(pending.request.id), "a transaction is prepared once");
    this.pending.set(pending.request.id, pending);
    this.intents.prepared.add(pending.holder);
    this.main.guard = this.intents;
  }

  private isHeld(pending: Pending): boolean {
    return this.pending.get(pending.request.id) === pending;
  }

  private releaseClaims(pending: Pending): void {
    if (!this.isHeld(pending)) return;
    this.pending.delete(pending.request.id);
    this.intents.release(pending.holder);
    this.onRelease();
  }

  /** Calling this again does no harm. */
  private forget(pending: Pending): void {
    this.releaseClaims(pending);
    pending.changes.free();
    pending.stage?.end();
    this.writeBarrier.lower(pending);
    this.readBarrier.lower(pending);
  }

  private *ending(pending: Pending, commits: boolean): Steps<void> {
    try {
      if (commits && pending.isStored) this.readBarrier.raise(pending);
      if (commits && (pending.stage || pending.changes.isLarge)) return yield* this.publishing(pending);
      while (this.writeBarrier.isUp) yield this.writeBarrier.wait();
      this.endAtOnce(pending, commits);
    } catch (error) {
      if (pending.isStored && this.isHeld(pending)) this.main.store.onWriteFailure(unfinished(error));
      throw error;
    } finally {
      this.forget(pending);
    }
  }

  /**
   * Ends the transaction in one journal record. If that fails halfway, no later record may take its first half along.
   */
  private endAtOnce(pending: Pending, commits: boolean): void {
    const { main } = this;
    this.releaseClaims(pending);
    main.view.checkWritable();
    try {
      if (commits) for (const _ of this.apply(main, pending));
      else if (pending.isStored) this.preparedStore.removeHead(pending.request);
    } catch (error) {
      main.store.onBrokenWrite(unfinished(error));
      throw error;
    }
    main.commit();
  }

  private *staging(pending: Pending): Steps<void> {
    const { request, changes, holder } = pending;
    while (this.writeBarrier.isUp) yield this.writeBarrier.wait();
    this.writeBarrier.raise(pending);
    try {
      const plan = { name: request.name, writes: changes.writes, namespaces: new Set(holder.claims.keys()) };
      pending.stage = yield* this.stages.build(plan, ({ dataset }) => this.apply(dataset, pending));
    } finally {
      if (!pending.stage) this.writeBarrier.lower(pending);
    }
  }

  private *publishing(pending: Pending): Steps<void> {
    if (pending.stage && !pending.stage.isCurrent) {
      pending.stage.end();
      pending.stage = undefined;
      this.writeBarrier.lower(pending);
    }
    if (!pending.stage) yield* this.staging(pending);
    const { stage } = pending;
    assert(stage && this.writeBarrier.isUp, "writers wait while a staged commit is published");
    stage.onPublish.push(() => {
      this.intents.noteUnlisted();
      this.readBarrier.lower(pending);
    });
    yield* stage.publish();
  }

  private *apply(dataset: Dataset, { request, changes, isStored }: Pending): Steps<void> {
    const origin = originOf(request.name);
    for (const change of changes) yield* applyChange(dataset, change, origin);
    if (request.remember) this.outcomes.add(dataset, request.name);
    if (isStored) new PreparedStore(dataset).removeHead(request);
  }

  private *load(): Steps<void> {
    const loader = {};
    this.writeBarrier.raise(loader);
    try {
      for (const id of yield* this.preparedStore.survey()) yield* this.loadOne(id);
    } finally {
      this.writeBarrier.lower(loader);
    }
  }

  private *loadOne(id: number): Steps<void> {
    const { request, changes: stored } = this.preparedStore.read(id);
    const holder: Holder = { ended: new Latch(this.member.clock), claims: new Map() };
    const changes = new ChangeLog(this.main.store.engine);
    const pending = { request, holder, changes, isStored: true };
    this.hold(pending);
    try {
      for (const change of stored) {
        changes.add(change);
        for (const key of keysOf(this.main, change)) this.intents.claim(holder, change.ns, key);
        if (changes.isLarge) yield;
      }
    } catch (error) {
      if (this.isHeld(pending)) this.main.store.onWriteFailure(unfinished(error));
      throw error;
    }
  }
}

/** Only the next open can end the transaction, so the store must take no write that could conflict with it. */
function unfinished(error: unknown): StorageError {
  const reason = `A commit failed halfway (${toDatabaseError(error).message}). Reopen the database.`;
  return new StorageError("InternalError", reason);
}

/**
 * Returns the keys that a stored change needs. The dataset still has each document as it was before the transaction.
 */
function keysOf(dataset: Dataset, change: TransactionChange): UniqueKey[] {
  const collection = dataset.find(change.ns);
  if (!collection || change.kind === "create" || change.kind === "index" || change.kind === "event") return [];
  if (change.kind === "replace")
    return touchedKeys(collection, change.after, formerOf(dataset, collection, change.after));
  return splitBatch(change.documents).flatMap((document) => {
    const whole = change.kind === "insert" ? document : formerOf(dataset, collection, document);
    return whole ? touchedKeys(collection, whole) : [];
  });
}

function formerOf(dataset: Dataset, collection: Collection, document: Buffer): Buffer | undefined {
  return findById(dataset, collection, documentIdOf(document))?.bytes;
}
