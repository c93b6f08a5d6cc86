// The command that clears the plan cache. `$planCacheStats` lists it.
import { fail } from "../base/errors.ts";
import { visitPlanCaches } from "../router/plan-cache.ts";
import { object } from "./arguments.ts";
import { type Commands, command, reply } from "./command.ts";

export const planCacheCommands: Commands = {
  planCacheClear: command({
    arguments: { query: object, sort: object, projection: object, collation: object },
    privilege: { action: "planCacheWrite", resource: "collection" },
    async run({ router, operation, ns }, { query, sort, projection, collation }) {
      if (!query && (sort || projection || collation)) {
        fail("BadValue", "planCacheClear takes a sort, a projection or a collation only with a query");
      }
      const clear = query ? { query, sort, projection, collation } : "all";
      await visitPlanCaches(router, operation, { ns, clear });
      return reply();
    },
  }),
};
