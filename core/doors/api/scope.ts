// The database, settings and limits that a call of the embedded API runs with.
import type { Document } from "bson";
import { type Batch, cutBatch, encodeBatch } from "../../base/batch.ts";
import { type MaybePromise, repeat } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc, double } from "../../base/values.ts";
import type { ExplainLike, OperationOptions } from "./call-options.ts";
import type { BSONSerializeOptions } from "./codec/bson-options.ts";
import type { CallContext, Executor } from "./executor.ts";
import { Deadline } from "./limits.ts";
import type { Method, MethodCall } from "./prepared-calls.ts";
import { checkWriteConcern, replyToObject } from "./replies.ts";
import type { CommandKind } from "./session-state.ts";
import { inherit, type Settings } from "./settings.ts";

/** So much of a result is decoded between two looks at the time. */
export const DECODE_SLICE_BYTES = 128 * 1024;

/** Where an operation runs, and with which options. A call without options uses its collection's own scope. */
export class Scope implements CallContext {
  constructor(
    readonly executor: Executor,
    readonly db: string,
    readonly settings: Settings,
    readonly options?: OperationOptions,
    readonly deadline?: Deadline,
    readonly isIteration?: boolean,
  ) {}

  get signal(): AbortSignal | undefined {
    return this.options?.signal;
  }

  get bson(): BSONSerializeOptions {
    return this.settings.bson;
  }

  /** The scope of one call, whose `timeoutMS` begins now. */
  with(options: OperationOptions | undefined, isIteration?: boolean): Scope {
    if (!options && !this.settings.timeoutMS) return this;
    const { executor } = this;
    const settings = inherit(this.settings, options);
    const session = options?.session?.state;
    const timeoutMs = options?.timeoutMS ?? session?.defaultTimeoutMs ?? settings.timeoutMS;
    const deadline = session?.deadline ?? options?.deadline ?? Deadline.after(executor.clock, timeoutMs);
    return new Scope(executor, this.db, settings, options, deadline, isIteration);
  }

  /** The scope of a database or a collection, which keeps no session. */
  child(db: string, options?: OperationOptions): Scope {
    return new Scope(this.executor, db, inherit(this.settings, options));
  }

  run(body: Doc, kind: CommandKind, documents?: Batch): MaybePromise<Reply> {
    return this.executor.run(this.db, body, kind, this, documents);
  }

  /** Runs a call of one of a collection's methods, with this scope's options. */
  call<Options extends object>(
    method: Method<Options>,
    target: string | 1,
    selection: Document,
    update?: Document,
    documents?: Batch,
  ): MaybePromise<Reply> {
    return this.executor.call(method, this.argumentsOf<Options>(target, selection, update), this, documents);
  }

  /** Returns the command that `call` would run. */
  commandOf<Options>(method: Method<Options>, target: string | 1, selection: Document, update?: Document): Doc {
    return method.command(this.argumentsOf(target, selection, update));
  }

  private argumentsOf<Options>(target: string | 1, selection: Document, update?: Document): MethodCall<Options> {
    const { db, settings, options } = this;
    return { db, target, selection, update, options: options as Options | undefined, bson: settings.bson };
  }

  /** Runs a command, and gives its whole reply as an object. */
  async command(body: Doc, kind: CommandKind): Promise<Document> {
    const reply = checkWriteConcern(await this.run(body, kind));
    const { cursor } = reply;
    if (!cursor) return replyToObject(reply, this.bson);
    // A batch may have 16 MB, so it is decoded a slice at a time.
    let rest = cursor.batch;
    const decodeSlice = (): Document => {
      const [batch, tail] = cutBatch(rest, rest.count, DECODE_SLICE_BYTES);
      rest = tail;
      return replyToObject({ body: reply.body, cursor: { ...cursor, batch } }, this.bson);
    };
    const whole = decodeSlice();
    const name = cursor.first ? "firstBatch" : "nextBatch";
    await repeat(() => rest.count > 0 && whole.cursor[name].push(...decodeSlice().cursor[name]) > 0);
    return whole;
  }

  async explain(body: Doc, explain: ExplainLike = true): Promise<Document> {
    return replyToObject(await this.runExplain(body, explain), this.bson);
  }

  /** Runs the command for a cursor with the `explain` option, whose one document is the plan. */
  async explainAsCursor(body: Doc, explain: ExplainLike): Promise<Reply> {
    const plan = new Map((await this.runExplain(body, explain)).body).set("ok", double(1));
    return { body: new Map(), cursor: { id: 0n, ns: this.db, batch: encodeBatch([plan]), first: true } };
  }

  private runExplain(body: Doc, explain: ExplainLike): MaybePromise<Reply> {
    const { verbosity, maxTimeMS } =
      typeof explain === "object" ? explain : { verbosity: explain, maxTimeMS: undefined };
    const level = typeof verbosity === "string" ? verbosity : verbosity ? "allPlansExecution" : "queryPlanner";
    return this.run(doc({ explain: body, verbosity: level, maxTimeMS }), "metadata");
  }
}
