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

  override get name(): string {
    return "MongoServerError";
  }
}

/** The write was made, but its write concern was not met. */
export class MongoWriteConcernError extends MongoServerError {
  readonly result: Document;

  constructor(result: Document) {
    super({ ...result.writeConcernError, ...result });
    this.result = result;
  }

  override get name(): string {
    return "MongoWriteConcernError";
  }
}

export class MongoDriverError extends MongoError {
  override get name(): string {
    return "MongoDriverError";
  }
}

export class MongoAPIError extends MongoDriverError {
  override get name(): string {
    return "MongoAPIError";
  }
}

export class MongoRuntimeError extends MongoDriverError {
  override get name(): string {
    return "MongoRuntimeError";
  }
}

export class MongoInvalidArgumentError extends MongoAPIError {
  override get name(): string {
    return "MongoInvalidArgumentError";
  }
}

export class MongoNotConnectedError extends MongoAPIError {
  override get name(): string {
    return "MongoNotConnectedError";
  }
}

export class MongoTransactionError extends MongoAPIError {
  override get name(): string {
    return "MongoTransactionError";
  }
}

export class MongoExpiredSessionError extends MongoAPIError {
  override get name(): string {
    return "MongoExpiredSessionError";
  }
}

export class MongoCursorInUseError extends MongoAPIError {
  override get name(): string {
    return "MongoCursorInUseError";
  }
}

export class MongoCursorExhaustedError extends MongoAPIError {
  override get name(): string {
    return "MongoCursorExhaustedError";
  }
}

export class MongoTailableCursorError extends MongoAPIError {
  override get name(): string {
    return "MongoTailableCursorError";
  }
}

export class MongoBatchReExecutionError extends MongoAPIError {
  override get name(): string {
    return "MongoBatchReExecutionError";
  }
}

export class MongoMissingDependencyError extends MongoAPIError {
  override get name(): string {
    return "MongoMissingDependencyError";
  }
}

export class MongoChangeStreamError extends MongoRuntimeError {
  override get name(): string {
    return "MongoChangeStreamError";
  }
}

export class MongoGridFSStreamError extends MongoRuntimeError {
  override get name(): string {
    return "MongoGridFSStreamError";
  }
}

export class MongoGridFSChunkError extends MongoRuntimeError {
  override get name(): string {
    return "MongoGridFSChunkError";
  }
}

/** A call's `timeoutMS` has run out. */
export class MongoOperationTimeoutError extends MongoDriverError {
  override get name(): string {
    return "MongoOperationTimeoutError";
  }
}

// Only the driver of a mongodb:// address throws these. They are here for `instanceof`.

export class MongoNetworkError extends MongoError {
  override get name(): string {
    return "MongoNetworkError";
  }
}

export class MongoNetworkTimeoutError extends MongoNetworkError {
  override get name(): string {
    return "MongoNetworkTimeoutError";
  }
}

export class MongoServerSelectionError extends MongoError {
  override get name(): string {
    return "MongoServerSelectionError";
  }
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
