import type { Doc } from "../../base/values.ts";
import { runPipeline } from "./run.ts";
import type { StageBody, StageContext } from "./stage.ts";

/** A stage that is short for several others. The optimizer puts them in its place. */
export function composite(specs: Doc[], context: StageContext): StageBody {
  const pipeline = context.parse(specs, context);
  return { run: (input, environment) => runPipeline(pipeline, input, environment), parts: pipeline.stages };
}
