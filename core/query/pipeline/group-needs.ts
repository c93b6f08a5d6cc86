// What a `$group` needs of its input, by which an index can spare it the reading of most documents.
import type { AccumulatorCall } from "../accumulator/accumulator.ts";
import { ORDERLESS } from "../accumulator/operators.ts";
import type { Expression } from "../expression/tree.ts";
import type { GroupEnds, Needs } from "../plan/needs.ts";
import type { SortOrder } from "../sort.ts";
import { stageDependencies } from "./analysis.ts";
import type { Pipeline, Stage, StageOf } from "./stage.ts";
import { definitionOf } from "./stage-table.ts";

/** The end of its group that an accumulator takes its value from. */
interface End {
  readonly order: SortOrder | "query";
  readonly isLast: boolean;
  /** The accumulator passes over the documents that are null or missing at this path. */
  readonly needingValue?: string;
}

interface Input {
  /** True if the input is in an order that the pipeline asked for. */
  readonly isSorted: boolean;
  /** True if a `$skip` or a `$limit` counts the input's documents, so that none may be left out. */
  readonly isPaged: boolean;
}

/** Returns undefined unless the stages lead to a `$group`. */
export function needsOf(stages: Pipeline, { isSorted, isPaged }: Input): Needs | undefined {
  const group = stages.find((stage) => !takesOneAtATime(stage));
  if (group?.kind !== "group") return undefined;
  const ignoresOrder = group.fields.every(({ call }) => ORDERLESS.has(call.operator) || call.operator === "$addToSet");
  if (group !== stages[0]) return { ignoresOrder };
  const { paths, metadata } = stageDependencies([group]);
  return {
    paths: paths.has("") || metadata.size > 0 ? undefined : [...paths],
    ends: isPaged ? undefined : endsOf(group, isSorted),
    ignoresOrder,
  };
}

function takesOneAtATime(stage: Stage): boolean {
  return stage.kind === "lookup" || definitionOf(stage).distributes === true;
}

function endsOf({ key, fields }: StageOf<"group">, isSorted: boolean): GroupEnds | undefined {
  const keys = (key.kind === "object" ? key.args : key.kind === "constant" ? [] : [key]).map(pathOf);
  const ends = fields.map(({ call }) => endOf(call));
  if (!keys.every((each) => each !== undefined) || !ends.every((each) => each !== undefined)) return undefined;
  const order = ends.at(0)?.order;
  if (ends.some((end) => JSON.stringify(end.order) !== JSON.stringify(order))) return undefined;
  const takesLast = ends.some(({ isLast }) => isLast);
  const takesFirst = !takesLast || ends.some(({ isLast }) => !isLast);
  // Without a sort, MongoDB follows an index only for one end by one key. Otherwise the natural order decides.
  if (order === "query" && !isSorted && ((takesFirst && takesLast) || keys.length !== 1)) return undefined;
  // Of several keys, a missing one and a null one make two groups.
  const needingValues = [...(keys.length > 1 ? keys : []), ...ends.flatMap((end) => end.needingValue ?? [])];
  return { keys, order, takesFirst, takesLast, needingValues };
}

function endOf({ operator, args, sortBy }: AccumulatorCall): End | undefined {
  if (operator === "$first" || operator === "$last") return { order: "query", isLast: operator === "$last" };
  if (operator === "$top" || operator === "$bottom") {
    return sortBy?.every(({ meta }) => !meta) ? { order: sortBy, isLast: operator === "$bottom" } : undefined;
  }
  const path = operator === "$min" || operator === "$max" ? pathOf(args[0]) : undefined;
  if (path === undefined) return undefined;
  return { order: [{ path, descending: false }], isLast: operator === "$max", needingValue: path };
}

function pathOf(expression: Expression): string | undefined {
  return expression.kind === "path" && expression.path !== "" ? expression.path : undefined;
}
