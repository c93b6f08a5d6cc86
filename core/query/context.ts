// The surroundings in which a tree is compiled.
import type { Clock } from "../base/clock.ts";
import type { Collator } from "../base/compare.ts";
import type { Value } from "../base/values.ts";

/** Holds a local variable's value. Evaluation is synchronous and never re-enters itself, so one cell is enough. */
export interface VariableCell {
  value: Value | undefined;
}

/** What a filter, update, projection, expression or stage may depend on, besides its own text and its input. */
export interface QueryContext {
  readonly collator?: Collator;
  /** The command's `let` variables, evaluated, and the system's: `NOW` and `CLUSTER_TIME`. */
  readonly variables?: ReadonlyMap<string, Value>;
  /** Variables that are set after compiling, between evaluations. They hide those in `variables`. */
  readonly cells?: ReadonlyMap<string, VariableCell>;
  /** `$currentDate` reads this clock. Without one, it returns `$$NOW`. */
  readonly clock?: Clock;
  /** True if a constant expression that fails does so only when it is evaluated, as in a pipeline update. */
  readonly defersErrors?: boolean;
  /** Which absent fields keep their places for a later stage: those computed as missing, or those dropped too. */
  readonly placeholders?: "computed" | "all";
  /** Returns false if no later stage can set a field of this name, at any depth. */
  readonly isFilledLater?: (name: string) => boolean;
}

/** Returns true if a placeholder for a field of this name may change the order of fields in a later stage. */
export function keepsPlace({ placeholders, isFilledLater }: QueryContext, name: string): boolean {
  return placeholders !== undefined && (isFilledLater?.(name) ?? true);
}
