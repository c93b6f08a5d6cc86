// The commonest statement of a transaction, `$set` or `$inc` on a document named by one value, done the short way.
import { DateTime, type Doc, isDoc, ObjectId, type Value } from "../../base/values.ts";
import type { Context } from "../context.ts";
import { Express, MODIFIED, type Point, UNCHANGED } from "../express.ts";
import type { Member } from "../member.ts";
import type { ChangeResult, UpdateRequest } from "../messages.ts";
import type { Change } from "../write/patch.ts";

const MAX_CHANGES = 16;

/** Undefined, with nothing changed, if the update must take the usual way. */
export function updatePoint(
  member: Member,
  { dataset, owned }: Context,
  request: UpdateRequest,
): ChangeResult | undefined {
  const { multi, returning, collation, hint, sort, arrayFilters } = request;
  if (multi || returning || collation || hint || sort || arrayFilters) return undefined;
  const point = pointOf(request.filter);
  const changes = point && isDoc(request.update) ? changesOf(request.update) : undefined;
  if (!point || !changes) return undefined;
  if (owned) {
    // Only a point on the whole shard key is sure to have been sent to its owner, and so to find no orphan.
    const { fields, topLevelFields } = owned.key;
    if (fields.length > 1 || fields[0].path !== point.field) return undefined;
    if (changes.some(({ field }) => topLevelFields.has(field))) return undefined;
  }
  const outcome = new Express(member, dataset).update(request.ns, point, changes);
  return outcome === MODIFIED || outcome === UNCHANGED
    ? { matched: 1, modified: Number(outcome === MODIFIED) }
    : undefined;
}

/** Whether zeros of two signs, or two NaNs, differ is for the full updater to say. */
function isPlain(value: Value): boolean {
  if (typeof value === "number") return !Number.isNaN(value) && !Object.is(value, -0);
  return typeof value === "string" || value instanceof ObjectId || value instanceof DateTime;
}

function pointOf(filter: Doc): Point | undefined {
  if (filter.size !== 1) return undefined;
  const [[field, value]] = filter;
  return isPlain(value) ? { field, value } : undefined;
}

function changesOf(update: Doc): Change[] | undefined {
  const changes: Change[] = [];
  for (const [operator, fields] of update) {
    if (!isDoc(fields) || (operator !== "$set" && operator !== "$inc")) return undefined;
    for (const [field, value] of fields) {
      const isSimple = field !== "" && field[0] !== "$" && !field.includes(".") && isPlain(value);
      if (!isSimple || changes.length === MAX_CHANGES || changes.some((other) => other.field === field))
        return undefined;
      if (operator === "$set") changes.push({ operator, field, value });
      else if (typeof value === "number" && value !== 0) changes.push({ operator, field, value });
      else return undefined;
    }
  }
  return changes.length > 0 ? changes : undefined;
}
