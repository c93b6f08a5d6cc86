import type { Document } from "bson";
import type { MaybePromise } from "../../../base/pace.ts";
import type { Reply } from "../../../base/request.ts";
import type { Doc } from "../../../base/values.ts";
import { type AggregateOptions, command, copyOptions, type ExplainLike } from "../call-options.ts";
import { toDoc } from "../codec/to-value.ts";
import { invalidArgument } from "../errors.ts";
import type { Scope } from "../scope.ts";
import type { Sort } from "../types.ts";
import { cursorDoc } from "./command-cursor.ts";
import { AbstractCursor } from "./cursor.ts";

const AGGREGATE_OPTIONS = ["allowDiskUse", "bypassDocumentValidation", "collation", "hint", "let"] as const;

/** The command lacks only its `cursor` field. */
export function aggregateCommand(
  scope: Scope,
  target: string | 1,
  pipeline: Document[],
  options?: AggregateOptions,
): Doc {
  const stages = pipeline.map((stage) => toDoc(stage, scope.bson));
  return copyOptions(command("aggregate", target).set("pipeline", stages), options, AGGREGATE_OPTIONS, scope.bson);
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

  private get writes(): boolean {
    const last = this.pipeline.at(-1);
    return Boolean(last?.$out ?? last?.$merge);
  }

  private command(scope: Scope): Doc {
    const body = aggregateCommand(scope, this.target, this.pipeline, this.options);
    return body.set("cursor", cursorDoc(this.writes ? {} : this.options));
  }

  protected start(scope: Scope): MaybePromise<Reply> {
    const body = this.command(scope);
    if (this.options.explain) return scope.explainAsCursor(body, this.options.explain);
    return scope.run(body, this.writes ? "pipelineWrite" : "read");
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
