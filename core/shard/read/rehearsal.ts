// Runs an operation for `explain`: it does all of the reading, and changes nothing.
import { release } from "../../base/pace.ts";
import type { Outcome } from "../../query/plan/explain.ts";
import { readNow } from "../../query/rows/operators.ts";
import { compileUpdate } from "../../query/update/update.ts";
import type { Steps } from "../job.ts";
import type { DeleteRequest, UpdateRequest } from "../messages.ts";
import { countMatches, openRows, type ReadOptions } from "./find.ts";
import { Query } from "./query.ts";

function* readAll(query: Query, options: ReadOptions): Steps<number> {
  const source = openRows(query, options);
  let count = 0;
  try {
    for (; !source.isDone; yield) count += readNow(source, Infinity).count;
    return count;
  } finally {
    release(() => source.close());
  }
}

export function* rehearseFind(query: Query, options: ReadOptions): Steps<Outcome> {
  const found = yield* readAll(query, options);
  return { found, returned: found, effects: {} };
}

export function* rehearseCount(query: Query, skip: number): Steps<Outcome> {
  const found = yield* countMatches(query);
  return { found, returned: 0, effects: { nCounted: Math.max(found - skip, 0), nSkipped: Math.min(found, skip) } };
}

export function* rehearseDelete(query: Query, { returning }: DeleteRequest): Steps<Outcome> {
  const found = yield* readAll(query, {});
  return { found, returned: returning ? found : 0, effects: { nWouldDelete: found } };
}

/** As in MongoDB, the update is checked but not applied, so every match counts as one that it would modify. */
export function* rehearseUpdate(query: Query, request: UpdateRequest): Steps<Outcome> {
  compileUpdate(request.update, query.queryContext);
  const found = yield* readAll(query, {});
  const nWouldUpsert = Number(found === 0 && request.upsert === true);
  const returned = request.returning ? found + (request.returning === "after" ? nWouldUpsert : 0) : 0;
  return { found, returned, effects: { nMatched: found, nWouldModify: found, nWouldUpsert } };
}

/** How many matches went into the query's sort, skip and limit, given how many came out. */
export function* countInput({ context, request, logical, plan }: Query, found: number): Steps<number> {
  const { skip = 0, limit } = logical;
  const isCutBySort = !plan.sorted && found === limit;
  if (!isCutBySort && (found > 0 || skip === 0)) return skip + found;
  // The engine drops these without telling how many it was sure of, so they are counted apart.
  const whole = new Query(context, request, { ...logical, sort: undefined, skip: undefined, limit: undefined }, true);
  try {
    return yield* countMatches(whole);
  } finally {
    whole.close();
  }
}
