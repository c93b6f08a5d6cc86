// The surroundings in which a tree is compiled.
import type { Clock } from "../base/clock.ts";
import type { Collator } from "../base/compare.ts";
import type { Value } from "../base/values.ts";

/** What a filter, update, projection, expression or stage may depend on, besides its own text and its input. */
export interface QueryContext {
  readonly collator?: Collator;
  /** The command's `let` variables, evaluated, and the system's: `NOW` and `CLUSTER_TIME`. */
  readonly variables?: ReadonlyMap<string, Value>;
  /** `$currentDate` reads this clock. Without one, it returns `$$NOW`. */
  readonly clock?: Clock;
  /** True if a constant expression that fails does so only when it is evaluated, as in a pipeline update. */
  readonly defersErrors?: boolean;
  /** Which absent fields keep their places for a later stage: those computed as missing, or those dropped too. */
  readonly placeholders?: "computed" | "all";
}
