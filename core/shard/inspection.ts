// What monitoring asks of a member.
import { encode } from "../base/encode.ts";
import { type Doc, doc } from "../base/values.ts";
import type { MemberCounters, Work } from "./activity.ts";
import { addCollection } from "./data/catalog.ts";
import type { Dataset } from "./data/dataset.ts";
import { insertSome } from "./data/records.ts";
import type { Member } from "./member.ts";
import type { IndexFilter } from "./messages.ts";
import {
  applyIndexFilterRequest,
  applyPlanCacheRequest,
  type CachedPlan,
  type IndexFilterRequest,
  type PlanCacheRequest,
} from "./read/plan-cache.ts";
import { keepWithinCaps } from "./write/insert.ts";

export interface InspectRequest {
  /** The default is the primary. */
  readonly member?: number;
  /** The reply then has the work that this operation did. */
  readonly operationId?: number;
  /** Makes this `system.profile` if need be, and adds the entries. A secondary does so too: it is not replicated. */
  readonly profile?: { readonly ns: string; readonly entries: readonly Doc[] };
  readonly planCache?: PlanCacheRequest;
  readonly indexFilters?: IndexFilterRequest;
}

export interface Inspection {
  readonly counters: MemberCounters;
  readonly work: Work | undefined;
  readonly openCursors: number;
  /** The figures are those of the page cache, which all members on a thread share. */
  readonly cache: { readonly bytes: number; readonly maxBytes: number };
  readonly plans: readonly CachedPlan[] | undefined;
  readonly indexFilters: readonly IndexFilter[] | undefined;
}

const PROFILE_BYTES = 2 ** 20;

export function inspect({ dataset, activity, cursors }: Member, request: InspectRequest): Inspection {
  const { operationId, profile, planCache, indexFilters } = request;
  if (profile) addToProfile(dataset, profile.ns, profile.entries);
  const { engine } = dataset.store;
  return {
    counters: { ...activity.counters },
    work: operationId === undefined ? undefined : activity.workOf(operationId),
    openCursors: cursors.list().length,
    cache: { bytes: engine.cachedBytes, maxBytes: engine.cacheBytes },
    plans: planCache && applyPlanCacheRequest(dataset.find(planCache.ns), planCache),
    indexFilters: indexFilters && applyIndexFilterRequest(dataset.find(indexFilters.ns), indexFilters),
  };
}

function addToProfile(dataset: Dataset, ns: string, entries: readonly Doc[]): void {
  const origin = { request: {} };
  try {
    const collection =
      dataset.find(ns) ?? addCollection(dataset, ns, origin, doc({ capped: true, size: PROFILE_BYTES }));
    for (const entry of entries) insertSome(dataset, collection, { bytes: encode(entry), count: 1 }, origin);
    keepWithinCaps(dataset, dataset.current(collection), origin);
  } finally {
    dataset.commit();
  }
}
