// Which shards can hold a document that a filter matches.
import { encodeKey, hashValue, type Key } from "../base/keys.ts";
import { DateTime, type Doc, isNumeric, ObjectId } from "../base/values.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { makeCollator } from "../query/collation/collator.ts";
import type { QueryContext } from "../query/context.ts";
import { compileFilter } from "../query/filter/filter.ts";
import { shardKeyRanges } from "../query/plan/shard-key.ts";
import type { Shard } from "../replication/shard.ts";
import type { Selection } from "../shard/messages.ts";
import type { Route } from "./router.ts";

/** Never empty: when nothing can match, one shard is still asked, so that it checks the request. */
export function targetShards<Target extends Pick<Shard, "name">>(
  { table, shards }: Pick<Route, "table"> & { readonly shards: readonly Target[] },
  selection: Selection,
): readonly Target[] {
  if (!table || shards.length === 1 || selection.filter.size === 0) return shards;
  const key = pinnedKey(table, selection);
  if (key !== undefined) return [shards[table.shards.indexOf(table.chunkAt(key).shard)]];
  const context = contextOf(table, selection);
  const { condition } = compileFilter(selection.filter, context);
  const names = table.shardsIn(shardKeyRanges(condition, table.key.pattern, context.collator));
  return names.length === 0 ? [shards[0]] : shards.filter((shard) => names.includes(shard.name));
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
