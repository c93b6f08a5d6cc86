// Lowers a query's sort to the operands of which the engine makes its keys.
import type { SortOperand } from "../../../bindings/engine/programs.ts";
import { encodeName, findField } from "../../base/raw.ts";
import { BsonType } from "../../base/values.ts";
import { splitPath } from "../../query/paths.ts";
import type { SortOrder } from "../../query/sort.ts";
import type { Query } from "./query.ts";

const TEXT_TYPES: readonly number[] = [BsonType.string, BsonType.symbol, BsonType.object, BsonType.array];

/** Returns undefined if the host is to make the order's keys. */
export function engineSortOf(order: SortOrder, query: Query): SortOperand[] | undefined {
  const isCollated = query.prepared.collator !== undefined;
  if (order.some(({ meta }) => meta) || (isCollated && seemsToSortText(order, query))) return undefined;
  return order.map(({ path, descending }) => ({ operand: { operator: "path", path }, descending, isCollated }));
}

/** The engine hands over each document whose key needs a collation, which is slower than if the host takes them all. */
function seemsToSortText(order: SortOrder, { collection, context }: Query): boolean {
  const [first] = collection ? context.dataset.view.readEntries(collection.records, "", false, 1) : [];
  return first !== undefined && order.some(({ path }) => TEXT_TYPES.includes(typeAt(first.value, splitPath(path))));
}

/** Returns the type of the value at the path, or of the first on its way that is no object. A missing one counts as text. */
function typeAt(document: Buffer, parts: readonly string[]): number {
  let type: number = BsonType.object;
  for (let depth = 0, at = 0; depth < parts.length && type === BsonType.object; depth++) {
    const name = encodeName(parts[depth]);
    const start = findField(document, at, name);
    type = start < 0 ? BsonType.string : document[start];
    at = start + 1 + name.length;
  }
  return type;
}
