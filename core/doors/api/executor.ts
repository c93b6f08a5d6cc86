// Sends commands down one connection: adds the session, concerns and limits, retries a write after a failover, and
// turns refusals into the driver's errors. A command that answers at once costs no promise here.
import type { Batch } from "../../base/batch.ts";
import { CallQueue, resumptions } from "../../base/call-queue.ts";
import type { Clock } from "../../base/clock.ts";
import { ErrorCategory, ErrorCode } from "../../base/error-codes.ts";
import { toDatabaseError } from "../../base/errors.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Reply, Request } from "../../base/request.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { Connection } from "../../commands/connection.ts";
import { CommandRequest } from "../../commands/request.ts";
import { docToObject } from "./codec/decoder.ts";
import { toValue } from "./codec/to-value.ts";
import { hasErrorCode, invalidArgument, MongoNotConnectedError, MongoServerError } from "./errors.ts";
import { backOff, type Deadline, type Limits, raceLimits } from "./limits.ts";
import { type Method, type MethodCall, PreparedCalls } from "./prepared-calls.ts";
import { type CommandKind, SessionState } from "./session-state.ts";
import type { InheritedOptions, Settings } from "./settings.ts";

/** The options of one call that go into each of its commands. */
interface CallOptions extends InheritedOptions {
  readonly session?: { readonly state: SessionState };
  readonly signal?: AbortSignal;
  readonly maxTimeMS?: number;
  readonly comment?: unknown;
}

/** The part of a call that all its commands share. */
export interface CallContext extends Limits {
  readonly settings: Settings;
  readonly options?: CallOptions;
  /** Whether the deadline is for one read of a cursor. The cursor outlives it, so it cannot be its `maxTimeMS`. */
  readonly isIteration?: boolean;
}

type SendLimits = Omit<CallContext, "settings" | "options">;

const NO_LIMITS: SendLimits = {};
const MAX_TIME_MS = 2 ** 31 - 1;

export class Executor {
  isClosed = false;
  /** Whether a primary can fail over. Until it can, a write outside a session needs no identity to be retried by. */
  isReplicated = false;
  private readonly idleSessions: SessionState[] = [];
  readonly queue = new CallQueue(resumptions);

  private link: { readonly connection: Connection; readonly prepared: PreparedCalls } | undefined;

  constructor(
    connection: Connection,
    readonly clock: Clock,
  ) {
    this.link = { connection, prepared: new PreparedCalls(connection) };
  }

  run(db: string, body: Doc, kind: CommandKind, call: CallContext, documents?: Batch): MaybePromise<Reply> {
    return this.start(CommandRequest.unprepared({ db, body, documents }), kind, call);
  }

  /** Runs a call of a collection's method, as a prepared command if it can be one. */
  call<Options extends object>(
    method: Method<Options>,
    call: MethodCall<Options>,
    context: CallContext,
    documents?: Batch,
  ): MaybePromise<Reply> {
    if (!this.link) throw clientClosed();
    return this.start(this.link.prepared.request(method, call, documents), method.kind, context);
  }

  send(request: CommandRequest, session?: SessionState, limits = NO_LIMITS): MaybePromise<Reply> {
    if (!this.queue.isOpen()) return this.sendLater(request, session, limits);
    return this.limited(this.sendNow(request, session, limits), request, limits);
  }

  private start(request: CommandRequest, kind: CommandKind, call: CallContext): MaybePromise<Reply> {
    const { settings, options } = call;
    const addsNothing = !options && !(settings.readConcern ?? settings.writeConcern ?? settings.readPreference);
    if (addsNothing && !(kind === "retryable" && this.isReplicated)) return this.send(request, undefined, call);
    const fields = request.editGenericFields();
    const session = options && this.applyOptions(fields, kind, settings, options);
    if (!session?.inTransaction) applySettings(fields, kind, settings, options);
    session?.apply(fields, kind);
    const isRetried = kind === "retryable" && (session || this.isReplicated) && isRetryable(settings, session);
    return isRetried ? this.sendRetryable(request, session, call) : this.send(request, session, call);
  }

  private sendLater(request: CommandRequest, session: SessionState | undefined, limits: SendLimits): Promise<Reply> {
    const reply = this.queue.enqueue(() => this.sendNow(request, session, limits));
    return this.raceLimits(reply, request, limits);
  }

  private sendRetryable(request: CommandRequest, given: SessionState | undefined, limits: Limits): MaybePromise<Reply> {
    if (given) request.editGenericFields().set("txnNumber", ++given.txnNumber);
    const reply = this.queue.run(() =>
      given ? this.retrying(request, given, limits) : this.retryingInIdleSession(request, limits),
    );
    return this.limited(reply, request, limits);
  }

  private limited(reply: MaybePromise<Reply>, request: Request, limits: Limits): MaybePromise<Reply> {
    return reply instanceof Promise ? this.raceLimits(reply, request, limits) : reply;
  }

  private raceLimits(reply: Promise<Reply>, request: Request, limits: Limits): Promise<Reply> {
    return raceLimits(reply, limits, () => this.link?.connection.interrupt(request));
  }

