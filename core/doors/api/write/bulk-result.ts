// The result and the errors of a bulk write, in the driver's shapes.
import { type Document, EJSON } from "bson";
import { MongoServerError } from "../errors.ts";

type Id = Document[string];

export class WriteConcernError {
  readonly code: number;
  readonly errmsg: string;
  readonly errInfo: Document | undefined;

  /** @internal */
  constructor({ code, errmsg, errInfo }: Document) {
    this.code = code;
    this.errmsg = errmsg;
    this.errInfo = errInfo;
  }
}

/** One operation of a bulk write that failed. */
export class WriteError {
  /** @internal */
  constructor(readonly err: { index: number; code: number; errmsg: string; errInfo?: Document; op: Document }) {}

  get index(): number {
    return this.err.index;
  }

  get code(): number {
    return this.err.code;
  }

  get errmsg(): string {
    return this.err.errmsg;
  }

  get errInfo(): Document | undefined {
    return this.err.errInfo;
  }

  getOperation(): Document {
    return this.err.op;
  }

  toJSON(): Document {
    const { code, index, errmsg, op } = this.err;
    return { code, index, errmsg, op };
  }

  toString(): string {
    return `WriteError(${JSON.stringify(this)})`;
  }
}

export class BulkWriteResult {
  insertedCount = 0;
  matchedCount = 0;
  modifiedCount = 0;
  deletedCount = 0;
  upsertedCount = 0;
  /** The keys are the indexes of the operations. */
  readonly upsertedIds: { [index: number]: Id } = {};
  readonly insertedIds: { [index: number]: Id } = {};
  readonly #writeErrors: WriteError[] = [];
  readonly #concernErrors: WriteConcernError[] = [];

  get ok(): number {
    return 1;
  }

  isOk(): boolean {
    return true;
  }

  /** @internal */
  addError(error: WriteError | WriteConcernError): void {
    if (error instanceof WriteError) this.#writeErrors.push(error);
    else this.#concernErrors.push(error);
  }

  hasWriteErrors(): boolean {
    return this.#writeErrors.length > 0;
  }

  getWriteErrorCount(): number {
    return this.#writeErrors.length;
  }

  getWriteErrorAt(index: number): WriteError | undefined {
    return this.#writeErrors[index];
  }

  getWriteErrors(): WriteError[] {
    return this.#writeErrors;
  }

  getWriteConcernError(): WriteConcernError | undefined {
    return this.#concernErrors[0];
  }

  getUpsertedIdAt(index: number): Document | undefined {
    return listIds(this.upsertedIds)[index];
  }

  getRawResponse(): Document {
    return {
      ok: 1,
      writeErrors: this.#writeErrors,
      writeConcernErrors: this.#concernErrors,
      insertedIds: listIds(this.insertedIds),
      nInserted: this.insertedCount,
      nUpserted: this.upsertedCount,
      nMatched: this.matchedCount,
      nModified: this.modifiedCount,
      nRemoved: this.deletedCount,
      upserted: listIds(this.upsertedIds),
    };
  }

  toString(): string {
    return `BulkWriteResult(${EJSON.stringify(this.getRawResponse())})`;
  }
}

function listIds(ids: { [index: number]: Id }): Document[] {
  return Object.entries(ids).map(([index, _id]) => ({ index: Number(index), _id }));
}

/** A bulk write failed, at least in part. `result` says what it did. */
export class MongoBulkWriteError extends MongoServerError {
  readonly writeErrors: WriteError[];
  readonly err: WriteConcernError | undefined;

  /** @internal */
  constructor(
    response: Document,
    readonly result: BulkWriteResult,
  ) {
    super(response);
    this.writeErrors = result.getWriteErrors();
    this.err = result.getWriteConcernError();
  }

  override get name(): string {
    return "MongoBulkWriteError";
  }

  get insertedCount(): number {
    return this.result.insertedCount;
  }

  get matchedCount(): number {
    return this.result.matchedCount;
  }

  get modifiedCount(): number {
    return this.result.modifiedCount;
  }

  get deletedCount(): number {
    return this.result.deletedCount;
  }

  get upsertedCount(): number {
    return this.result.upsertedCount;
  }

  get insertedIds(): { [index: number]: Id } {
    return this.result.insertedIds;
  }

  get upsertedIds(): { [index: number]: Id } {
    return this.result.upsertedIds;
  }
}
