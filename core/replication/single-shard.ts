// Shards of one member: an ordinary one, and the config store.

import { fail } from "../base/errors.ts";
import { lazy } from "../base/lazy.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Doc } from "../base/values.ts";
import { Documents } from "../shard/data/documents.ts";
import { Express } from "../shard/express.ts";
import type { MemberOptions } from "../shard/member-base.ts";
import { LoggedMember } from "./logged-member.ts";
import { defaultConfig } from "./set/config.ts";
import type { Control, SetStatus } from "./set/state.ts";
import { demandOf } from "./set/write-concern.ts";
import type { Shard } from "./shard.ts";

const ALONE = lazy(() => defaultConfig(1));

export class SingleShard extends LoggedMember implements Shard {
  /** The set that it has become a member of. Work that began before may still come here. */
  successor: Shard | undefined;
  private readonly startedMs: number;

  readonly express: Express = new Express(this);

  constructor(
    readonly name: string,
    options: MemberOptions,
  ) {
    super(options);
    this.startedMs = options.clock.now();
  }

  /** For one that is no member of a set. */
  startAlone(): this {
    this.resumeWork();
    return this;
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
