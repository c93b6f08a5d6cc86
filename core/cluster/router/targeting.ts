// Which shards can hold a document that a filter matches.
import { encodeKey, hashValue, type Key, type KeyRange } from "../../base/keys.ts";
import { DateTime, type Doc, doc, isDoc, isNumeric, MIN_KEY, ObjectId, type Value } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileFilter, type Filter } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { shardKeyRanges } from "../../query/plan/shard-key.ts";
import { equalityFields } from "../../query/update/equality.ts";
import type { Shard } from "../../replication/shard.ts";
import type { Selection } from "../../shard/messages.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import type { Route } from "./route.ts";

/** Never empty: when nothing can match, one shard is still asked, so that it checks the request. */
export function targetShards<Target extends Pick<Shard, "name">>(
  { table, shards }: Pick<Route, "table"> & { readonly shards: readonly Target[] },
  selection: Selection,
): readonly Target[] {
  if (!table || shards.length === 1 || selection.filter.size === 0) return shards;
  const key = pinnedKey(table, selection);
  if (key !== undefined) return [shards[table.shards.indexOf(table.chunkAt(key).shard)]];
  const context = contextOf(table, selection);
  const condition = conditionOf(table, selection.filter, context);
  const ranges = shardKeyRanges(condition, table.key.pattern, context.collator);
  const names = table.shardsIn(table.key.fields.length > 1 ? ranges.map((range) => tighten(table, range)) : ranges);
  return names.length === 0 ? [shards[0]] : shards.filter((shard) => names.includes(shard.name));
}

/**
 * A range that starts with some first fields sorts below a chunk that starts with those and then MinKey, as a zone's
 * does. No key lies between the two, so the chunk before is not one to ask.
 */
function tighten(table: RoutingTable, range: KeyRange): KeyRange {
  const next = table.chunks[table.indexAt(range.low) + 1];
  if (!next?.low.startsWith(range.low)) return range;
  const lowest = encodeKey(MIN_KEY);
  const rest = next.low.slice(range.low.length);
  return rest === lowest.repeat(rest.length / lowest.length) ? { low: next.low, high: range.high } : range;
}

/** Adds the equalities on the key's dotted fields that follow from one on a whole subdocument. */
function conditionOf({ key }: RoutingTable, filter: Doc, context: QueryContext): Filter["condition"] {
  const { condition } = compileFilter(parseFilter(filter), context);
  const dotted = key.fields.filter(({ path }) => path.includes("."));
  if (dotted.length === 0) return condition;
  const equalities = equalityFields(condition);
  const implied = dotted.flatMap(({ path }) => {
    const value = equalities.has(path) ? undefined : pinnedValue(equalities, path);
    return value === undefined ? [] : [new Map([[path, doc({ $eq: value })]])];
  });
  return implied.length === 0
    ? condition
    : compileFilter(parseFilter(doc({ $and: [filter, ...implied] })), context).condition;
}

/** The value that the equalities give the path, by itself or inside a document. */
export function pinnedValue(equalities: ReadonlyMap<string, Value>, path: string): Value | undefined {
  const dot = path.lastIndexOf(".");
  if (equalities.has(path) || dot < 0) return equalities.get(path);
  const parent = pinnedValue(equalities, path.slice(0, dot));
  return isDoc(parent) ? parent.get(path.slice(dot + 1)) : undefined;
}

export function contextOf(
  table: RoutingTable | undefined,
  selection: Pick<Selection, "collation" | "variables">,
): QueryContext {
  return { collator: makeCollator(selection.collation ?? table?.defaultCollation), variables: selection.variables };
}

/** The shard that owns a whole document. It throws if the key holds an array. */
export function ownerOf({ table, shards }: Route, document: Doc): Shard {
  return table ? shards[table.shards.indexOf(table.chunkAt(table.key.keyOf(document)).shard)] : shards[0];
}

/** The one key that the filter allows, if it gives each field as a plain value. That needs no compiling. */
function pinnedKey(table: RoutingTable, { filter, collation }: Selection): Key | undefined {
  let key = "";
  for (const { path, hashed } of table.key.fields) {
    const value = filter.get(path);
    const isPlain =
      typeof value === "string"
        ? (collation ?? table.defaultCollation) === undefined
        : isNumeric(value) || value instanceof ObjectId || value instanceof DateTime;
    if (value === undefined || !isPlain) return undefined;
    key += encodeKey(hashed ? hashValue(value) : value);
  }
  return key;
}
