// What the router works out of a pipeline's shape, and keeps for all the requests that have it.
import type { Value } from "../../base/values.ts";
import type { SplitPipeline } from "../../query/pipeline/definition.ts";
import { optimize } from "../../query/pipeline/optimize.ts";
import { checkPositions } from "../../query/pipeline/parse.ts";
import { splitPipeline } from "../../query/pipeline/split.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { bind, NO_PARAMETERS, parameterIndexesIn } from "../../query/prepared/parameters.ts";
import { MAX_TOKEN_LENGTH } from "../../query/prepared/shape-cache.ts";
import { nextSubqueryId } from "./subqueries.ts";

export class PreparedPipeline {
  readonly optimized: Pipeline;
  /** A shard can keep its plan only if all the parameters are in the query that the pipeline starts with. */
  readonly id: number | undefined;
  private readonly queryLength: number;
  /** The parameters of the stages after that query. */
  private readonly laterIndexes: readonly number[];
  private readonly splits: (SplitPipeline | undefined)[] = [];
  private onView: { readonly version: number; readonly whole: PreparedPipeline } | undefined;
  /** The latest request's values for the later stages. Once they have come again, there is a pipeline that has them. */
  private latest: { readonly values: readonly Value[]; specialized?: PreparedPipeline } | undefined;

  constructor(
    readonly given: Pipeline,
    id?: number,
  ) {
    checkPositions(given);
    this.optimized = optimize(given);
    this.queryLength = this.optimized[0]?.kind === "match" ? 1 : 0;
    this.laterIndexes =
      id === undefined ? [] : [...new Set(parameterIndexesIn(this.optimized.slice(this.queryLength)))];
    this.id = this.laterIndexes.length > 0 ? undefined : id;
  }

  split(isCollated: boolean): SplitPipeline {
    const split = this.splits[Number(isCollated)] ?? splitPipeline(this.optimized, isCollated);
    this.splits[Number(isCollated)] = split;
    return split;
  }

  /** Returns these stages after those of their view. `version` changes whenever a view does. */
  after(view: Pipeline, version: number): PreparedPipeline {
    if (this.onView?.version !== version) {
      this.onView = { version, whole: new PreparedPipeline([...view, ...this.given], nextSubqueryId()) };
    }
    return this.onView.whole;
  }

  /** A later filter, such as one on a group's count, often has the same values each time. Its plan can then be kept. */
  specializedFor(parameters = NO_PARAMETERS): PreparedPipeline {
    const { laterIndexes, latest, optimized, queryLength } = this;
    if (laterIndexes.length === 0) return this;
    const values = laterIndexes.map((index) => parameters[index]);
    if (!latest?.values.every((value, at) => value === values[at])) {
      this.latest = values.every(isSmall) ? { values } : undefined;
      return this;
    }
    latest.specialized ??= new PreparedPipeline(
      [...optimized.slice(0, queryLength), ...bind(optimized.slice(queryLength), parameters)],
      nextSubqueryId(),
    );
    return latest.specialized;
  }
}

function isSmall(value: Value): boolean {
  return typeof value === "string" ? value.length <= MAX_TOKEN_LENGTH : typeof value !== "object";
}
