// Explains an operation: in mongod's shape for an unsharded collection, and in that of mongos for a sharded one.

import { type MaybePromise, scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, integer, isDoc, isNumeric, toNumber, type Value } from "../../base/values.ts";
import { describePipeline } from "../../query/pipeline/analysis.ts";
import { operandOf } from "../../query/pipeline/stage.ts";
import type { DeleteStatement, LogicalQuery, Selection, UpdateStatement } from "../../query/query.ts";
import type { Shard } from "../../replication/shard.ts";
import type { ExplainRequest, Verbosity } from "../../shard/messages.ts";
import { MONGODB_VERSION } from "../config/topology.ts";
import { type Aggregation, type AggregationPlan, withPlan } from "./aggregation.ts";
import type { Operation } from "./operation.ts";
import { countAsPipeline, type Find, findAsPipeline, shardPartOfFind } from "./reads.ts";
import type { Route } from "./route.ts";
import { type Router, retryStale } from "./router.ts";
import { type OwnFields, sendRequest } from "./shard-request.ts";
import { targetShards } from "./targeting.ts";

export type Explained =
  | { readonly kind: "find"; readonly request: Find }
  | { readonly kind: "count"; readonly request: Selection }
  | { readonly kind: "update"; readonly request: UpdateStatement }
  | { readonly kind: "delete"; readonly request: DeleteStatement };

export function explainQuery(
  router: Router,
  operation: Operation,
  ns: string,
  explained: Explained,
  verbosity: Verbosity,
): MaybePromise<Doc> {
  const { kind } = explained;
  return retryStale(async () => {
    const isWrite = kind === "update" || kind === "delete";
    const route = isWrite ? router.routeForWrite(operation, ns, false) : router.route(operation, ns);
    if (route.view) {
      const aggregation = kind === "find" ? findAsPipeline(explained.request) : countAsPipeline(explained.request);
      return explainAggregation(router, operation, ns, aggregation, verbosity);
    }
    const shards = targetShards(route, explained.request);
    const part: Selection =
      kind === "find" && shards.length > 1 ? shardPartOfFind(explained.request) : explained.request;
    const answers = await scatter(shards, (shard) =>
      explainOn(router, operation, route, shard, { ...part, explains: kind, verbosity } as OwnFields<ExplainRequest>),
    );
    if (!route.table) return router.actsAsMongos(operation) ? nameShard(answers[0], shards[0]) : answers[0];
    const merge = part.query.sort ? "SHARD_MERGE_SORT" : "SHARD_MERGE";
    const isBatch = isWrite && !(explained.request.returning && shards.length === 1);
    const stage = isBatch ? "SHARD_WRITE" : shards.length === 1 ? "SINGLE_SHARD" : merge;
    return combine(stage, shards, answers, kind === "find" && shards.length > 1 ? explained.request.query : {});
  });
}

export function explainAggregation(
  router: Router,
  operation: Operation,
  ns: string,
  aggregation: Aggregation,
  verbosity: Verbosity,
): MaybePromise<Doc> {
  return withPlan(router, operation, ns, aggregation, async (plan) => {
    const { route, shards, request, split } = plan;
    if (!route) return doc({ stages: describePipeline(split?.mergePart ?? []) });
    const answers = await scatter(shards, (shard) =>
      explainOn(router, operation, route, shard, { ...request, explains: "aggregate", verbosity }),
    );
    if (!route.table) {
      const whole = appendStages(answers[0], plan);
      return router.actsAsMongos(operation) ? nameShard(whole, shards[0]) : whole;
    }
    const mergeSort = split?.mergeSort && { $mergeCursors: { sort: operandOf(split.mergeSort) } };
    return doc({
      mergeType: split && "router",
      splitPipeline: split
        ? {
            shardsPart: describePipeline(split.shardPart),
            mergerPart: [mergeSort ?? { $mergeCursors: {} }, ...describePipeline(split.mergePart)],
          }
        : null,
      shards: new Map(shards.map(({ name }, at) => [name, answers[at]])),
    });
  });
}

/** Returns the shard's explanation, whose `serverInfo` names the member that the read preference chose. */
async function explainOn(
  { topology }: Router,
  operation: Operation,
  route: Route,
  shard: Shard,
  fields: OwnFields<ExplainRequest>,
): Promise<Doc> {
  const answer = new Map(await sendRequest("explain", operation, route, shard, fields));
  const id = (answer.get("member") as number | undefined) ?? topology.membersOf(shard.name)[0].id;
  const address = topology.addressOf({ shard: shard.name, id });
  const colon = address.lastIndexOf(":");
  answer.delete("member");
  const server = { host: address.slice(0, colon), port: Number(address.slice(colon + 1)), version: MONGODB_VERSION };
  return answer.set("serverInfo", doc(server));
}

/** Returns one shard's explanation, followed by the stages that the router ran for it. */
function appendStages(answer: Doc, { split }: AggregationPlan): Doc {
  if (!split) return answer;
  const stages = (answer.get("stages") as Value[] | undefined) ?? [doc({ $cursor: answer })];
  return doc({ stages: [...stages, ...describePipeline(split.mergePart)] });
}

/** Says which shard holds an unsharded collection, where tools written for mongos look for it. */
function nameShard(answer: Doc, { name }: Shard): Doc {
  const planner = answer.get("queryPlanner");
  if (!isDoc(planner)) return new Map(answer).set("shards", new Map([[name, answer]]));
  const winningPlan = new Map(planner.get("winningPlan") as Doc).set("shards", [plannerOf(name, answer)]);
  return new Map(answer).set("queryPlanner", new Map(planner).set("winningPlan", winningPlan));
}

function withShardName(shardName: string, part: Value | undefined): Doc {
  return new Map([["shardName", shardName], ...(part as Doc)]);
}

function plannerOf(shardName: string, answer: Doc): Doc {
  return withShardName(shardName, answer.get("queryPlanner")).set("serverInfo", answer.get("serverInfo") as Doc);
}

function combine(
  stage: string,
  shards: readonly Shard[],
  answers: Doc[],
  page: Pick<LogicalQuery, "skip" | "limit">,
): Doc {
  const planners = shards.map(({ name }, at) => plannerOf(name, answers[at]));
  const queryPlanner = { mongosPlannerVersion: 1, winningPlan: { stage, shards: planners } };
  if (!answers[0].has("executionStats")) return doc({ queryPlanner });
  const parts = shards.map(({ name }, at) => withShardName(name, answers[at].get("executionStats")));
  const figures = (name: string): number[] =>
    parts
      .map((part) => part.get(name))
      .filter(isNumeric)
      .map(toNumber);
  const { skip = 0, limit = Number.POSITIVE_INFINITY } = page;
  const totals = {
    nReturned: integer(Math.min(Math.max(sum(figures("nReturned")) - skip, 0), limit)),
    executionTimeMillis: integer(sum(figures("executionTimeMillis"))),
    totalKeysExamined: integer(sum(figures("totalKeysExamined"))),
    totalDocsExamined: integer(sum(figures("totalDocsExamined"))),
  };
  return doc({ queryPlanner, executionStats: { ...totals, executionStages: { stage, ...totals, shards: parts } } });
}
