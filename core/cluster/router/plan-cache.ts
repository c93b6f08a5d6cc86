// The plan caches and index filters of the shards that own a collection.

import { fail } from "../../base/errors.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { Inspection, InspectRequest } from "../../shard/inspection.ts";
import type { IndexFilter } from "../../shard/messages.ts";
import type { CachedPlan, IndexFilterRequest, PlanCacheRequest } from "../../shard/read/plan-cache.ts";
import type { Operation } from "./operation.ts";
import type { Router } from "./router.ts";

export interface ShardPlans {
  readonly shard: Shard;
  readonly plans: readonly CachedPlan[];
}

export async function visitPlanCaches(
  router: Router,
  operation: Operation,
  planCache: PlanCacheRequest,
): Promise<ShardPlans[]> {
  const inspections = await inspectOwners(router, operation, planCache.ns, { planCache });
  return inspections.map(({ shard, plans = [] }) => ({ shard, plans }));
}

/** Returns the filters that are left, or undefined if there is no such collection. */
export async function visitIndexFilters(
  router: Router,
  operation: Operation,
  indexFilters: IndexFilterRequest,
): Promise<readonly IndexFilter[] | undefined> {
  const inspections = await inspectOwners(router, operation, indexFilters.ns, { indexFilters });
  return inspections.find((each) => each.indexFilters)?.indexFilters;
}

/** Asks each primary, or on a member's own port that member. */
async function inspectOwners(
  router: Router,
  operation: Operation,
  ns: string,
  request: InspectRequest,
): Promise<(Inspection & { readonly shard: Shard })[]> {
  const { view, shards } = router.route(operation, ns);
  if (view) fail("CommandNotSupportedOnView", `Namespace ${ns} is a view, not a collection`);
  const member = operation.client.member?.id;
  const inspections = await sendToAll(shards, { kind: "inspect", ...request, member });
  return inspections.map((inspection, at) => ({ ...inspection, shard: shards[at] }));
}
