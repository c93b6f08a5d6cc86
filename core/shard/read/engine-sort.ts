// Lowers a query's sort to the operands of which the engine makes its keys.
import type { SortOperand } from "../../../bindings/engine/programs.ts";
import type { Collator } from "../../base/compare.ts";
import type { SortOrder } from "../../query/sort.ts";

/** Returns undefined if only the host can make the order's keys. */
export function engineSortOf(order: SortOrder, collator: Collator | undefined): SortOperand[] | undefined {
  if (collator || order.some(({ meta }) => meta)) return undefined;
  return order.map(({ path, descending }) => ({ operand: { operator: "path", path }, descending }));
}
