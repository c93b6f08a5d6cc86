// The error that reaches users, and the ways to throw and to recognize one.
import { type CodeName, ErrorCategory, ErrorCode } from "./error-codes.ts";
import type { Doc } from "./values.ts";

export interface ErrorDetails {
  /** Fields that the reply carries beside the code, such as `keyPattern` and `keyValue`. */
  info?: Doc;
  labels?: string[];
  cause?: unknown;
}

const CODE_NAMES = new Map<number, string>(Object.entries(ErrorCode).map(([name, code]) => [code, name]));

/** A refusal that reaches the user with MongoDB's code. A bare number is one of its unnamed "Location" codes. */
export class DatabaseError extends Error {
  override readonly name = "DatabaseError";
  readonly code: number;
  readonly codeName: string;
  readonly info: Doc | undefined;
  readonly labels: string[];

  constructor(code: CodeName | number, message: string, { info, labels = [], cause }: ErrorDetails = {}) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = typeof code === "number" ? code : ErrorCode[code];
    this.codeName = CODE_NAMES.get(this.code) ?? `Location${this.code}`;
    this.info = info;
    this.labels = labels;
  }

  withLabel(label: string): DatabaseError {
    return new DatabaseError(this.code, this.message, { info: this.info, labels: [label], cause: this });
  }
}

/** Throws a DatabaseError. It can stand where an expression is needed: `spec.get("as") ?? fail(9, "…")`. */
export function fail(code: CodeName | number, message: string, details?: ErrorDetails): never {
  throw new DatabaseError(code, message, details);
}

/** Refuses, by name, something that MongoDB has and Shardlite does not. */
export function unsupported(feature: string): never {
  throw new DatabaseError("NotImplemented", `Shardlite does not support ${feature}`);
}

export function interruptedError(): DatabaseError {
  return new DatabaseError("Interrupted", "operation was interrupted");
}

export function shutdownError(): DatabaseError {
  return new DatabaseError("InterruptedAtShutdown", "interrupted at shutdown");
}

/** States a fact that the code relies on. If it is false the bug is ours, and the request fails before doing harm. */
export function assert(condition: unknown, fact: string): asserts condition {
  if (!condition) throw new DatabaseError("InternalError", `Shardlite has a bug. It expected that ${fact}.`);
}

export function hasCode(error: unknown, ...names: CodeName[]): error is DatabaseError {
  return error instanceof DatabaseError && names.some((name) => ErrorCode[name] === error.code);
}

export function hasCategory(error: unknown, category: keyof typeof ErrorCategory): error is DatabaseError {
  return error instanceof DatabaseError && ErrorCategory[category].includes(error.code);
}

/** Converts any thrown value to an error with a code. Storage errors carry a code name; the rest are our own faults. */
export function toDatabaseError(error: unknown): DatabaseError {
  if (error instanceof DatabaseError) return error;
  if (!(error instanceof Error)) return new DatabaseError("InternalError", String(error));
  const { codeName } = error as { codeName?: string };
  const known = codeName !== undefined && Object.hasOwn(ErrorCode, codeName);
  return new DatabaseError(known ? (codeName as CodeName) : "InternalError", error.message, { cause: error });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
