// Requests that name a document by one value, done the short way (express.ts). Each answers with undefined, having
// done nothing, if the request must take the usual way.
import { EMPTY_BATCH } from "../base/batch.ts";
import { isDoc } from "../base/values.ts";
import type { Context } from "./context.ts";
import { DECLINED, Express, MODIFIED, NOT_FOUND, type Point } from "./express.ts";
import type { Member } from "./member.ts";
import type { ChangeResult, CursorBatch, Envelope, FindRequest, Selection, UpdateRequest } from "./messages.ts";
import { changesOf, isPlainScalar } from "./write/patch.ts";

export function findPoint(member: Member, context: Context, request: FindRequest): CursorBatch | undefined {
  const { projection, skip, min, max, returnKey, showRecordId, tailable, batchSize, limit } = request;
  if (projection || skip || min || max || returnKey || showRecordId || tailable || batchSize === 0) return undefined;
  const point = pointOf(member, context, request);
  if (!point || (limit !== 1 && (point.field !== "_id" || batchSize === 1))) return undefined;
  const place = new Express(member, context.dataset, { request }).find(request.ns, point);
  if (place === DECLINED) return undefined;
  if (place === NOT_FOUND) return { cursorId: 0, batch: EMPTY_BATCH };
  return { cursorId: 0, batch: { bytes: context.dataset.view.engine.instance.copyDocument(place), count: 1 } };
}

export function updatePoint(member: Member, context: Context, request: UpdateRequest): ChangeResult | undefined {
  const { multi, upsert, returning, arrayFilters, update } = request;
  const point = multi || returning || arrayFilters ? undefined : pointOf(member, context, request);
  const changes = point && isDoc(update) ? changesOf(update) : undefined;
  if (!point || !changes || changes.some(({ field }) => context.owned?.key.topLevelFields.has(field))) return undefined;
  const outcome = new Express(member, context.dataset, { request }).update(request.ns, point, changes, upsert);
  if (outcome === DECLINED) return undefined;
  return { matched: Number(outcome !== NOT_FOUND), modified: Number(outcome === MODIFIED) };
}

function pointOf(member: Member, { dataset, owned }: Context, request: Envelope & Selection): Point | undefined {
  const { filter, collation, hint, sort } = request;
  if (filter.size !== 1 || collation || hint || sort) return undefined;
  const [[field, value]] = filter;
  if (!isPlainScalar(value)) return undefined;
  // A point on the whole shard key has been sent to its owner, and so finds no orphan.
  const isOwned = !owned || (owned.key.fields.length === 1 && owned.key.fields[0].path === field);
  return isOwned || !(owned.isOutdated || member.mayHaveOrphans(dataset, request.ns)) ? { field, value } : undefined;
}
