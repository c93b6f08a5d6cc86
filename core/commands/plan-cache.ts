// The commands that clear the plan cache, which `$planCacheStats` lists, and those of index filters.
import { fail } from "../base/errors.ts";
import { type Doc, doc, isDoc, type Value } from "../base/values.ts";
import { inspectOwners } from "../cluster/router/server-state.ts";
import { normalCollation } from "../cluster/router/views.ts";
import type { IndexFilter, ShapeExample } from "../shard/messages.ts";
import type { IndexFilterRequest } from "../shard/read/plan-cache.ts";
import { array, object, type Parsed } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

const SHAPE_ARGUMENTS = { query: object, sort: object, projection: object, collation: object };
const FILTER_PRIVILEGE = { action: "planCacheIndexFilter", resource: "collection" } as const;

function shapesToClear({ query, sort, projection, collation }: Parsed<typeof SHAPE_ARGUMENTS>): "all" | ShapeExample {
  if (query) return { query, sort, projection, collation };
  return sort || projection || collation ? fail("BadValue", "sort, projection and collation need a query") : "all";
}

function readIndex(index: Value): string | Doc {
  if (typeof index === "string" || (isDoc(index) && index.size > 0)) return index;
  return fail("BadValue", "Each of 'indexes' must be a name or a key pattern");
}

function describeFilter({ query, sort = doc(), projection = doc(), collation, indexes }: IndexFilter): Doc {
  return doc({ query, sort, projection, collation: normalCollation(collation), indexes: [...indexes] });
}

/** Returns the index filters that are left after the change, or undefined if there is no such collection. */
async function changeFilters(
  { router, operation, ns }: Call,
  change: Omit<IndexFilterRequest, "ns">,
): Promise<readonly IndexFilter[] | undefined> {
  const inspections = await inspectOwners(router, operation, ns, { indexFilters: { ns, ...change } });
  return inspections.find((each) => each.indexFilters)?.indexFilters;
}

export const planCacheCommands: Commands = {
  planCacheClear: command({
    arguments: SHAPE_ARGUMENTS,
    privilege: { action: "planCacheWrite", resource: "collection" },
    async run({ router, operation, ns }, args) {
      await inspectOwners(router, operation, ns, { planCache: { ns, clear: shapesToClear(args) } });
      return reply();
    },
  }),

  planCacheSetFilter: command({
    arguments: { ...SHAPE_ARGUMENTS, indexes: array },
    privilege: FILTER_PRIVILEGE,
    async run(call, { query, sort, projection, collation, indexes }) {
      if (!query || !indexes?.length) fail("BadValue", "planCacheSetFilter needs a query and at least one index");
      const set = { query, sort, projection, collation, indexes: indexes.map(readIndex) };
      if (!(await changeFilters(call, { set }))) fail("BadValue", `no such collection: ${call.ns}`);
      return reply();
    },
  }),

  planCacheClearFilters: command({
    arguments: SHAPE_ARGUMENTS,
    privilege: FILTER_PRIVILEGE,
    async run(call, args) {
      await changeFilters(call, { clear: shapesToClear(args) });
      return reply();
    },
  }),

  planCacheListFilters: command({
    arguments: {},
    privilege: FILTER_PRIVILEGE,
    async run(call) {
      const filters = (await changeFilters(call, {})) ?? [];
      return reply({ filters: filters.map(describeFilter) });
    },
  }),
};