  private sendNow(request: CommandRequest, session: SessionState | undefined, limits: SendLimits): MaybePromise<Reply> {
    const connection = this.link?.connection;
    if (this.isClosed || !connection) throw clientClosed();
    const { deadline, signal } = limits;
    signal?.throwIfAborted();
    const remainingMs = deadline?.remainingMs();
    if (remainingMs && !limits.isIteration) limitTime(request.editGenericFields(), remainingMs);
    let reply: MaybePromise<Reply>;
    try {
      reply = connection.run(request, false);
    } catch (error) {
      return refuse(error, deadline);
    }
    if (!(reply instanceof Promise)) return accept(reply, session, deadline);
    return reply.then(
      (settled) => accept(settled, session, deadline),
      (error) => refuse(error, deadline),
    );
  }

  /** Collections, cursors and sessions reach the cluster only through here, so they no longer keep it in memory. */
  disconnect(): void {
    this.link?.connection.close();
    this.link = undefined;
  }

  /** Resolves once every command that has been called for has reached the connection. */
  drain(): Promise<void> {
    return this.queue.whenStarted();
  }

  private applyOptions(
    body: Doc,
    kind: CommandKind,
    settings: Settings,
    { session, signal, maxTimeMS, comment }: CallOptions,
  ): SessionState | undefined {
    signal?.throwIfAborted();
    if (maxTimeMS != null && kind !== "cursor") body.set("maxTimeMS", maxTimeMS);
    if (comment !== undefined) body.set("comment", toValue(comment, settings.bson) ?? null);
    if (!session) return undefined;
    if (session.state?.owner !== this) invalidArgument("ClientSession must be from the same client");
    return session.state;
  }

  private async retryingInIdleSession(request: CommandRequest, limits: Limits): Promise<Reply> {
    const session = this.idleSessions.pop() ?? new SessionState(this, { causalConsistency: false });
    session.apply(request.editGenericFields(), "retryable");
    request.editGenericFields().set("txnNumber", ++session.txnNumber);
    try {
      return await this.retrying(request, session, limits);
    } finally {
      this.idleSessions.push(session);
    }
  }

  /** Retries once, or under a deadline for as long as that allows. */
  private async retrying(request: CommandRequest, session: SessionState, limits: Limits): Promise<Reply> {
    for (let attempt = 0; ; attempt++) {
      const isLast = attempt > 0 && !limits.deadline;
      try {
        const reply = await (attempt ? this.send(request, session, limits) : this.sendNow(request, session, limits));
        if (isLast || !ErrorCategory.retryable.includes(concernErrorCode(reply))) return reply;
      } catch (error) {
        if (isLast || !hasErrorCode(error, ...ErrorCategory.retryable)) throw error;
      }
      if (attempt > 0) await backOff(attempt);
    }
  }
}

export function continuesCursor(body: Doc): boolean {
  return body.has("getMore") || body.has("killCursors");
}

/** A shorter `maxTimeMS` of the caller's own stays. On a `getMore` the field means how long to wait for data. */
function limitTime(body: Doc, remainingMs: number): void {
  if (continuesCursor(body)) return;
  body.set("maxTimeMS", Math.min(Number(body.get("maxTimeMS")) || MAX_TIME_MS, remainingMs));
}

function concernErrorCode({ body }: Reply): number {
  return (body.get("writeConcernError") as Doc | undefined)?.get("code") as number;
}

function accept(reply: Reply, session: SessionState | undefined, deadline: Deadline | undefined): Reply {
  session?.observe(reply);
  if (deadline && concernErrorCode(reply) === ErrorCode.MaxTimeMSExpired) throw deadline.error();
  return reply;
}

function refuse(thrown: unknown, deadline: Deadline | undefined): never {
  const error = serverErrorOf(thrown);
  throw deadline && error.code === ErrorCode.MaxTimeMSExpired ? deadline.error(error) : error;
}

export function clientClosed(): MongoNotConnectedError {
  return new MongoNotConnectedError("The client is closed. Call open() for a new one");
}

export function isAcknowledged(settings: Settings): boolean {
  return settings.writeConcern?.get("w") !== 0;
}

function isRetryable(settings: Settings, session: SessionState | undefined): boolean {
  return settings.retryWrites && isAcknowledged(settings) && !session?.inTransaction;
}

function applySettings(body: Doc, kind: CommandKind, settings: Settings, options?: CallOptions): void {
  const { readConcern, writeConcern, readPreference } = settings;
  const writes = kind === "write" || kind === "retryable" || kind === "pipelineWrite";
  if (writeConcern && writes) body.set("writeConcern", writeConcern);
  if (readConcern && (kind === "read" || kind === "pipelineWrite")) body.set("readConcern", readConcern);
  if (readPreference && (kind === "read" || kind === "metadata" || (kind === "raw" && options?.readPreference))) {
    body.set("$readPreference", readPreference);
  }
}

export function rethrow(thrown: unknown): never {
  throw serverErrorOf(thrown);
}

function serverErrorOf(thrown: unknown): MongoServerError {
  const { message, code, codeName, info, labels, cause } = toDatabaseError(thrown);
  const response = doc({ ok: 0, errmsg: message, code, codeName, errorLabels: labels.length ? labels : undefined });
  return new MongoServerError(docToObject(new Map([...response, ...(info ?? [])])), cause ? { cause } : undefined);
}
