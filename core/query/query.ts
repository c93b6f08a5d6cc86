// The logical form of a request for documents. A find, a count, a distinct, the front of a pipeline and the selection
// of a write are all one `LogicalQuery`. It is plain data, parsed once by the command, and the same for every shard.

import { fail } from "../base/errors.ts";
import { type Doc, isDoc, type Parameter, type Value } from "../base/values.ts";
import { isNear, someCondition } from "./filter/analysis.ts";
import type { Condition } from "./filter/condition.ts";
import { ALWAYS } from "./filter/logic.ts";
import { parseFilter } from "./filter/parse.ts";
import { nearestFirst } from "./geo/near.ts";
import type { Needs } from "./plan/needs.ts";
import { type ProjectionTree, parseProjection } from "./projection/parse.ts";
import { parseSort, type SortOrder } from "./sort.ts";
import { parseUpdate, type UpdateTree } from "./update/parse.ts";

interface QueryOptions {
  readonly hint?: Doc | string;
  /** Without one, the collection's own applies. */
  readonly collation?: Doc;
  readonly min?: Doc;
  readonly max?: Doc;
  readonly skip?: number;
  readonly limit?: number;
  readonly returnKey?: boolean;
  readonly showRecordId?: boolean;
  readonly needs?: Needs;
}

export interface QueryText extends QueryOptions {
  readonly filter: Doc;
  readonly sort?: Doc;
  readonly projection?: Doc;
}

export interface LogicalQuery extends QueryOptions {
  /**
   * Names the shape of a prepared query. All queries with this id are on one collection, differ at most in their skip
   * and limit, and have parameters of the same types.
   */
  readonly id?: number;
  readonly filter: Condition;
  readonly sort?: SortOrder;
  /** A `$natural` sort is an order of scanning. It is also the `hint`, and stays when an index filter overrules that. */
  readonly naturalOrder?: Doc;
  readonly projection?: ProjectionTree;
  /** The query gives this many of its matches, at random. It then has no sort, skip, limit or projection. */
  readonly sample?: number;
  /** What `explain` quotes, and what a view makes stages of, under the rules of those stages. */
  readonly text: Pick<QueryText, "filter" | "sort" | "projection">;
}

/** A query with the values that one request gives it. */
export interface Selection {
  readonly query: LogicalQuery;
  /** The values of the `Parameter`s in the request's trees. */
  readonly parameters?: readonly Value[];
  /** They are those of `QueryContext`. */
  readonly variables?: Doc;
}

export interface DeleteStatement extends Selection {
  readonly multi: boolean;
  /** For findAndModify, these say which image of the document to return, and its projection. */
  readonly returning?: "before" | "after";
  readonly projection?: ProjectionTree;
}

export interface UpdateStatement extends DeleteStatement {
  readonly update: UpdateTree;
  /** On a sharded collection, an upsert whose key another shard owns is returned as `misplacedUpsert`, not stored. */
  readonly upsert: boolean;
  readonly bypassValidation?: boolean;
  readonly keepEmptyTimestamps?: boolean;
}

export interface DeleteText extends Pick<QueryText, "filter" | "sort" | "projection" | "hint" | "collation"> {
  readonly multi?: boolean;
  readonly returning?: "before" | "after";
}

export interface UpdateText extends DeleteText, Pick<UpdateStatement, "bypassValidation" | "keepEmptyTimestamps"> {
  /** It is operators, a replacement or a pipeline. */
  readonly update: Doc | Doc[] | Parameter;
  readonly arrayFilters?: Doc[];
  readonly upsert?: boolean;
}

export const EVERY_DOCUMENT: LogicalQuery = { filter: ALWAYS, text: { filter: new Map() } };

export function parseQuery(text: QueryText, id?: number): LogicalQuery {
  const { filter, sort, projection, collation, min, max, skip, limit, returnKey, showRecordId, needs } = text;
  const naturalOrder = sort?.has("$natural") ? sort : undefined;
  return {
    id,
    filter: parseFilter(filter),
    sort: sort?.size && !naturalOrder ? parseSort(sort) : undefined,
    naturalOrder,
    projection: projection?.size ? parseProjection(projection, true) : undefined,
    hint: naturalOrder ? naturalHint(naturalOrder, text.hint) : text.hint,
    collation,
    min,
    max,
    skip,
    limit,
    returnKey,
    showRecordId,
    needs,
    text: { filter, sort, projection },
  };
}

/** Returns the order by which the results of several shards are merged: the query's sort, or that of its `$near`. */
export function mergeOrderOf({ sort, naturalOrder, filter }: LogicalQuery): SortOrder | undefined {
  return sort || naturalOrder || !someCondition(filter, isNear) ? sort : parseSort(nearestFirst());
}

function naturalHint(order: Doc, hint: Doc | string | undefined): Doc {
  const agrees =
    hint === undefined || (isDoc(hint) && (hint.size === 0 || hint.get("$natural") === order.get("$natural")));
  return agrees ? order : fail("BadValue", "A $natural sort allows only the same $natural hint");
}

export function parseDeleteStatement(text: DeleteText, id?: number): DeleteStatement {
  const { filter, sort, hint, collation, multi = false, returning } = text;
  const query = parseQuery({ filter, sort, hint, collation, limit: multi ? undefined : 1 }, id);
  const projection = text.projection?.size ? parseProjection(text.projection, true) : undefined;
  return { query, multi, returning, projection };
}

export function parseUpdateStatement(text: UpdateText, id?: number): UpdateStatement {
  const { query, multi, returning, projection } = parseDeleteStatement(text, id);
  const { upsert = false, bypassValidation, keepEmptyTimestamps } = text;
  const update = parseUpdate(text.update, text.arrayFilters);
  if (multi && update.kind === "replacement") {
    fail("FailedToParse", "multi update is not supported for replacement-style update");
  }
  return { query, multi, returning, projection, update, upsert, bypassValidation, keepEmptyTimestamps };
}

// Each request gets its own copy of a statement, with its values, and the router adds to that. The fields are spelled
// out because an object that was made by spreading takes microseconds for each field that is added.

export function bindDelete(statement: DeleteStatement, parameters: readonly Value[], variables?: Doc): DeleteStatement {
  const { query, multi, returning, projection } = statement;
  return { query, parameters, variables, multi, returning, projection };
}

export function bindUpdate(statement: UpdateStatement, parameters: readonly Value[], variables?: Doc): UpdateStatement {
  const { query, multi, returning, projection, update, upsert, bypassValidation, keepEmptyTimestamps } = statement;
  return {
    query,
    parameters,
    variables,
    multi,
    returning,
    projection,
    update,
    upsert,
    bypassValidation,
    keepEmptyTimestamps,
  };
}
