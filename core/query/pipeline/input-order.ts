// Takes the sort out of a `$setWindowFields` or a `$densify`, so that an index or the shards can do it. Where only the first
// rows are read, it also limits the input to the rows that those depend on.

import type { Doc } from "../../base/values.ts";
import { beforePositions } from "../paths.ts";
import type { SortOrder } from "../sort.ts";
import { makeStage } from "./definition.ts";
import { wholeNumber } from "./options.ts";
import { originBeside } from "./origin.ts";
import { demandOf, type Pipeline, type Stage, type StageOf, type WindowOutput } from "./stage.ts";
import { limitStages } from "./stages/sort.ts";

const LOOKING_BACK = new Set(["$rank", "$denseRank", "$documentNumber", "$locf", "$expMovingAvg"]);
/** These check every row of a partition before they give a result. */
const READING_ALL = new Set(["$linearFill", "$minMaxScaler"]);

export function separateSorts(given: Pipeline): Pipeline {
  // A `$merge` may move documents ahead in the index that gives the order, which would then give them again without end.
  if (given.at(-1)?.kind === "merge") return given;
  const pipeline = given.filter((stage, at) => stage.kind !== "sort" || !leavesSorted(given[at - 1], stage.order));
  return pipeline.flatMap((stage, at): Pipeline => {
    if ((stage.kind !== "window" && stage.kind !== "densify") || stage.isSorted) return [stage];
    const order = stage.kind === "window" ? orderOf(stage) : orderOfPoints(stage);
    if (!order) return [stage];
    const ahead = stage.kind === "window" ? Math.max(0, ...stage.outputs.map(rowsAhead)) : 0;
    const needed = (demandOf(pipeline.slice(at + 1)) ?? Infinity) + ahead;
    const sort = order.length === 0 || isSortedBy(pipeline[at - 1], order) ? [] : [sortStageOf(order, stage)];
    return [...sort, ...limitStages(Number.isSafeInteger(needed) ? needed : undefined), { ...stage, isSorted: true }];
  });
}

/** Returns undefined if no `$sort` can give the stage's order. */
function orderOf({ partitionBy, sortBy = [] }: StageOf<"window">): SortOrder | undefined {
  if (sortBy.some(({ meta }) => meta)) return undefined;
  if (partitionBy.kind === "constant") return sortBy;
  if (partitionBy.kind !== "path" || partitionBy.path === "") return undefined;
  const { path } = partitionBy;
  return [{ path, descending: false }, ...sortBy.filter((field) => field.path !== path)];
}

/** A `$sort` would not keep together the partitions that are arrays, nor the rows whose path meets one. */
function orderOfPoints({ path, partitionPaths }: StageOf<"densify">): SortOrder | undefined {
  return partitionPaths.length === 0 && path.length === 1 ? [{ path: path[0], descending: false }] : undefined;
}

function isSortedBy(stage: Stage | undefined, order: SortOrder): boolean {
  return stage?.kind === "sort" && startsWith(stage.order, order);
}

/** Returns true for a window whose output is in this order. */
function leavesSorted(stage: Stage | undefined, order: SortOrder): boolean {
  if (stage?.kind !== "window") return false;
  const written = stage.outputs.map(({ path }) => path);
  const isKept = order.every(({ path, meta }) => !meta && originBeside(beforePositions(path), written)?.isExact);
  return isKept && startsWith(orderOf(stage) ?? [], order);
}

function startsWith(given: SortOrder, order: SortOrder): boolean {
  return order.every(
    ({ path, descending }, at) => given[at]?.path === path && given[at].descending === descending && !given[at].meta,
  );
}

function sortStageOf(order: SortOrder, { name }: Stage): Stage {
  const spec: Doc = new Map(order.map(({ path, descending }) => [path, descending ? -1 : 1]));
  return { ...makeStage({ kind: "sort", order }, "$sort", spec), name };
}

/** Returns how many rows after its own an output may depend on. */
function rowsAhead({ call, window }: WindowOutput): number {
  if (LOOKING_BACK.has(call.operator)) return 0;
  if (call.operator === "$shift") return wholeNumber(call.options?.get("by")) ?? Infinity;
  const isCounted = window?.by === "documents" && !READING_ALL.has(call.operator);
  return (isCounted && window.upper?.kind === "constant" ? wholeNumber(window.upper.value) : undefined) ?? Infinity;
}
