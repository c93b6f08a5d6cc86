// The commands that clear the plan cache, which `$planCacheStats` lists, and those of index filters.
import { fail } from "../base/errors.ts";
import { type Doc, doc, isDoc, type Value } from "../base/values.ts";
import { visitIndexFilters, visitPlanCaches } from "../cluster/router/plan-cache.ts";
import { normalCollation } from "../cluster/router/views.ts";
import type { IndexFilter, ShapeExample } from "../shard/messages.ts";
import { array, object, type Parsed } from "./arguments.ts";
import { type Commands, command, reply } from "./command.ts";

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

export const planCacheCommands: Commands = {
  planCacheClear: command({
    arguments: SHAPE_ARGUMENTS,
    privilege: { action: "planCacheWrite", resource: "collection" },
    async run({ router, operation, ns }, args) {
      await visitPlanCaches(router, operation, { ns, clear: shapesToClear(args) });
      return reply();
    },
  }),

  planCacheSetFilter: command({
    arguments: { ...SHAPE_ARGUMENTS, indexes: array },
    privilege: FILTER_PRIVILEGE,
    async run({ router, operation, ns }, { query, sort, projection, collation, indexes }) {
      if (!query || !indexes?.length) fail("BadValue", "planCacheSetFilter needs a query and at least one index");
      const set = { query, sort, projection, collation, indexes: indexes.map(readIndex) };
      if (!(await visitIndexFilters(router, operation, { ns, set }))) fail("BadValue", `no such collection: ${ns}`);
      return reply();
    },
  }),

  planCacheClearFilters: command({
    arguments: SHAPE_ARGUMENTS,
    privilege: FILTER_PRIVILEGE,
    async run({ router, operation, ns }, args) {
      await visitIndexFilters(router, operation, { ns, clear: shapesToClear(args) });
      return reply();
    },
  }),

  planCacheListFilters: command({
    arguments: {},
    privilege: FILTER_PRIVILEGE,
    async run({ router, operation, ns }) {
      const filters = (await visitIndexFilters(router, operation, { ns })) ?? [];
      return reply({ filters: filters.map(describeFilter) });
    },
  }),
};
