// Where a stage reads other documents.
import type { MaybePromise } from "../../../base/pace.ts";
import type { QueryContext } from "../../context.ts";
import type { RowSource } from "../../rows/rows.ts";
import type { PipelineCompiler } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { type CollectionName, fullNamespace } from "../options.ts";
import { sourceOf } from "../source.ts";
import type { Pipeline } from "../stage.ts";

export interface Foreign {
  /** Without a collection, the pipelines make their own documents. */
  readonly collection: CollectionName | undefined;
  /** Only these paths of the documents are needed. */
  readonly paths: readonly string[] | undefined;
  readonly context: QueryContext;
  readonly compileInner: PipelineCompiler;
}

export function openForeign(
  foreign: Foreign,
  pipeline: Pipeline,
  environment: PipelineEnvironment,
): MaybePromise<RowSource> {
  const { collection, paths, context, compileInner } = foreign;
  if (!collection) return compileInner(pipeline, context)(sourceOf([]), environment);
  return environment.aggregate(fullNamespace(collection, environment.db), pipeline, context.variables, paths);
}
