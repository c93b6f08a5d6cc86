// Which shards can hold a document that a filter matches.

import { encodeKey, hashValue, type KeyRange } from "../../base/keys.ts";
import { DateTime, type Doc, isDoc, isNumeric, MIN_KEY, ObjectId, type Value } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { matchesAll } from "../../query/filter/analysis.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { compileFilter, type Filter } from "../../query/filter/filter.ts";
import { allOf } from "../../query/filter/logic.ts";
import { firstPart } from "../../query/paths.ts";
import { shardKeyRanges } from "../../query/plan/shard-key.ts";
import { bind, NO_PARAMETERS, resolve } from "../../query/prepared/parameters.ts";
import type { LogicalQuery, Selection } from "../../query/query.ts";
import { equalityFields } from "../../query/update/equality.ts";
import type { Shard } from "../../replication/shard.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import type { Route } from "./route.ts";

/** As much of a selection as says where its documents are. */
export type Targeted = Omit<Selection, "query"> & { readonly query: Pick<LogicalQuery, "filter" | "collation"> };

/** Never empty: when nothing can match, one shard is still asked, so that it checks the request. */
export function targetShards<Target extends Pick<Shard, "name">>(
  { table, shards }: Pick<Route, "table"> & { readonly shards: readonly Target[] },
  selection: Targeted,
): readonly Target[] {
  if (!table || shards.length === 1 || matchesAll(selection.query.filter)) return shards;
  const owner = pinnedOwner(table, selection);
  if (owner !== undefined) return [shards[owner]];
  if (comparesOtherFields(selection.query.filter, table.key.topLevelFields)) return shards;
  const { condition, context } = boundFilter(table, selection);
  const ranges = shardKeyRanges(withImpliedEqualities(table, condition), table.key.pattern, context.collator);
  const names = table.shardsIn(table.key.fields.length > 1 ? ranges.map((range) => tighten(table, range)) : ranges);
  return names.length === 0 ? [shards[0]] : shards.filter((shard) => names.includes(shard.name));
}

/** Returns true if the filter only compares fields that are not among these, whatever its values are. */
function comparesOtherFields(condition: Condition, fields: ReadonlySet<string>): boolean {
  if (condition.kind === "compare") return !fields.has(firstPart(condition.path));
  return condition.kind === "and" && condition.children.every((child) => comparesOtherFields(child, fields));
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
function withImpliedEqualities({ key }: RoutingTable, condition: Condition): Condition {
  const dotted = key.fields.filter(({ path }) => path.includes("."));
  if (dotted.length === 0) return condition;
  const equalities = equalityFields(condition);
  const implied = dotted.flatMap(({ path }): Condition[] => {
    const value = equalities.has(path) ? undefined : pinnedValue(equalities, path);
    return value === undefined ? [] : [{ kind: "compare", operator: "$eq", path, value }];
  });
  return allOf([condition, ...implied]);
}

/** The value that the equalities give the path, by itself or inside a document. */
export function pinnedValue(equalities: ReadonlyMap<string, Value>, path: string): Value | undefined {
  const dot = path.lastIndexOf(".");
  if (equalities.has(path) || dot < 0) return equalities.get(path);
  const parent = pinnedValue(equalities, path.slice(0, dot));
  return isDoc(parent) ? parent.get(path.slice(dot + 1)) : undefined;
}

/** Compiles the selection's filter with its values, under the collation that the collection's shards will use. */
export function boundFilter(
  table: RoutingTable | undefined,
  { query, parameters = NO_PARAMETERS, variables }: Targeted,
): Filter {
  const collator = makeCollator(query.collation ?? table?.defaultCollation);
  return compileFilter(bind(query.filter, parameters), { collator, variables });
}

/** The shard that owns a whole document. It throws if the key holds an array. */
export function ownerOf({ table, shards }: Route, document: Doc): Shard {
  return table ? shards[table.shards.indexOf(table.chunkAt(table.key.keyOf(document)).shard)] : shards[0];
}

/** Returns the position of the one shard that the filter allows, if it gives each key field as a plain value. */
function pinnedOwner(table: RoutingTable, selection: Targeted): number | undefined {
  const { fields } = table.key;
  let key = "";
  for (let i = 0; i < fields.length; i++) {
    const value = equalValue(selection.query.filter, fields[i].path, selection.parameters ?? NO_PARAMETERS);
    const isPlain =
      typeof value === "string"
        ? (selection.query.collation ?? table.defaultCollation) === undefined
        : isNumeric(value) || value instanceof ObjectId || value instanceof DateTime;
    if (value === undefined || !isPlain) return undefined;
    if (fields.length === 1) return table.partitioner.ownerOfValue(value);
    key += encodeKey(fields[i].hashed ? hashValue(value) : value);
  }
  return table.shards.indexOf(table.chunkAt(key).shard);
}

function equalValue(condition: Condition, path: string, parameters: readonly Value[]): Value | undefined {
  if (condition.kind === "compare") {
    return condition.path === path && condition.operator === "$eq" ? resolve(condition.value, parameters) : undefined;
  }
  if (condition.kind !== "and") return undefined;
  for (const child of condition.children) {
    const value = equalValue(child, path, parameters);
    if (value !== undefined) return value;
  }
  return undefined;
}
