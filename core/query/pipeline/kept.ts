// Keeps compiled stages for the later requests of their shape, which have the same list of stages.
import type { Collator } from "../../base/compare.ts";
import type { QueryContext } from "../context.ts";
import type { Expression } from "../expression/tree.ts";
import { partsOf } from "../prepared/parameters.ts";
import { stageDependencies, writesOutput } from "./analysis.ts";
import { compilePipeline } from "./compile.ts";
import type { PipelineCompiler, Runner } from "./definition.ts";
import { allStages, type Pipeline } from "./stage.ts";

interface Kept {
  readonly collator: Collator | undefined;
  /** Folded constants can be of any size, so the garbage collector may take a runner that no request is using. */
  readonly runner: WeakRef<Runner>;
}

/** Null marks the stages that each request must compile for itself. */
const kept = new WeakMap<Pipeline, Kept | null>();

/**
 * Returns what `compile` gives, or gave before. One list must always come with the same way to compile it. Shared stages
 * are compiled without variables, so that none of one request's can reach another.
 */
export function keptRunner(
  pipeline: Pipeline,
  context: QueryContext,
  compile: PipelineCompiler = compilePipeline,
): Runner {
  const { collator } = context;
  let entry = kept.get(pipeline);
  if (entry === undefined && dependsOnRequest(pipeline, context)) {
    entry = null;
    kept.set(pipeline, entry);
  }
  if (entry === null) return compile(pipeline, context);
  const known = entry?.collator === collator ? entry?.runner.deref() : undefined;
  if (known) return known;
  const runner = compile(pipeline, { collator });
  kept.set(pipeline, { collator, runner: new WeakRef(runner) });
  return runner;
}

/** The time and a script's session are among a request's variables, and `$merge` hands them all to its updates. */
function dependsOnRequest(pipeline: Pipeline, { variables }: QueryContext): boolean {
  const { isVolatile, runsJavaScript } = stageDependencies(allStages(pipeline));
  if (isVolatile || runsJavaScript || writesOutput(pipeline)) return true;
  // Only the requests of a user who has logged in have roles.
  return namesVariable(pipeline, (name) => name === "USER_ROLES" || variables?.has(name) === true);
}

/** Looks at the whole tree, since a stage also compiles expressions that it does not evaluate for each document. */
function namesVariable(part: unknown, isWanted: (name: string) => boolean): boolean {
  const node = part as Expression | undefined;
  return node?.kind === "variable" ? isWanted(node.name) : partsOf(part).some((each) => namesVariable(each, isWanted));
}
