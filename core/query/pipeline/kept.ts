// Keeps compiled stages for the later requests of their shape.
import type { QueryContext } from "../context.ts";
import { CompiledTrees } from "../prepared/compiled.ts";
import { stageDependencies, writesOutput } from "./analysis.ts";
import { compilePipeline } from "./compile.ts";
import type { PipelineCompiler, Runner } from "./definition.ts";
import { allStages, type Pipeline } from "./stage.ts";

/** The time and a script's session are among a request's variables, and `$merge` hands them all to its updates. */
const runners = new CompiledTrees<Pipeline, Runner>((pipeline) => {
  const { isVolatile, runsJavaScript } = stageDependencies(allStages(pipeline));
  return isVolatile || runsJavaScript || writesOutput(pipeline);
});

/** One list of stages must always come with the same way to compile it. */
export function keptRunner(
  pipeline: Pipeline,
  context: QueryContext,
  compile: PipelineCompiler = compilePipeline,
): Runner {
  return runners.get(pipeline, context, compile);
}
