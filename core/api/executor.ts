// Sends commands down one connection: adds the session, concerns and limits, retries a write once after a failover,
// and turns refusals into the driver's errors. A command that answers at once costs no promise here.
import type { Batch } from "../base/batch.ts";
import type { Clock } from "../base/clock.ts";
import { toDatabaseError } from "../base/errors.ts";
import { type MaybePromise, mustYield, nextTurn } from "../base/pace.ts";
import type { Reply, Request } from "../base/request.ts";
import { type Doc, doc } from "../base/values.ts";
import type { Connection } from "../commands/service.ts";
import type { RouterExpress } from "../router/express.ts";
import { docToObject } from "./codec/decoder.ts";
import { toValue } from "./codec/to-value.ts";
import { FAILOVER_CODES, hasErrorCode, invalidArgument, MongoNotConnectedError, MongoServerError } from "./errors.ts";
import type { OperationOptions, Settings } from "./options.ts";
import { SessionState } from "./session-state.ts";

/**
 * Which concerns a command takes. A `retryable` write changes one document per statement; `pipelineWrite` is an
 * aggregation that ends in `$out` or `$merge`; `metadata` and `raw` take only a read preference, the latter only one
 * given with the call; `cursor` continues or ends a cursor.
 */
export type CommandKind = "read" | "write" | "retryable" | "pipelineWrite" | "metadata" | "raw" | "cursor";

export class Executor {
  isClosed = false;
  /** Whether a primary can fail over. Until it can, a write outside a session needs no identity to be retried by. */
  isReplicated = false;
  private readonly idleSessions: SessionState[] = [];
  /** Set while commands wait for a turn of the event loop, so that later ones do not overtake them. */
  private waiting: Promise<void> | undefined;

  constructor(
    readonly connection: Connection,
    readonly clock: Clock,
  ) {}

  run(
    db: string,
    body: Doc,
    kind: CommandKind,
    settings: Settings,
    options?: OperationOptions,
    documents?: Batch,
  ): MaybePromise<Reply> {
    const session = options && this.applyOptions(body, kind, settings, options);
    if (!session?.inTransaction) applySettings(body, kind, settings, options);
    if (settings.timeoutMS && kind !== "cursor" && !body.has("maxTimeMS")) body.set("maxTimeMS", settings.timeoutMS);
    const request: Request = { db, body, documents };
    if (kind === "retryable" && (session || this.isReplicated) && isRetryable(settings, session)) {
      return this.retrying(request, session);
    }
    session?.apply(body, kind);
    return this.send(request, session);
  }

  /** For a call with no options of its own, unless it needs a concern or would overtake a command that waits. */
  express({ readConcern, writeConcern, readPreference }: Settings): RouterExpress | undefined {
    if (this.isClosed || this.waiting || readConcern || writeConcern || readPreference) return undefined;
    return this.connection.express;
  }

  send(request: Request, session?: SessionState): MaybePromise<Reply> {
    return this.waiting || mustYield() ? this.sendAfterTurn(request, session) : this.sendNow(request, session);
  }

  private async sendAfterTurn(request: Request, session?: SessionState): Promise<Reply> {
    this.waiting ??= nextTurn().then(() => {
      this.waiting = undefined;
    });
    await this.waiting;
    return this.sendNow(request, session);
  }

  private sendNow(request: Request, session?: SessionState): MaybePromise<Reply> {
    if (this.isClosed) throw new MongoNotConnectedError("The client is closed. Call open() for a new one");
    let reply: MaybePromise<Reply>;
    try {
      reply = this.connection.run(request);
    } catch (error) {
      return rethrow(error);
    }
    if (!(reply instanceof Promise)) return session ? session.observe(reply) : reply;
    return reply.then(session && ((settled) => session.observe(settled)), rethrow);
  }

  /** Resolves once every command that has been called for has reached the connection. */
  async drain(): Promise<void> {
    while (this.waiting) await this.waiting;
  }

  private applyOptions(
    body: Doc,
    kind: CommandKind,
    settings: Settings,
    { session, signal, maxTimeMS, comment }: OperationOptions,
  ): SessionState | undefined {
    signal?.throwIfAborted();
    if (maxTimeMS != null && kind !== "cursor") body.set("maxTimeMS", maxTimeMS);
    if (comment !== undefined) body.set("comment", toValue(comment, settings.bson) ?? null);
    if (!session) return undefined;
    if (session.state?.executor !== this) invalidArgument("ClientSession must be from the same client");
    return session.state;
  }

  private async retrying(request: Request, given: SessionState | undefined): Promise<Reply> {
    const session = given ?? this.idleSessions.pop() ?? new SessionState(this, { causalConsistency: false });
    session.apply(request.body, "retryable");
    request.body.set("txnNumber", ++session.txnNumber);
    try {
      try {
        const reply = await this.send(request, session);
        const concernError = reply.body.get("writeConcernError") as Doc | undefined;
        if (!FAILOVER_CODES.includes(concernError?.get("code") as number)) return reply;
      } catch (error) {
        if (!hasErrorCode(error, ...FAILOVER_CODES)) throw error;
      }
      return await this.send(request, session);
    } finally {
      if (!given) this.idleSessions.push(session);
    }
  }
}

export function isAcknowledged(settings: Settings): boolean {
  return settings.writeConcern?.get("w") !== 0;
}

function isRetryable(settings: Settings, session: SessionState | undefined): boolean {
  return settings.retryWrites && isAcknowledged(settings) && !session?.inTransaction;
}

function applySettings(body: Doc, kind: CommandKind, settings: Settings, options?: OperationOptions): void {
  const { readConcern, writeConcern, readPreference } = settings;
  const writes = kind === "write" || kind === "retryable" || kind === "pipelineWrite";
  if (writeConcern && writes) body.set("writeConcern", writeConcern);
  if (readConcern && (kind === "read" || kind === "pipelineWrite")) body.set("readConcern", readConcern);
  if (readPreference && (kind === "read" || kind === "metadata" || (kind === "raw" && options?.readPreference))) {
    body.set("$readPreference", readPreference);
  }
}

export function rethrow(thrown: unknown): never {
  const { message, code, codeName, info, labels, cause } = toDatabaseError(thrown);
  const response = doc({ ok: 0, errmsg: message, code, codeName, errorLabels: labels.length ? labels : undefined });
  throw new MongoServerError(docToObject(new Map([...response, ...(info ?? [])])), cause ? { cause } : undefined);
}
