// The cursor of `aggregate`, and the commands of the methods that run a pipeline.
import type { Document } from "bson";
import type { MaybePromise } from "../../../base/pace.ts";
import type { Reply } from "../../../base/request.ts";
import type { Doc } from "../../../base/values.ts";
import { FILTER, PIPELINE } from "../../../query/prepared/parameters.ts";
import {
  type AggregateOptions,
  type CountOptions,
  commandBody,
  copyOptions,
  type ExplainLike,
} from "../call-options.ts";
import { toDoc } from "../codec/to-value.ts";
import { invalidArgument } from "../errors.ts";
import type { Method, MethodCall } from "../prepared-calls.ts";
import type { Scope } from "../scope.ts";
import type { Sort } from "../types.ts";
import { cursorDoc } from "./command-cursor.ts";
import { AbstractCursor } from "./cursor.ts";

const AGGREGATE_OPTIONS = ["allowDiskUse", "bypassDocumentValidation", "collation", "hint", "let"] as const;

const AGGREGATE: Method<AggregateOptions> = {
  name: "aggregate",
  kind: "read",
  selection: PIPELINE,
  command: (call) => aggregateCommand(call, call.selection as Document[], cursorDoc(call.options ?? {})),
};

const AGGREGATE_AND_WRITE: Method<AggregateOptions> = {
  name: "aggregateAndWrite",
  kind: "pipelineWrite",
  selection: PIPELINE,
  command: (call) => aggregateCommand(call, call.selection as Document[], new Map()),
};

export const COUNT_DOCUMENTS: Method<CountOptions> = {
  name: "countDocuments",
  kind: "read",
  selection: FILTER,
  command(call) {
    const { selection, options } = call;
    const pipeline: Document[] = [{ $match: selection }];
    if (typeof options?.skip === "number") pipeline.push({ $skip: options.skip });
    if (typeof options?.limit === "number") pipeline.push({ $limit: options.limit });
    pipeline.push({ $group: { _id: 1, n: { $sum: 1 } } });
    return aggregateCommand(call, pipeline, new Map());
  },
};

function aggregateCommand(
  { target, options, bson }: MethodCall<AggregateOptions>,
  stages: Document[],
  cursor: Doc,
): Doc {
  const pipeline = stages.map((stage) => toDoc(stage, bson));
  const body = commandBody("aggregate", target).set("pipeline", pipeline);
  return copyOptions(body, options, AGGREGATE_OPTIONS, bson).set("cursor", cursor);
}

export class AggregationCursor<T = Document> extends AbstractCursor<T, AggregateOptions> {
  readonly pipeline: Document[];

  /** @internal `target` is a collection, or 1 for the database. */
  constructor(
    parent: Scope,
    private readonly target: string | 1,
    pipeline: Document[],
    options?: AggregateOptions,
  ) {
    const { out, ...rest } = options ?? {};
    super(parent, rest);
    if (!Array.isArray(pipeline)) invalidArgument('Argument "pipeline" must be an array of aggregation stages');
    this.pipeline = out === undefined ? [...pipeline] : [...pipeline, { $out: out }];
  }

  private get method(): Method<AggregateOptions> {
    const last = this.pipeline.at(-1);
    return (last?.$out ?? last?.$merge) ? AGGREGATE_AND_WRITE : AGGREGATE;
  }

  private command(scope: Scope): Doc {
    return scope.commandOf(this.method, this.target, this.pipeline);
  }

  protected start(scope: Scope): MaybePromise<Reply> {
    if (this.options.explain) return scope.explainAsCursor(this.command(scope), this.options.explain);
    return scope.call(this.method, this.target, this.pipeline);
  }

  clone(): AggregationCursor<T> {
    return new AggregationCursor(this.parent, this.target, this.pipeline, this.options);
  }

  override map<U>(transform: (document: T) => U): AggregationCursor<U> {
    return super.map(transform) as AggregationCursor<U>;
  }

  async explain(verbosity?: ExplainLike): Promise<Document> {
    const scope = this.parent.with(this.options);
    return scope.explain(this.command(scope), verbosity);
  }

  addStage<U = T>(stage: Document): AggregationCursor<U> {
    this.requireUnstarted();
    this.pipeline.push(stage);
    return this as unknown as AggregationCursor<U>;
  }

  group<U = T>($group: Document): AggregationCursor<U> {
    return this.addStage({ $group });
  }

  project<U extends Document = Document>($project: Document): AggregationCursor<U> {
    return this.addStage({ $project });
  }

  match($match: Document): AggregationCursor<T> {
    return this.addStage({ $match });
  }

  sort($sort: Sort): AggregationCursor<T> {
    return this.addStage({ $sort });
  }

  skip($skip: number): AggregationCursor<T> {
    return this.addStage({ $skip });
  }

  limit($limit: number): AggregationCursor<T> {
    return this.addStage({ $limit });
  }

  lookup($lookup: Document): AggregationCursor<T> {
    return this.addStage({ $lookup });
  }

  unwind($unwind: Document | string): AggregationCursor<T> {
    return this.addStage({ $unwind });
  }

  redact($redact: Document): AggregationCursor<T> {
    return this.addStage({ $redact });
  }

  geoNear($geoNear: Document): AggregationCursor<T> {
    return this.addStage({ $geoNear });
  }

  out($out: string | { db: string; coll: string }): AggregationCursor<T> {
    return this.addStage({ $out });
  }
}
