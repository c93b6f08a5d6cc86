// The way of every command: look it up, check it, run it, await its write concern.

import { resumptions } from "../base/call-queue.ts";
import { elapsedMs } from "../base/clock.ts";
import { DatabaseError, fail, hasCategory, toDatabaseError } from "../base/errors.ts";
import { andThen, attempt, type MaybePromise, mustYield, nextTurn, scatter } from "../base/pace.ts";
import type { Reply, Request } from "../base/request.ts";
import { Binary, type Doc, doc } from "../base/values.ts";
import { checkDatabaseName } from "../cluster/config/namespace.ts";
import type { ClientInfo } from "../cluster/router/client.ts";
import { RouterExpress } from "../cluster/router/express.ts";
import type { Operation } from "../cluster/router/operation.ts";
import type { CommandRunner, ServiceContext } from "./command.ts";
import { prepareCall } from "./dispatch.ts";
import type { CommandObserver } from "./monitoring/observe.ts";
import { RETRYABLE_LABEL } from "./replication/retryable.ts";
import { isIsolated, runIsolated } from "./transactions.ts";

const NO_SIGNATURE = doc({ hash: new Binary(new Uint8Array(20)), keyId: 0n });

export interface ConnectionOwner extends ServiceContext {
  readonly observer: CommandObserver;
  /** Is called once, when the connection has closed. */
  disconnect(connection: Connection): void;
}

export class Connection implements CommandRunner {
  private checkedDb: string | undefined;
  private closed = false;
  private shortWay: RouterExpress | undefined;
  private readonly waiting = new Map<Request, Operation>();

  constructor(
    protected readonly service: ConnectionOwner,
    readonly client: ClientInfo,
    readonly traffic?: CommandRunner["traffic"],
  ) {}

  /** Whether it must log in, and has not. */
  get isStranger(): boolean {
    return this.client.policy !== undefined && this.client.user === undefined;
  }

  /** The way past the command table, for the embedded door, while nothing needs to see each command. */
  get express(): RouterExpress | undefined {
    const { cluster } = this.service;
    if (cluster.closing || this.client.member || cluster.monitor.isWatching || mustYield()) return undefined;
    this.shortWay ??= new RouterExpress(cluster);
    return this.shortWay;
  }

  /** Fails with a DatabaseError, thrown or as a rejection. A caller that paces its own calls passes `mayWait: false`. */
  run(request: Request, mayWait = true): MaybePromise<Reply> {
    if (this.service.cluster.closing !== undefined) fail("ShutdownInProgress", "The database is closed");
    const { operations } = this.service.cluster.router;
    const operation = operations.start(request.db, request.body, this.client);
    const startedMs = elapsedMs();
    let result: MaybePromise<Reply>;
    try {
      result = mayWait && mustYield() ? this.executeLater(operation, request) : this.execute(operation, request);
    } catch (error) {
      return this.end(operation, request, startedMs, toDatabaseError(error));
    }
    if (!(result instanceof Promise)) return this.end(operation, request, startedMs, result);
    this.waiting.set(request, operation);
    const end = (outcome: Reply | DatabaseError): MaybePromise<Reply> => {
      this.waiting.delete(request);
      return resumptions.run(() => this.end(operation, request, startedMs, outcome));
    };
    return operations.track(
      operation,
      result.then(end, (error) => end(toDatabaseError(error))),
    );
  }

  /** Stops the request, as `killOp` would, if it is still running. */
  interrupt(request: Request): void {
    this.waiting.get(request)?.interrupt();
  }

  /** Cursors outlive their connection, as drivers spread one cursor's requests over a pool. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.service.disconnect(this);
    const reason = new DatabaseError("ClientDisconnect", "the client has disconnected");
    for (const operation of this.waiting.values()) if (operation.endsWithClient) operation.interrupt(reason);
  }

  private end(
    operation: Operation,
    request: Request,
    startedMs: number,
    outcome: Reply | DatabaseError,
  ): MaybePromise<Reply> {
    const reported = this.service.observer.ended(operation, request, startedMs, outcome);
    return reported instanceof Promise
      ? reported.then(() => this.deliver(request, outcome))
      : this.deliver(request, outcome);
  }

  private async executeLater(operation: Operation, request: Request): Promise<Reply> {
    await nextTurn();
    operation.checkInterrupt();
    return this.execute(operation, request);
  }

  private execute(operation: Operation, request: Request): MaybePromise<Reply> {
    if (request.db !== this.checkedDb) {
      checkDatabaseName(request.db);
      this.checkedDb = request.db;
    }
    const prepared = prepareCall(this.service, operation, request);
    const { command, call, args } = prepared;
    const { defaultConcerns, transactions, router } = this.service.cluster;
    const isolated = isIsolated(operation);
    defaultConcerns.applyTo(operation, !command.writes && !isolated);
    if (isolated) {
      const result = runIsolated(prepared);
      if (!request.body.has("commitTransaction")) return result;
      return andThen(result, (reply) => awaitWriteConcern(operation, reply));
    }
    if (operation.session.txnNumber !== undefined) transactions.supersede(operation.session);
    // A shard without an oplog takes no timestamp for a write, yet a session's time must advance with it.
    if (command.writes && this.gossips(request)) router.topology.configShard.clusterTime.next();
    const result = command.run(call, args);
    if (!command.writes && !command.writesIf?.(args, request.db)) return result;
    return andThen(result, (reply) => awaitWriteConcern(operation, reply));
  }

  /** Whether the answer carries the cluster time. In the embedded door, only a session has a use for it. */
  private gossips({ body }: Request): boolean {
    return this.client.address !== undefined || body.has("lsid");
  }

  private deliver(request: Request, outcome: Reply | DatabaseError): Reply {
    if (!(outcome instanceof DatabaseError)) {
      if (this.gossips(request)) this.addClusterTime(outcome.body);
      return outcome;
    }
    if (!this.gossips(request)) throw outcome;
    // One error may end many operations, so the time goes on a copy.
    const { code, message, info, labels, cause } = outcome;
    throw new DatabaseError(code, message, { info: this.addClusterTime(new Map(info)), labels, cause });
  }

  private addClusterTime(fields: Doc): Doc {
    const clusterTime = this.service.cluster.router.clusterTime();
    return fields.set("$clusterTime", doc({ clusterTime, signature: NO_SIGNATURE })).set("operationTime", clusterTime);
  }
}

function awaitWriteConcern(operation: Operation, reply: Reply): MaybePromise<Reply> {
  const { shards } = operation;
  const writeConcern = operation.concerns.write;
  return attempt(
    () => {
      const member = shards.length === 1 ? operation.client.member?.id : undefined;
      const request = { kind: "awaitWriteConcern", concern: writeConcern, operationId: operation.id, member } as const;
      const met = shards.length === 1 ? shards[0].send(request) : scatter(shards, (shard) => shard.send(request));
      return met instanceof Promise ? operation.waitFor<unknown>(met).then(() => reply) : reply;
    },
    (error) => {
      reply.body.set("writeConcernError", describeWriteConcernError(toDatabaseError(error)));
      if (operation.session.txnNumber !== undefined && hasCategory(error, "retryable"))
        reply.body.set("errorLabels", [RETRYABLE_LABEL]);
      return reply;
    },
  );
}

function describeWriteConcernError({ code, codeName, message, info }: DatabaseError): Doc {
  return doc({ code, codeName, errmsg: message, errInfo: info?.get("errInfo") ?? {} });
}
