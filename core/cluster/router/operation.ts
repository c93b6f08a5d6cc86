// One command while it runs: who asked, under which concerns, and for how long.

import type { Clock } from "../../base/clock.ts";
import { DatabaseError, fail } from "../../base/errors.ts";
import { release } from "../../base/pace.ts";
import type { Binary, Doc } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Envelope } from "../../shard/messages.ts";
import type { Addresses, MemberName } from "../config/topology.ts";
import type { AccessPolicy, User } from "./identity.ts";
import type { Moment } from "./moment.ts";
import type { Attempt } from "./retries.ts";

/** One of a listener's ports. */
export interface Port {
  readonly addresses: Addresses;
  /** Set for a host that `hello` lists beside the cluster's port: the id of the member that it stands for. */
  readonly standsFor?: number;
}

/** The connection that an operation came by. */
export interface Client {
  readonly connectionId: number;
  /** The remote address; undefined for the embedded door. */
  readonly address: string | undefined;
  /** Undefined for the embedded door. */
  readonly port?: Port;
  /** The member that serves all its requests, if one does. */
  readonly member: MemberName | undefined;
  /** What the driver said of itself in its handshake. */
  metadata: Doc | undefined;
  /** Without one, the client is trusted. */
  readonly policy?: AccessPolicy;
  /** Who has logged in. */
  user?: User;
}

/** The member whose own port the client came by. Its operations bypass routing. */
export function directMember({ member, port }: Client): MemberName | undefined {
  return port?.standsFor === undefined ? member : undefined;
}

/** A collection, and the version of its routing that a request was planned with. */
export interface Destination {
  readonly ns: string;
  readonly version: number | undefined;
}

type Writable<T> = { -readonly [Name in keyof T]: T[Name] };

export class Operation {
  /** Who was logged in when it began. */
  user: User | undefined;
  /** Its collection, or else its database. Unset until the command has been understood and allowed. */
  ns: string | undefined;
  /** The `id` of the command's `lsid`, made private to the user if there is one. */
  sessionId: Binary | undefined;
  txnNumber: bigint | undefined;
  /** Set for a retryable write. */
  attempt: Attempt | undefined;
  readConcern: Doc | undefined;
  readPreference: Doc | undefined;
  writeConcern: Doc | undefined;
  /** Whether it has a transaction's fields, or the read concern "snapshot". */
  isIsolated = false;
  /** The transaction or the snapshot that it works on. */
  moment: Moment | undefined;
  /** Whether it has come to a write gate in a transaction. */
  isWriting = false;
  /** Stands for the session in which its JavaScript runs, if it has any. */
  scripts: Doc | undefined;
  /** Whether it is interrupted when its connection closes. A write is not: it may be unacknowledged. */
  endsWithClient = false;
  /** More fields for `$currentOp` to show. */
  progress: (() => Doc) | undefined;
  /** The shards that it has sent requests to. */
  readonly shards: Shard[] = [];
  readonly startedMs: number;
  private deadlineMs: number | undefined;
  private pausedMs = 0;
  private interruption: DatabaseError | undefined;
  private onInterrupt: Set<(reason: DatabaseError) => void> | undefined;
  /** The operation that does its work now: itself, or a `getMore` on its cursor. */
  private current: Operation = this;

  constructor(
    readonly id: number,
    readonly client: Client,
    readonly db: string,
    readonly command: Doc,
    private readonly clock: Clock,
  ) {
    this.startedMs = clock.now();
    this.user = client.user;
  }

  /** Completes a request to a shard, in place. Every Envelope is made here. */
  envelop<T extends object>(destination: Destination, shard: Shard, fields: T): T & Envelope {
    const request = fields as T & Writable<Envelope>;
    const seesOrphans = this.readConcern !== undefined && this.readConcern.get("level") === "available";
    request.ns = destination.ns;
    request.routingVersion = seesOrphans ? undefined : destination.version;
    request.member = this.client.member?.id;
    request.operationId = this.involve(shard);
    request.maxTimeMs = this.remainingMs();
    if (this.attempt) this.stampStatement(request, this.attempt);
    // Only a command that just reads may go to a secondary, or see an older state.
    if (this.endsWithClient && (this.readPreference || this.readConcern) && !this.moment) {
      request.readPreference = this.readPreference;
      request.readConcern = this.readConcern;
    }
    this.moment?.stamp(request, shard, this);
    return request;
  }

