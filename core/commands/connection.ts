// The way of every command: look it up, check it, run it, await its write concern.

import { resumptions } from "../base/call-queue.ts";
import { DatabaseError, fail, hasCategory, toDatabaseError } from "../base/errors.ts";
import { latestReadingMs, type MaybePromise, mustYield, nextTurn, scatter } from "../base/pace.ts";
import type { Reply, Request } from "../base/request.ts";
import { Binary, type Doc, doc, shallowCopy } from "../base/values.ts";
import { checkDatabaseName } from "../cluster/config/namespace.ts";
import type { ClientInfo } from "../cluster/router/client.ts";
import type { Operation } from "../cluster/router/operation.ts";
import type { CommandRunner, PreparedCommand, ServiceContext } from "./command.ts";
import { type CheckedCall, checkCall } from "./dispatch.ts";
import type { CommandObserver } from "./monitoring/observe.ts";
import type { PreparedCommands } from "./prepared.ts";
import { RETRYABLE_LABEL } from "./replication/retryable.ts";
import { CommandRequest } from "./request.ts";
import { isIsolated, runIsolated } from "./transactions.ts";

const NO_SIGNATURE = doc({ hash: new Binary(new Uint8Array(20)), keyId: 0n });

export interface ConnectionOwner extends ServiceContext {
  readonly observer: CommandObserver;
  readonly prepared: PreparedCommands;
  /** Is called once, when the connection has closed. */
  disconnect(connection: Connection): void;
}

export class Connection implements CommandRunner {
  private checkedDb: string | undefined;
  private closed = false;
  /** The latest `$clusterTime`, which replies share for as long as the time stands. */
  private gossip = doc();
  private readonly waiting = new Map<Request, Operation>();

  constructor(
    protected readonly service: ConnectionOwner,
    readonly client: ClientInfo,
    readonly traffic?: CommandRunner["traffic"],
  ) {}

  /** Whether it must log in, and has not. */
  get isUnauthenticated(): boolean {
    return this.client.policy !== undefined && this.client.user === undefined;
  }

  /** Returns the request in its prepared form, if it can have one. A stranger's requests are not worth keeping. */
  prepare(request: Request): CommandRequest<PreparedCommand> {
    if (request instanceof CommandRequest && request.prepared) return request;
    return this.isUnauthenticated ? CommandRequest.unprepared(request) : this.service.prepared.match(request);
  }

