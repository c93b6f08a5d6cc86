// Updates and deletes, by MongoDB's rules for sharded collections. Each runs inside the collection's write gate, so no
// document leaves a shard that it has yet to change, and none is changed twice or missed.

import { encodeBatch } from "../../base/batch.ts";
import { type DatabaseError, fail, hasCode } from "../../base/errors.ts";
import { AFTER, compareKeys } from "../../base/keys.ts";
import { andThen, attempt, finishing, type MaybePromise, repeat, scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import type { Doc } from "../../base/values.ts";
import type { ProjectionTree } from "../../query/projection/parse.ts";
import { compileProjection } from "../../query/projection/projection.ts";
import { type DeleteStatement, mergeOrderOf, type UpdateStatement } from "../../query/query.ts";
import type { SortOrder } from "../../query/sort.ts";
import { equalityFields } from "../../query/update/equality.ts";
import type { Shard, ShardRequest } from "../../replication/shard.ts";
import { prepareInserts } from "../../shard/inserts.ts";
import type { ChangeResult } from "../../shard/messages.ts";
import type { RoutingTable } from "../config/routing-table.ts";
import { COLLECTIONS_NS, updateSwitches } from "./collection-switches.ts";
import type { Write } from "./gates.ts";
import { checkMayUpsertElsewhere, checkSoleStatement, mayChangeShardKey, moveDocument } from "./key-updates.ts";
import type { Operation } from "./operation.ts";
import type { Route } from "./route.ts";
import type { Router } from "./router.ts";
import type { QueryServices } from "./services.ts";
import { sendCopy, sendRequest, withConditions } from "./shard-request.ts";
import { boundFilter, ownerOf, targetShards } from "./targeting.ts";
import { transactOnce } from "./transacted-statements.ts";

type Send = (shard: Shard) => MaybePromise<ChangeResult>;

const NO_CHANGE: ChangeResult = { matched: 0, modified: 0 };
const ONLY_ID: ProjectionTree = { kind: "include", fields: [{ kind: "keep", path: "_id" }] };

export function update(
  services: QueryServices,
  operation: Operation,
  ns: string,
  statement: UpdateStatement,
): MaybePromise<ChangeResult> {
  const { router } = services;
  const former = operation.retry && recall(router, operation, ns, statement);
  if (former) return former;
  if (ns === COLLECTIONS_NS) return updateSwitches(router, operation, statement);
  if (router.config.hasTables) return updateOrMove(services, operation, ns, statement);
  return updateInPlace(router, operation, ns, statement);
}

function updateOrMove(
  services: QueryServices,
  operation: Operation,
  ns: string,
  statement: UpdateStatement,
): MaybePromise<ChangeResult> {
  const { router } = services;
  return attempt(
    () => updateInPlace(router, operation, ns, statement),
    (error) => {
      if (!hasCode(error, "WouldChangeOwningShard")) throw error;
      checkSoleStatement(operation);
      const route = router.route(operation, ns);
      if (operation.snapshot) return finishMove(operation, route, statement, error);
      const recipient = ownerOf(route, error.info?.get("postImage") as Doc);
      return transactOnce(services.transactions, operation, recipient, async () =>
        updateOrMove(services, operation, ns, statement),
      );
    },
  );
}

async function finishMove(
  operation: Operation,
  route: Route,
  statement: UpdateStatement,
  refusal: DatabaseError,
): Promise<ChangeResult> {
  const images = await moveDocument(operation, route, refusal);
  return {
    matched: 1,
    modified: 1,
    document: statement.returning && project(route, statement, images[statement.returning]),
  };
}

function updateInPlace(
  router: Router,
  operation: Operation,
  ns: string,
  statement: UpdateStatement,
): MaybePromise<ChangeResult> {
  const updated = router.gates.pass(operation, ns, (write) => {
    const route = router.routeForWrite(operation, ns, statement.upsert);
    if (route.table) return updateSharded(operation, route, route.table, statement, write);
    return updateOnShard(operation, route, route.primary, statement, false);
  });
  if (!statement.upsert) return updated;
  return andThen(updated, (result) =>
    result.misplacedUpsert ? placeUpsert(router, operation, ns, statement, result.misplacedUpsert) : result,
  );
}

function updateOnShard(
  operation: Operation,
  route: Route,
  shard: Shard,
  statement: UpdateStatement,
  keepsShardKey: boolean,
): MaybePromise<ChangeResult> {
  const request: ShardRequest<"update"> = {
    kind: "update",
    ns: route.ns,
    routingVersion: route.version,
    operationId: operation.involve(shard),
    query: statement.query,
    parameters: statement.parameters,
    variables: statement.variables,
    multi: statement.multi,
    returning: statement.returning,
    projection: statement.projection,
    update: statement.update,
    upsert: statement.upsert,
    bypassValidation: statement.bypassValidation,
    keepEmptyTimestamps: statement.keepEmptyTimestamps,
    keepsShardKey,
  };
  return shard.send(withConditions(operation, shard, request));
}

/** The caller gives `statement` up: the object becomes the request. */
export function remove(
  router: Router,
  operation: Operation,
  ns: string,
  statement: DeleteStatement,
): MaybePromise<ChangeResult> {
  const former = operation.retry && recall(router, operation, ns, statement);
  if (former) return former;
  return router.gates.pass(operation, ns, (write) => {
    const route = router.routeForWrite(operation, ns, false);
    const shards = targetShards(route, statement);
    write.shards = shards;
    if (shards.length === 1) return sendRequest("delete", operation, route, shards[0], statement);
    const send: Send = (shard) => sendCopy("delete", operation, route, shard, statement);
    return changeOnShards(operation, route, shards, statement, write, send);
  });
}

function updateSharded(
  operation: Operation,
  route: Route,
  table: RoutingTable,
  statement: UpdateStatement,
  write: Write,
): MaybePromise<ChangeResult> {
  const keepsShardKey = !mayChangeShardKey(operation);
  if (statement.upsert && statement.multi) requireWholeKey(table, statement);
  const shards = targetShards(route, statement);
  write.shards = shards;
  const finish = (): MaybePromise<ChangeResult> =>
    andThen(updateOnShard(operation, route, shards[0], statement, keepsShardKey), (result) => {
      if (result.misplacedUpsert && shards.length === 1) checkMayUpsertElsewhere(operation);
      return result;
    });
  if (shards.length === 1) return finish();
  const change = statement.upsert ? { ...statement, upsert: false } : statement;
  const send: Send = (shard) => updateOnShard(operation, route, shard, change, keepsShardKey);
  return andThen(changeOnShards(operation, route, shards, statement, write, send), (result) =>
    result.matched === 0 && statement.upsert ? finish() : result,
  );
}

/** Tells the gate of each shard that the statement is done with. An upsert may come back to one. */
function tracked(write: Write, statement: UpdateStatement | DeleteStatement, send: Send): Send {
  write.isBroadcast = statement.multi;
  if ("upsert" in statement && statement.upsert) return send;
  return (shard) =>
    finishing(
      () => send(shard),
      () => write.leave(shard),
    );
}

function requireWholeKey(table: RoutingTable, statement: UpdateStatement): void {
  const { condition } = boundFilter(table, statement);
  const given = [...equalityFields(condition).keys()];
  if (table.key.fields.every(({ path }) => given.some((each) => path === each || path.startsWith(`${each}.`)))) return;
  fail(
    "ShardKeyNotFound",
    "A multi-update with upsert on a sharded collection needs the whole shard key in its filter",
  );
}

function changeOnShards(
  operation: Operation,
  route: Route,
  shards: readonly Shard[],
  statement: UpdateStatement | DeleteStatement,
  write: Write,
  untracked: Send,
): MaybePromise<ChangeResult> {
  const send = tracked(write, statement, untracked);
  if (statement.multi) {
    return andThen(scatter(shards, send), (results) => ({
      matched: sum(results.map(({ matched }) => matched)),
      modified: sum(results.map(({ modified }) => modified)),
    }));
  }
  const sort = mergeOrderOf(statement.query);
  if (!sort) return changeFirstMatch(shards, send);
  // The ranking is a read, which any migration would make stale.
  write.shards = undefined;
  return andThen(rankShards(operation, route, shards, statement, sort), (ranked) => {
    write.shards = ranked;
    return changeFirstMatch(ranked, send);
  });
}

function changeFirstMatch(shards: readonly Shard[], send: Send): MaybePromise<ChangeResult> {
  let outcome = NO_CHANGE;
  let next = 0;
  const tried = repeat(() =>
    andThen(send(shards[next++]), (result) => {
      outcome = result;
      return result.matched === 0 && next < shards.length;
    }),
  );
  return andThen(tried, () => outcome);
}

/** The shards in the order of their first match under the sort. Those with none come last. */
function rankShards(
  operation: Operation,
  route: Route,
  shards: readonly Shard[],
  { query, parameters, variables }: DeleteStatement,
  sort: SortOrder,
): MaybePromise<Shard[]> {
  const first = { ...query, id: undefined, sort, projection: ONLY_ID };
  const request = { query: first, parameters, variables, batchSize: 2, withSortKeys: true };
  const firsts = scatter(shards, (shard) =>
    andThen(sendCopy("find", operation, route, shard, request), ({ sortKeys }) => ({
      shard,
      key: sortKeys?.[0] ?? AFTER,
    })),
  );
  return andThen(firsts, (each) =>
    each.sort((left, right) => compareKeys(left.key, right.key)).map(({ shard }) => shard),
  );
}

/** Stores an upserted document on the shard that owns its key, which is not the one that made it. */
function placeUpsert(
  router: Router,
  operation: Operation,
  ns: string,
  statement: UpdateStatement,
  made: Doc,
): MaybePromise<ChangeResult> {
  const { documents, errors: refusals } = prepareInserts(encodeBatch([made]));
  if (refusals.length > 0) throw refusals[0].error;
  return router.gates.pass(operation, ns, (write) => {
    const route = router.routeForWrite(operation, ns, true);
    const shard = ownerOf(route, made);
    write.shards = [shard];
    const document = statement.returning === "after" ? project(route, statement, made) : undefined;
    const { bypassValidation, returning } = statement;
    const request = { documents, ordered: true, bypassValidation, returning };
    return andThen(sendRequest("insert", operation, route, shard, request), ({ errors }) => {
      if (errors.length > 0) throw errors[0].error;
      return { matched: 0, modified: 0, upsertedId: made.get("_id"), document };
    });
  });
}

/** The result of a statement that an earlier attempt has made. */
function recall(
  router: Router,
  operation: Operation,
  ns: string,
  statement: UpdateStatement | DeleteStatement,
): ChangeResult | undefined {
  if (statement.multi) refuseRetryableMulti(operation, statement);
  return operation.retry?.recall(statement, (document) => project(router.route(operation, ns), statement, document));
}

/** A shard remembers one change for each statement, so a retry would make the others again. */
function refuseRetryableMulti({ command }: Operation, statement: UpdateStatement | DeleteStatement): never {
  if (command.has("bulkWrite")) fail("InvalidOptions", "Cannot use retryable writes with multi=true");
  const option = "update" in statement ? "multi=true" : "limit=0";
  return fail("InvalidOptions", `Cannot use (or request) retryable writes with ${option}`);
}

function project({ table }: Route, statement: UpdateStatement | DeleteStatement, document: Doc): Doc {
  if (!statement.projection) return document;
  const filter = boundFilter(table, statement);
  return compileProjection(statement.projection, filter.context, filter).apply(document);
}
