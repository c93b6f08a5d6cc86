// One command while it runs: who asked, in which session, and under which concerns.
//
// Every request makes an operation, so it is a single allocation. The session and the concerns are immutable records,
// which requests that name none share.
import type { Clock } from "../../base/clock.ts";
import type { Request } from "../../base/request.ts";
import type { Binary, Doc } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Envelope } from "../../shard/messages.ts";
import type { ClientInfo, Need, User } from "./client.ts";
import { Interruptible } from "./interruptible.ts";
import type { RetryableWrite } from "./retryable-write.ts";
import type { Route } from "./route.ts";

export interface SessionInfo {
  /** The `id` of the command's `lsid`, made private to the user if there is one. */
  readonly id: Binary | undefined;
  readonly txnNumber: bigint | undefined;
  /** Whether the command has the fields of a multi-document transaction. */
  readonly inTransaction: boolean;
}

export interface Concerns {
  readonly read: Doc | undefined;
  readonly write: Doc | undefined;
  readonly readPreference: Doc | undefined;
}

export type MutableEnvelope = { -readonly [Name in keyof Envelope]: Envelope[Name] };

/** A snapshot of the whole cluster, its routing included. Transactions and snapshot reads work on one. */
export interface ClusterSnapshot {
  /** Returns where the collection was when the snapshot was taken. */
  route(present: Route): Route;
  /** Directs a finished request to this snapshot. Throws if a write cannot go there. */
  direct(request: MutableEnvelope, shard: Shard, operation: Operation): void;
}

const NO_SESSION: SessionInfo = { id: undefined, txnNumber: undefined, inTransaction: false };
const NO_CONCERNS: Concerns = { read: undefined, write: undefined, readPreference: undefined };

export class Operation extends Interruptible {
  /** Who was logged in when it began. */
  user: User | undefined;
  /** The privileges that it was allowed on the strength of. Its cursor needs the same for every further batch. */
  needs: readonly Need[] | undefined;
  /** Its collection, or else its database. Unset until the command has been understood and allowed. */
  ns: string | undefined;
  session = NO_SESSION;
  concerns = NO_CONCERNS;
  retry: RetryableWrite | undefined;
  snapshot: ClusterSnapshot | undefined;
  /** Whether it has come to a write gate in a transaction. */
  isWriting = false;
  /** Whether it is interrupted when its connection closes. A write is not: it may be unacknowledged. */
  endsWithClient = false;
  /** Returns more fields for `$currentOp` to show. */
  progress: (() => Doc) | undefined;

  constructor(
    id: number,
    readonly client: ClientInfo,
    private readonly request: Request,
    clock: Clock,
  ) {
    super(id, clock);
    this.user = client.user;
  }

  get db(): string {
    return this.request.db;
  }

  /** The command's whole text. A prepared request has to put it together. */
  get command(): Doc {
    return this.request.body;
  }
}

/** The operations that are waiting for something. One that ends within its first turn is never seen by another. */
export class Operations {
  private readonly running = new Map<Operation, Promise<unknown>>();
  private lastId = 0;

  constructor(private readonly clock: Clock) {}

  /** Background work passes no client. */
  start(request: Request, client: ClientInfo = NO_CLIENT): Operation {
    this.lastId = (this.lastId % MAX_OPERATION_ID) + 1;
    return new Operation(this.lastId, client, request, this.clock);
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
const NO_CLIENT: ClientInfo = { connectionId: 0, address: undefined, member: undefined, metadata: undefined };
