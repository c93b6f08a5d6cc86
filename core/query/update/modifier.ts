// What an update operator is to the tree of paths that holds it.
import type { DateTime, Doc, Timestamp, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";

/** The time of a write. It is asked for only by the updates that store it. */
export interface UpdateTime {
  date(): DateTime;
  timestamp(): Timestamp;
  /** True if a replacement's empty timestamps stay empty. */
  readonly keepEmptyTimestamps?: boolean;
}

export const UNCHANGED = Symbol("unchanged");
export const REMOVED = Symbol("removed");
export type ModifierResult = Value | typeof UNCHANGED | typeof REMOVED;

/** Where a modifier is being applied. */
export interface ModifierContext {
  /** The document before the update. */
  readonly original: Doc;
  /** The path with its positional parts resolved. */
  readonly path: readonly string[];
  readonly isInsert: boolean;
  readonly now: UpdateTime;
}

/** One operator on one path. */
export interface Modifier {
  /** True if a path that runs into a scalar is an error, although the modifier creates nothing. */
  readonly needsViablePath?: boolean;
  /** When the modifier appends to an array at least this long, the oplog names only the new elements. */
  readonly logsAppendsFrom?: number;
  apply(current: Value | undefined, context: ModifierContext): ModifierResult;
}

export type ModifierCompiler = (operand: Value, path: string, context: QueryContext) => Modifier;
