import type { Document } from "bson";
import { type Batch, decodeBatch, encodeBatch } from "../base/batch.ts";
import type { MaybePromise } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, doc, double, type Numeric, toNumber } from "../base/values.ts";
import { docToObject } from "./codec/decoder.ts";
import type { BSONSerializeOptions } from "./codec/options.ts";
import { MongoServerError, MongoWriteConcernError } from "./errors.ts";
import type { CommandKind, Executor } from "./executor.ts";
import { type ExplainLike, inherit, type OperationOptions, type Settings } from "./options.ts";

/** Where an operation runs, and with which options. A call without options uses its collection's own scope. */
export class Scope {
  constructor(
    readonly executor: Executor,
    readonly db: string,
    readonly settings: Settings,
    readonly options?: OperationOptions,
  ) {}

  get bson(): BSONSerializeOptions {
    return this.settings.bson;
  }

  /** The scope of one call. */
  with(options: OperationOptions | undefined): Scope {
    return options ? new Scope(this.executor, this.db, inherit(this.settings, options), options) : this;
  }

  /** The scope of a database or a collection, which keeps no session. */
  child(db: string, options?: OperationOptions): Scope {
    return new Scope(this.executor, db, inherit(this.settings, options));
  }

  run(body: Doc, kind: CommandKind, documents?: Batch): MaybePromise<Reply> {
    return this.executor.run(this.db, body, kind, this.settings, this.options, documents);
  }

  /** Runs a command, and gives its whole reply as an object. */
  async command(body: Doc, kind: CommandKind): Promise<Document> {
    return replyToObject(checkWriteConcern(await this.run(body, kind)), this.bson);
  }

  async explain(body: Doc, explain: ExplainLike = true): Promise<Document> {
    return replyToObject(await this.runExplain(body, explain), this.bson);
  }

  /** For a cursor with the `explain` option, whose one document is the plan. */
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

/** A reply as it would come over the wire. */
export function replyToObject({ body, cursor }: Reply, bson?: BSONSerializeOptions): Document {
  const whole: Doc = new Map();
  if (cursor) {
    const { first, batch, extra = [], id, ns } = cursor;
    const documents = doc({ [first ? "firstBatch" : "nextBatch"]: decodeBatch(batch) });
    whole.set("cursor", new Map([...documents, ...extra, ...doc({ id, ns })]));
  }
  for (const [name, value] of body) whole.set(name, value);
  return docToObject(whole.set("ok", double(1)), bson?.raw ? { ...bson, raw: false } : bson);
}

export function checkWriteConcern(reply: Reply): Reply {
  if (reply.body.has("writeConcernError")) throw new MongoWriteConcernError(replyToObject(reply));
  return reply;
}

/** The reply to a write of one statement, or that statement's error. */
export function checkWrite(reply: Reply): Doc {
  const errors = checkWriteConcern(reply).body.get("writeErrors") as Doc[] | undefined;
  if (errors?.length) throw new MongoServerError(docToObject(errors[0]));
  return reply.body;
}

export function countIn(body: Doc, name: string): number {
  return toNumber((body.get(name) ?? 0) as Numeric);
}