  /** Fails with a DatabaseError, thrown or as a rejection. A caller that has just asked `mustYield` passes false. */
  run(given: Request, mayWait = true): MaybePromise<Reply> {
    const { closing, router } = this.service.cluster;
    if (closing !== undefined) fail("ShutdownInProgress", "The database is closed");
    const waits = mayWait && mustYield();
    const startedMs = latestReadingMs();
    const request = this.prepare(given);
    const operation = router.operations.start(request, this.client);
    let result: MaybePromise<Reply>;
    try {
      result = waits ? this.executeLater(operation, request) : this.execute(operation, request);
    } catch (error) {
      return this.end(operation, request, startedMs, toDatabaseError(error));
    }
    if (!(result instanceof Promise)) return this.end(operation, request, startedMs, result);
    this.waiting.set(given, operation);
    return router.operations.track(operation, this.endLater(result, given, operation, request, startedMs));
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

  /** A subclass may refuse a call here, once it has been parsed and authorized. */
  protected admit?(checked: CheckedCall): void;

  private endLater(
    result: Promise<Reply>,
    given: Request,
    operation: Operation,
    request: CommandRequest,
    startedMs: number,
  ): Promise<Reply> {
    const end = (outcome: Reply | DatabaseError): MaybePromise<Reply> => {
      this.waiting.delete(given);
      return resumptions.run(() => this.end(operation, request, startedMs, outcome));
    };
    return result.then(end, (error) => end(toDatabaseError(error)));
  }

  private end(
    operation: Operation,
    request: CommandRequest,
    startedMs: number,
    outcome: Reply | DatabaseError,
  ): MaybePromise<Reply> {
    const reported = this.service.observer.ended(operation, request, startedMs, outcome);
    return reported instanceof Promise
      ? reported.then(() => this.deliver(request, outcome))
      : this.deliver(request, outcome);
  }

  private async executeLater(operation: Operation, request: CommandRequest<PreparedCommand>): Promise<Reply> {
    await nextTurn();
    operation.checkInterrupt();
    return this.execute(operation, request);
  }

  private execute(operation: Operation, request: CommandRequest<PreparedCommand>): MaybePromise<Reply> {
    if (!request.prepared && request.db !== this.checkedDb) {
      checkDatabaseName(request.db);
      this.checkedDb = request.db;
    }
    const checked = checkCall(this.service, operation, request);
    this.admit?.(checked);
    const { command, call, args } = checked;
    const { defaultConcerns, transactions, router } = this.service.cluster;
    const isolated = isIsolated(operation);
    defaultConcerns.applyTo(operation, !command.writes && !isolated);
    if (isolated) {
      const result = runIsolated(checked);
      return request.name === "commitTransaction" ? awaitWriteConcern(operation, result) : result;
    }
    if (operation.session.txnNumber !== undefined) transactions.supersede(operation.session);
    // A shard without an oplog takes no timestamp for a write, yet a session's time must advance with it.
    if (command.writes && this.gossips(request)) router.topology.configShard.clusterTime.next();
    const result = command.run(call, args);
    return command.writes || command.writesIf?.(args) ? awaitWriteConcern(operation, result) : result;
  }

  /** Whether the answer carries the cluster time. In the embedded door, only a session has a use for it. */
  private gossips({ genericFields }: CommandRequest): boolean {
    return this.client.address !== undefined || (genericFields.size > 0 && genericFields.has("lsid"));
  }

  private deliver(request: CommandRequest, outcome: Reply | DatabaseError): Reply {
    if (!(outcome instanceof DatabaseError)) {
      if (!this.gossips(request)) return outcome;
      return { body: this.addClusterTime(shallowCopy(outcome.body)), cursor: outcome.cursor };
    }
    if (!this.gossips(request)) throw outcome;
    // One error may end many operations, so the time goes on a copy.
    const { code, message, info, labels, cause } = outcome;
    throw new DatabaseError(code, message, { info: this.addClusterTime(new Map(info)), labels, cause });
  }

  private addClusterTime(fields: Doc): Doc {
    const clusterTime = this.service.cluster.router.clusterTime();
    if (this.gossip.get("clusterTime") !== clusterTime) this.gossip = doc({ clusterTime, signature: NO_SIGNATURE });
    return fields.set("$clusterTime", this.gossip).set("operationTime", clusterTime);
  }
}

function awaitWriteConcern(operation: Operation, result: MaybePromise<Reply>): MaybePromise<Reply> {
  if (result instanceof Promise) return result.then((reply) => awaitWriteConcern(operation, reply));
  try {
    const met = askWriteConcern(operation);
    if (!(met instanceof Promise)) return result;
    return operation.waitFor(met).then(
      () => result,
      (error) => withWriteConcernError(operation, result, error),
    );
  } catch (error) {
    return withWriteConcernError(operation, result, error);
  }
}

function askWriteConcern({ id, shards, client, concerns }: Operation): MaybePromise<unknown> {
  if (shards.length === 1 && shards[0].isAlone && !concerns.write) return undefined;
  const member = shards.length === 1 ? client.member?.id : undefined;
  const request = { kind: "awaitWriteConcern", concern: concerns.write, operationId: id, member } as const;
  return shards.length === 1 ? shards[0].send(request) : scatter(shards, (shard) => shard.send(request));
}

function withWriteConcernError({ session }: Operation, reply: Reply, error: unknown): Reply {
  const body = shallowCopy(reply.body).set("writeConcernError", describeWriteConcernError(toDatabaseError(error)));
  if (session.txnNumber !== undefined && hasCategory(error, "retryable")) body.set("errorLabels", [RETRYABLE_LABEL]);
  return { ...reply, body };
}

function describeWriteConcernError({ code, codeName, message, info }: DatabaseError): Doc {
  return doc({ code, codeName, errmsg: message, errInfo: info?.get("errInfo") ?? {} });
}
