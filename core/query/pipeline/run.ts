import type { RowSource } from "../rows/rows.ts";
import type { PipelineEnvironment } from "./environment.ts";
import { PacedSource, sourceOf } from "./source.ts";
import type { Fields, Pipeline } from "./stage.ts";

/**
 * Returns the pipeline's output, and reads nothing before its first `next`. Closing it closes the input, of which only
 * the given `fields` are decoded.
 */
export function runPipeline(
  pipeline: Pipeline,
  input: RowSource | undefined,
  environment: PipelineEnvironment,
  fields?: Fields,
): RowSource {
  const { stages } = pipeline;
  let source = new PacedSource(input ?? sourceOf([]), environment, fields);
  for (let at = 0; at < stages.length; at++) {
    const fused = at + 1 < stages.length ? stages[at].fuse?.(stages[at + 1]) : undefined;
    const stage = fused ?? stages[at];
    if (fused) at++;
    source = new PacedSource(stage.run(source, environment, stages.slice(at + 1)), environment);
  }
  return source;
}
