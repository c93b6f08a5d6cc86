import type { PipelineEnvironment, Source } from "./environment.ts";
import { PacedSource, sourceOf } from "./source.ts";
import type { Pipeline } from "./stage.ts";

/** Nothing is read before the first `next`. Its batches are never empty. Closing the result closes the input. */
export function runPipeline(pipeline: Pipeline, input: Source | undefined, environment: PipelineEnvironment): Source {
  const { stages } = pipeline;
  let source = new PacedSource(input ?? sourceOf([]), environment);
  for (let at = 0; at < stages.length; at++) {
    const fused = at + 1 < stages.length ? stages[at].fuse?.(stages[at + 1]) : undefined;
    const stage = fused ?? stages[at];
    if (fused) at++;
    source = new PacedSource(stage.run(source, environment, stages.slice(at + 1)), environment);
  }
  return source;
}
