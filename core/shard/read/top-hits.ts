// Thins out a search's hits ahead of a sort with a limit, so that the host decodes and shapes few that the sort would drop.
import type { SortOperand } from "../../../bindings/engine/programs.ts";
import { compareValues, valuesEqual } from "../../base/compare.ts";
import { compareKeys, type Key } from "../../base/keys.ts";
import type { Value } from "../../base/values.ts";
import type { Hit } from "../../query/plan/plan.ts";
import type { SortOrder } from "../../query/sort.ts";
import { engineSortOf } from "./engine-sort.ts";
import { HitFetcher } from "./hit-fetcher.ts";
import type { Query } from "./query.ts";
import { MAX_ENGINE_TOP } from "./scan-program.ts";

type Steps = Iterable<readonly Hit[]>;

interface Ranked {
  readonly hit: Hit;
  /** The value of the sort's first field, if the hits come in descending order of that. */
  readonly lead: Value | undefined;
  /** The key of the sort's other fields. */
  readonly key: Key;
}

/** Returns hits among which are the `top` matches by the order. */
export function topHits(query: Query, steps: Steps, order: SortOrder, top: number): Steps {
  const { leadsWith } = query.plan;
  const sort = top <= MAX_ENGINE_TOP ? engineSortOf(order.slice(leadsWith ? 1 : 0), query) : undefined;
  return sort || leadsWith ? rank(query, steps, sort, top) : steps;
}

/** Without `sort`, it can only end the search once the lead has fallen below that of the top. */
function* rank(query: Query, steps: Steps, sort: readonly SortOperand[] | undefined, top: number): Generator<Hit[]> {
  const { leadsWith } = query.plan;
  const leadOf = (hit: Hit): Value | undefined => (leadsWith ? hit.metadata?.[leadsWith] : undefined);
  const fetcher = new HitFetcher(query, { include: true, paths: [] }, sort);
  const best: Ranked[] = [];
  for (const hits of steps) {
    const isFull = leadsWith !== undefined && best.length >= top;
    const rivals = isFull ? hits.filter((hit) => valuesEqual(leadOf(hit), best[top - 1].lead)) : hits;
    for (fetcher.start(rivals); !fetcher.isDone; ) {
      const { slice, hits: found } = fetcher.next();
      const doubtful = new Set(slice.doubts);
      const sure = doubtful.size === 0 ? found : found.filter((_, at) => !doubtful.has(at));
      for (let at = 0; at < sure.length; at++)
        best.push({ hit: sure[at], lead: leadOf(sure[at]), key: slice.sortKeys[at] });
      if (sort && best.length >= 2 * top) best.sort(compareRanked).splice(top);
      // The hits that the engine could not judge are left to the sort.
      yield slice.doubts.map((at) => found[at]);
    }
    if (rivals.length < hits.length) break;
  }
  yield best.map(({ hit }) => hit);
}

function compareRanked(left: Ranked, right: Ranked): number {
  return compareValues(right.lead, left.lead) || compareKeys(left.key, right.key);
}
