// A member's part in transactions and snapshot reads: the moments that it has pinned, and the commits.
import { StorageError } from "../../../bindings/storage-error.ts";
import { splitBatch } from "../../base/batch.ts";
import { DatabaseError, fail, toDatabaseError } from "../../base/errors.ts";
import { Latch } from "../../base/latch.ts";
import type { Context, MemberState } from "../context.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Job } from "../job.ts";
import type { Envelope } from "../messages.ts";
import type { Owned, Ownerships } from "../ranges/ownership.ts";
import { Query } from "../read/query.ts";
import { Branch } from "./branch.ts";
import { applyChange, type Change, changesDocuments, type DocumentChange } from "./changes.ts";
import { type Holder, Intents } from "./intents.ts";
import { touchedKeys } from "./keys.ts";
import type { CommitRequest, PinRequest, TransactionName } from "./messages.ts";
import { Outcomes, originOf, PreparedStore, type StoredTransaction } from "./stored.ts";

/** One moment of the member's data and of what it owned. */
interface Pin {
  readonly dataset: Dataset;
  readonly ownerships: ReadonlyMap<string, Owned>;
  readonly branch: Branch | undefined;
}

interface Prepared {
  readonly stored: StoredTransaction;
  readonly holder: Holder;
}

export class Participant {
  private readonly pins = new Map<number, Pin>();
  /** Oldest first. */
  private readonly branches = new Set<Branch>();
  private readonly prepared = new Map<number, Prepared>();
  private readonly intents: Intents;
  private readonly preparedStore: PreparedStore;
  private readonly outcomes: Outcomes;

  constructor(
    private readonly member: MemberState,
    private readonly main: Dataset,
    private readonly ownerships: Ownerships,
  ) {
    this.intents = new Intents(main);
    this.preparedStore = new PreparedStore(main);
    this.outcomes = new Outcomes(main, member.clock);
  }

  pin({ id, writable, decided }: PinRequest): void {
    if (this.prepared.size > 0) for (const each of decided) this.end(each, true);
    const { main, intents } = this;
    const branch = writable ? new Branch(main, intents, new Latch(this.member.clock)) : undefined;
    this.pins.set(id, { dataset: branch?.dataset ?? main.snapshot(), ownerships: this.ownerships.frozen(), branch });
    if (!branch) return;
    this.branches.add(branch);
    main.guard = intents;
  }

  /** The router plans with the routing of the same moment, so the request cannot be stale. */
  contextOf({ ns, routingVersion, transaction = 0 }: Envelope, job: Job): Context {
    const { dataset, ownerships } = this.pins.get(transaction) ?? this.missing();
    return { member: this.member, dataset, job, owned: routingVersion === undefined ? undefined : ownerships.get(ns) };
  }

  hasChanges(id: number): boolean {
    return this.branch(id).changes.length > 0;
  }

  /** In one step, for a transaction that has written to no other shard. */
  commit(request: CommitRequest): void {
    const branch = this.branch(request.id);
    try {
      branch.checkCommittable();
    } finally {
      this.end(request.id, false);
    }
    if (branch.changes.length > 0) this.atomically(() => this.apply(request, branch.changes));
  }

  /** After this only `end` can end it, also after a crash or on another member. */
  prepare(request: CommitRequest): void {
    const branch = this.branch(request.id);
    branch.checkCommittable();
    const { changes } = branch;
    if (!changes.every(changesDocuments)) {
      const refusal = "Cannot create new collections inside distributed transactions. Create them first.";
      fail("OperationNotSupportedInTransaction", refusal);
    }
    this.atomically(() => this.hold(this.preparedStore.add(request, changes), branch));
    this.unpin(request.id);
  }

  /** Releases a pin, or commits or aborts a prepared transaction. It may be repeated. */
  end(id: number, commits: boolean): void {
    const branch = this.unpin(id);
    const prepared = this.prepared.get(id);
    const holder = prepared?.holder ?? branch;
    if (!holder) return;
    this.prepared.delete(id);
    this.intents.release(holder);
    this.standDown();
    if (!prepared) return;
    this.atomically(() => {
      if (commits) this.apply(prepared.stored.request, prepared.stored.changes);
      this.preparedStore.remove(prepared.stored);
    });
  }

  strand(id: number, error: DatabaseError): void {
    this.prepared.get(id)?.holder.ended.fail(error);
  }

  listPrepared(): number[] {
    return [...this.prepared.keys()];
  }

  hasCommitted(name: TransactionName): boolean {
    return this.outcomes.has(name);
  }

  /** Takes up the stored prepared transactions, as after an open or an election. */
  resume(): void {
    for (const stored of this.preparedStore.all()) {
      if (this.prepared.has(stored.request.id)) continue;
      const holder: Holder = { ended: new Latch(this.member.clock), claims: new Map() };
      for (const change of stored.changes) this.claimAgain(holder, change);
      this.hold(stored, holder);
    }
  }

  /** Forgets all but what is stored. */
  stop(): void {
    for (const { holder } of this.prepared.values()) this.intents.release(holder);
    this.prepared.clear();
    for (const id of this.pins.keys()) this.end(id, false);
    this.standDown();
  }

  /** A failed store pins nothing, and says why: trying the transaction again would not help. */
  private missing(): never {
    this.main.view.checkWritable();
    throw lostPin();
  }

  private branch(id: number): Branch {
    return this.pins.get(id)?.branch ?? this.missing();
  }

  private hold(stored: StoredTransaction, holder: Holder): void {
    this.prepared.set(stored.request.id, { stored, holder });
    this.intents.prepared.add(holder);
    this.main.guard = this.intents;
  }

  private claimAgain(holder: Holder, change: DocumentChange): void {
    const { ns, kind } = change;
    const collection = this.main.find(ns);
    if (!collection) return;
    const keys =
      kind === "replace"
        ? touchedKeys(collection, change.before, change.after)
        : splitBatch(change.documents).flatMap((document) => touchedKeys(collection, document));
    for (const key of keys) this.intents.claim(holder, ns, key);
  }

  private unpin(id: number): Branch | undefined {
    const pin = this.pins.get(id);
    if (!pin) return undefined;
    this.pins.delete(id);
    if (pin.branch) this.branches.delete(pin.branch);
    for (const read of this.member.reads.all()) {
      if (read instanceof Query && read.context.dataset === pin.dataset)
        read.kill(pin.branch ? lostPin() : new DatabaseError("SnapshotTooOld", "The snapshot has expired"));
    }
    pin.dataset.release();
    return pin.branch;
  }

  /** Drops what no transaction needs any more. */
  private standDown(): void {
    const [oldest] = this.branches;
    this.intents.forgetBefore(oldest?.startSequence ?? this.intents.sequence);
    if (!oldest && this.prepared.size === 0) this.main.guard = undefined;
  }

  private apply({ name, remember }: CommitRequest, changes: readonly Change[]): void {
    const origin = originOf(name);
    for (const change of changes) applyChange(this.main, change, origin);
    if (remember) this.outcomes.add(name);
  }

  /** One journal record. If the work fails halfway, no later record may take its first half along. */
  private atomically(work: () => void): void {
    const { main } = this;
    main.view.checkWritable();
    try {
      work();
    } catch (error) {
      const reason = `A commit failed halfway (${toDatabaseError(error).message}). Reopen the database.`;
      main.store.onBrokenWrite(new StorageError("InternalError", reason));
      throw error;
    }
    main.commit();
  }
}

function lostPin(): DatabaseError {
  return new DatabaseError("NoSuchTransaction", "The transaction has ended on this shard, or its primary has changed");
}
