// Shards of one member: an ordinary one, and the config store.

import { fail } from "../base/errors.ts";
import { lazy } from "../base/lazy.ts";
import { andThen, attempt, finishing, type MaybePromise } from "../base/pace.ts";
import type { Doc, Value } from "../base/values.ts";
import { Documents } from "../shard/data/documents.ts";
import { Express } from "../shard/express.ts";
import type * as message from "../shard/messages.ts";
import { LoggedMember, type LoggedMemberOptions } from "./logged-member.ts";
import { defaultConfig } from "./set/config.ts";
import type { Control, SetStatus } from "./set/state.ts";
import { demandOf } from "./set/write-concern.ts";
import type { Shard } from "./shard.ts";

const ALONE = lazy(() => defaultConfig(1));

/** Whether a read must show only what lasts. */
function wantsDurable({ readConcern }: message.Envelope): boolean {
  const level = readConcern?.get("level");
  return level === "majority" || level === "linearizable";
}

export class SingleShard extends LoggedMember implements Shard {
  /** The set that it has become a member of. Work that began before may still come here. */
  successor: Shard | undefined;
  private readonly startedMs: number;
  private isAlone = false;
  /** The cursors of majority reads. They read the present data, so each batch waits for a sync. */
  private readonly durableCursors = new Set<number>();

  readonly express: Express = new Express(this);

  constructor(
    readonly name: string,
    options: LoggedMemberOptions,
  ) {
    super(options);
    this.startedMs = options.clock.now();
  }

  /** For one that is no member of a set. */
  startAlone(): this {
    this.isAlone = true;
    this.resumeWork();
    return this;
  }

  override find(request: message.FindRequest): MaybePromise<message.CursorBatch> {
    return this.openedCursor(request, super.find(request));
  }

  override aggregate(request: message.AggregateRequest): MaybePromise<message.CursorBatch> {
    return this.openedCursor(request, super.aggregate(request));
  }

  override getMore(request: message.GetMoreRequest): MaybePromise<message.CursorBatch> {
    const { cursorId } = request;
    if (!this.durableCursors.has(cursorId)) return super.getMore(request);
    return finishing(
      () => this.onceSynced(super.getMore(request)),
      () => this.cursors.has(cursorId) || this.durableCursors.delete(cursorId),
    );
  }

  override killCursor(cursorId: number): void {
    this.durableCursors.delete(cursorId);
    super.killCursor(cursorId);
  }

  override count(request: message.CountRequest): MaybePromise<number> {
    return this.mustSync(request) ? this.onceSynced(super.count(request)) : super.count(request);
  }

  override distinct(request: message.DistinctRequest): MaybePromise<Value[]> {
    return this.mustSync(request) ? this.onceSynced(super.distinct(request)) : super.distinct(request);
  }

  override sync(): MaybePromise<void> {
    return this.successor ? this.successor.sync() : super.sync();
  }

  describeSet(): SetStatus {
    const { startedMs, log, lock } = this;
    const last = log?.oplog.last ?? { ts: this.clusterTime.now(), term: 1 };
    const progress = { term: last.term, last, durable: last, committed: last, rollbacks: 0, initialSyncs: 0 };
    const member = { id: 0, side: 0, startedMs, electedMs: startedMs, lockCount: lock.count, ...progress };
    return { config: ALONE(), primary: 0, members: [{ ...member, state: "PRIMARY" }] };
  }

  awaitSetChange(): undefined {
    return undefined;
  }

  async control(control: Control): Promise<void> {
    const { kind } = control;
    if (
      kind === "checkpoint" ||
      kind === "stopWaiting" ||
      kind === "lock" ||
      kind === "unlock" ||
      kind === "resizeOplog"
    )
      return this.act(control);
    fail("NoReplicationEnabled", `${this.name} is not a replica set`);
  }

  awaitWriteConcern(concern: Doc | undefined): MaybePromise<void> {
    if (this.successor) return this.successor.awaitWriteConcern(concern);
    if (!concern) return;
    return demandOf(ALONE(), concern).isJournaled ? this.sync() : undefined;
  }

  /** As a member of a set, it is given a committed snapshot to read. */
  private mustSync(request: message.Envelope): boolean {
    return this.isAlone && !this.successor && wantsDurable(request);
  }

  /** The sync follows the read, and so covers all that the read has seen. */
  private onceSynced<T>(reading: MaybePromise<T>): MaybePromise<T> {
    return andThen(reading, (result) => andThen(this.sync(), () => result));
  }

  private openedCursor(
    request: message.Envelope,
    opening: MaybePromise<message.CursorBatch>,
  ): MaybePromise<message.CursorBatch> {
    if (!this.mustSync(request)) return opening;
    return andThen(opening, (first) => {
      if (first.cursorId !== 0) this.durableCursors.add(first.cursorId);
      return attempt(
        () => this.onceSynced(first),
        (error) => {
          this.killCursor(first.cursorId);
          throw error;
        },
      );
    });
  }
}

/** It holds the `config` and `admin` databases, and is always on the router's thread. */
export class ConfigShard extends SingleShard {
  private depth = 0;

  documents(ns: string): Documents {
    return new Documents(this.dataset, ns, () => {
      if (this.depth === 0) this.dataset.commit();
    });
  }

  /** Makes the work's writes through `documents` one journal record. The work must not fail halfway. */
  atomically(work: () => void): void {
    this.depth++;
    try {
      work();
    } finally {
      if (--this.depth === 0) this.dataset.commit();
    }
  }
}
