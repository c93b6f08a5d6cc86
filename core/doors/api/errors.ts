// The official driver's error classes, by name and shape.
import type { Document } from "bson";
import type { CodeName } from "../../base/error-codes.ts";
import { DatabaseError } from "../../base/errors.ts";

export class MongoError extends Error {
  declare code?: number | string;
  private readonly labels = new Set<string>();

  /** `instanceof` also accepts the official driver's class of the same name, which `open("mongodb://…")` throws. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: `this` is the subclass being asked about.
    const { prototype } = this;
    if (typeof value !== "object" || value === null) return false;
    for (let level = Object.getPrototypeOf(value); level; level = Object.getPrototypeOf(level)) {
      if (level === prototype) return true;
      // The getter of a DOMException, which is an abort's usual reason, throws unless it is given an instance.
      const name = Object.hasOwn(level, "name") && Reflect.get(level, "name", value);
      if (Object.hasOwn(prototype, "name") && name === prototype.name) return true;
    }
    return false;
  }

  override get name(): string {
    return "MongoError";
  }

  get errmsg(): string {
    return this.message;
  }

  get errorLabels(): string[] {
    return [...this.labels];
  }

  hasErrorLabel(label: string): boolean {
    return this.labels.has(label);
  }

  addErrorLabel(label: string): void {
    this.labels.add(label);
  }
}

/** The database refused something. The fields of its answer, such as `keyValue`, are fields of the error. */
export class MongoServerError extends MongoError {
  readonly errorResponse: Document;
  declare codeName?: string;
  declare errInfo?: Document;
  declare writeConcernError?: Document;
  [field: string]: Document[string];

  constructor(response: Document, options?: ErrorOptions) {
    super(response.errmsg ?? response.message ?? "n/a", options);
    this.errorResponse = response;
    for (const label of response.errorLabels ?? []) this.addErrorLabel(label);
    for (const [name, value] of Object.entries(response)) if (!(name in this)) this[name] = value;
  }
}

/** The write was made, but its write concern was not met. */
export class MongoWriteConcernError extends MongoServerError {
  readonly result: Document;

  constructor(result: Document) {
    super({ ...result.writeConcernError, ...result });
    this.result = result;
  }
}

export class MongoDriverError extends MongoError {}

export class MongoAPIError extends MongoDriverError {}

export class MongoRuntimeError extends MongoDriverError {}

export class MongoInvalidArgumentError extends MongoAPIError {}

export class MongoNotConnectedError extends MongoAPIError {}

export class MongoTransactionError extends MongoAPIError {}

export class MongoExpiredSessionError extends MongoAPIError {}

export class MongoCursorInUseError extends MongoAPIError {}

export class MongoCursorExhaustedError extends MongoAPIError {}

export class MongoTailableCursorError extends MongoAPIError {}

export class MongoBatchReExecutionError extends MongoAPIError {}

export class MongoMissingDependencyError extends MongoAPIError {}

export class MongoChangeStreamError extends MongoRuntimeError {}

export class MongoGridFSStreamError extends MongoRuntimeError {}

export class MongoGridFSChunkError extends MongoRuntimeError {}

/** A call's `timeoutMS` has run out. */
export class MongoOperationTimeoutError extends MongoDriverError {}

// Only the driver of a mongodb:// address throws these. They are here for `instanceof`.

export class MongoNetworkError extends MongoError {}

export class MongoNetworkTimeoutError extends MongoNetworkError {}

export class MongoServerSelectionError extends MongoError {}

// A bundler may rename a class, so each gets its `name` from its key here. As in the driver, that is a getter.
const SUBCLASSES = {
  MongoServerError,
  MongoWriteConcernError,
  MongoDriverError,
  MongoAPIError,
  MongoRuntimeError,
  MongoInvalidArgumentError,
  MongoNotConnectedError,
  MongoTransactionError,
  MongoExpiredSessionError,
  MongoCursorInUseError,
  MongoCursorExhaustedError,
  MongoTailableCursorError,
  MongoBatchReExecutionError,
  MongoMissingDependencyError,
  MongoChangeStreamError,
  MongoGridFSStreamError,
  MongoGridFSChunkError,
  MongoOperationTimeoutError,
  MongoNetworkError,
  MongoNetworkTimeoutError,
  MongoServerSelectionError,
};
for (const [name, { prototype }] of Object.entries(SUBCLASSES)) {
  Object.defineProperty(prototype, "name", { get: () => name, configurable: true });
}

/** Returns a refusal that the database would make, found before the command is sent. */
export function serverError(name: CodeName, errmsg: string): MongoServerError {
  const { code, codeName } = new DatabaseError(name, errmsg);
  return new MongoServerError({ ok: 0, errmsg, code, codeName });
}

export function invalidArgument(message: string): never {
  throw new MongoInvalidArgumentError(message);
}

export function hasErrorCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof MongoError && codes.includes(error.code as number);
}

export function hasErrorLabel(error: unknown, label: string): boolean {
  return error instanceof MongoError && error.hasErrorLabel(label);
}
