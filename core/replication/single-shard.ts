// Shards of one member: an ordinary one, and the config store.

import type { ClusterTime } from "../base/cluster-time.ts";
import { andThen, attempt, type MaybePromise } from "../base/pace.ts";
import { SystemCollection } from "../shard/data/documents.ts";
import type { CursorBatch, Envelope } from "../shard/messages.ts";
import type { LoggedMember } from "./logged-member.ts";
import type { ReplicaSet } from "./set/replica-set.ts";
import { isMemberAction } from "./set/state.ts";
import type { Interceptors, LocalShard, ReplyTo, RequestKind, Shard, ShardRequest } from "./shard.ts";
import type { Statements } from "./statements.ts";

/** Returns whether a read must show only what is durable. It reads the present data, and then waits for a sync. */
function mustSync({ readConcern }: Envelope): boolean {
  const level = readConcern?.get("level");
  return level === "majority" || level === "linearizable";
}

/** A member that is the whole shard. When it is first asked what only a set can do, it becomes one, and forwards to it. */
export class SingleShard implements LocalShard {
  private set: LocalShard | undefined;
  private growth: Promise<LocalShard> | undefined;
  private onGrown: ((set: LocalShard) => void) | undefined;
  private readonly grown = new Promise<LocalShard>((resolve) => {
    this.onGrown = resolve;
  });

  private readonly interceptors: Partial<Interceptors> = {
    find: (request) => this.openCursor(request),
    aggregate: (request) => this.openCursor(request),
    getMore: (request) => this.read(request, request.holder?.awaitsCommit === true),
    count: (request) => this.read(request, mustSync(request)),
    distinct: (request) => this.read(request, mustSync(request)),
    awaitSetChange: (request) => (request.known === 0 ? this.grown.then((set) => set.send(request)) : 0),
    control: (request) => {
      if (isMemberAction(request.control) || !this.newSet) return this.logged.send(request);
      this.growth ??= this.grow(this.newSet);
      return this.growth.then((set) => set.send(request));
    },
  };

  constructor(
    readonly name: string,
    readonly logged: LoggedMember,
    /** Returns a set of one member that has not been started. The config store cannot become one. */
    private readonly newSet?: () => Promise<ReplicaSet>,
  ) {
    logged.member.resumeWork();
  }

  get isAlone(): boolean {
    return !this.set;
  }

  send<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    if (this.set) return this.set.send(request);
    const intercept = this.interceptors[request.kind];
    return intercept ? intercept(request) : this.logged.send(request);
  }

  close(): Promise<void> {
    return (this.set ?? this.logged).close();
  }

  private async grow(newSet: () => Promise<ReplicaSet>): Promise<LocalShard> {
    const set = await newSet();
    set.continueFrom(this.logged);
    this.set = set;
    this.onGrown?.(set);
    return set;
  }

  private read<K extends RequestKind>(request: ShardRequest<K>, syncs: boolean): MaybePromise<ReplyTo<K>> {
    const reply = this.logged.send(request);
    return syncs ? andThen(reply, this.onceSynced) : reply;
  }

  /** The sync follows the read, and so covers all that the read has seen. */
  private readonly onceSynced = <T>(reply: T): MaybePromise<T> => andThen(this.send({ kind: "sync" }), () => reply);

  private openCursor(request: ShardRequest<"find" | "aggregate">): MaybePromise<CursorBatch> {
    const first = this.logged.send(request);
    return mustSync(request) ? andThen(first, this.makeDurable) : first;
  }

  private readonly makeDurable = (first: CursorBatch): MaybePromise<CursorBatch> =>
    attempt(
      () => this.onceSynced({ ...first, holder: { member: 0, awaitsCommit: true } }),
      (error) => {
        this.logged.member.cursors.kill(first.cursorId);
        throw error;
      },
    );
}

/** Holds the `config` and `admin` databases. It is always on the router's thread, which also uses its data directly. */
export class ConfigShard implements Shard {
  readonly name = "config";
  readonly clusterTime: ClusterTime;
  readonly statements: Statements;
  private depth = 0;

  constructor(private readonly shard: SingleShard) {
    this.clusterTime = shard.logged.member.clusterTime;
    this.statements = shard.logged.log.statements;
  }

  send<K extends RequestKind>(request: ShardRequest<K>): MaybePromise<ReplyTo<K>> {
    return this.shard.send(request);
  }

  documents(ns: string): SystemCollection {
    return new SystemCollection(this.shard.logged.member.dataset, ns, this.commit);
  }

  /** Makes the work's writes through `documents` one journal record. The work must not fail halfway. */
  atomically(work: () => void): void {
    this.depth++;
    try {
      work();
    } finally {
      this.depth--;
      this.commit();
    }
  }

  private readonly commit = (): void => {
    if (this.depth === 0) this.shard.logged.member.dataset.commit();
  };
}
