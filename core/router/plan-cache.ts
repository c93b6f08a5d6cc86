// The plan caches of the shards that own a collection.

import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import type { Shard } from "../replication/shard.ts";
import type { CachedPlan, PlanCacheRequest } from "../shard/read/plan-cache.ts";
import type { Operation } from "./operation.ts";
import type { Router } from "./router.ts";

export interface ShardPlans {
  readonly shard: Shard;
  readonly plans: readonly CachedPlan[];
}

/** Visits each primary's, or on a member's own port that member's. */
export async function visitPlanCaches(
  router: Router,
  operation: Operation,
  planCache: PlanCacheRequest,
): Promise<ShardPlans[]> {
  const { view, shards } = router.route(operation, planCache.ns);
  if (view) fail("CommandNotSupportedOnView", `Namespace ${planCache.ns} is a view, not a collection`);
  const member = operation.client.member?.id;
  const inspections = await scatter(shards, (shard) => shard.inspect({ member, planCache }));
  return inspections.map(({ plans = [] }, at) => ({ shard: shards[at], plans }));
}