  /** For fields that go to several shards. A copy made by spreading would take microseconds for each added field. */
  envelopCopy<T extends object>(destination: Destination, shard: Shard, fields: T): T & Envelope {
    return this.envelop(destination, shard, Object.assign({}, fields));
  }

  private stampStatement(request: Writable<Envelope>, attempt: Attempt): void {
    const isRecorded = attempt.stmtId !== undefined && !this.moment;
    request.lsid = isRecorded ? this.sessionId : undefined;
    request.txnNumber = isRecorded ? this.txnNumber : undefined;
    request.stmtId = isRecorded ? attempt.stmtId : undefined;
    request.stmtIds ??= attempt.stmtIds;
  }

  /** Notes that the shard is about to work for this operation, and answers with the id that it does so under. */
  involve(shard: Shard): number {
    const { shards, id } = this.current;
    if (!shards.includes(shard)) shards.push(shard);
    return id;
  }

  limitTime(maxTimeMs: number | undefined): void {
    this.deadlineMs = maxTimeMs === undefined ? undefined : this.startedMs + maxTimeMs;
  }

  /** Undefined without a limit. Throws if the operation must end. */
  remainingMs(): number | undefined {
    if (this.current.interruption) throw this.current.interruption;
    if (this.deadlineMs === undefined) return undefined;
    const remaining = this.deadlineMs - this.clock.now();
    return remaining >= 0 ? Math.max(remaining, 1) : fail("MaxTimeMSExpired", "operation exceeded time limit");
  }

  checkInterrupt(): void {
    this.remainingMs();
  }

  interrupt(reason = new DatabaseError("Interrupted", "operation was interrupted")): void {
    this.interruption ??= reason;
    for (const shard of this.shards) release(() => shard.interrupt(this.id));
    for (const listener of this.onInterrupt ?? []) listener(reason);
  }

  /** Waits for something that does not watch the operation, but no longer than the operation may run. */
  async waitFor<T>(promise: Promise<T>): Promise<T> {
    // If the wait is given up, nobody else is left to take the promise's failure.
    release(() => promise);
    let stop: (reason: DatabaseError) => void = () => {};
    const stopped = new Promise<never>((_, reject) => {
      stop = reject;
    });
    const { current } = this;
    const remaining = this.remainingMs();
    const expire = (): void => stop(new DatabaseError("MaxTimeMSExpired", "operation exceeded time limit"));
    const timer = remaining === undefined ? undefined : this.clock.after(remaining, expire, true);
    current.onInterrupt ??= new Set();
    current.onInterrupt.add(stop);
    try {
      return await Promise.race([promise, stopped]);
    } finally {
      timer?.cancel();
      current.onInterrupt.delete(stop);
    }
  }

  /** Stops the time limit's clock while the operation's cursor is idle. */
  pause(): void {
    this.pausedMs = this.clock.now();
  }

  resumeAs(getMore: Operation): void {
    this.current = getMore;
    if (this.deadlineMs !== undefined) this.deadlineMs += getMore.startedMs - this.pausedMs;
  }
}

/** The operations that are waiting for something. One that ends within its first turn is never seen by another. */
export class Operations {
  private readonly running = new Map<Operation, Promise<unknown>>();
  private lastId = 0;

  constructor(private readonly clock: Clock) {}

  /** Background work passes no client. */
  start(db: string, command: Doc, client: Client = NO_CLIENT): Operation {
    this.lastId = (this.lastId % MAX_OPERATION_ID) + 1;
    return new Operation(this.lastId, client, db, command, this.clock);
  }

  /** Lists the operation until its result is there. */
  track<T>(operation: Operation, result: Promise<T>): Promise<T> {
    const tracked = result.finally(() => this.running.delete(operation));
    this.running.set(operation, tracked);
    return tracked;
  }

  all(): Operation[] {
    return [...this.running.keys()];
  }

  async settled(): Promise<void> {
    await Promise.allSettled(this.running.values());
  }
}

const MAX_OPERATION_ID = 2 ** 31 - 1;
const NO_CLIENT: Client = { connectionId: 0, address: undefined, member: undefined, metadata: undefined };
