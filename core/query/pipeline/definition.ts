// A row of the table of stages: all that the parser, the optimizer, the splitter and the compiler know of one kind.

import type { Doc, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import type { Dependencies } from "../expression/analysis.ts";
import type { RowSource } from "../rows/rows.ts";
import type { PipelineEnvironment } from "./environment.ts";
import type { Origin } from "./origin.ts";
import type { Path, Pipeline, Stage, StageLabel, StageNode, StageOf } from "./stage.ts";

/** Returns a stage's node, or the stages that it is short for. `parseInner` parses stages inside it. */
export type StageParser = (operand: Value, parseInner: PipelineParser) => StageNode | Stage[];
export type PipelineParser = (specs: readonly Doc[]) => Stage[];

/** A compiled stage or pipeline. It holds no state of a run. Closing its result closes the input. */
export type Runner = (input: RowSource, environment: PipelineEnvironment) => RowSource;
export type PipelineCompiler = (pipeline: Pipeline, context: QueryContext) => Runner;

export interface SplitPipeline {
  readonly shardPart: Pipeline;
  /** Each shard's output is in this order. */
  readonly mergeSort?: StageOf<"sort">;
  readonly mergePart: Pipeline;
}

export interface StageDefinition<S extends Stage = Stage> {
  /** The parsers of the stage's spellings, by name. */
  readonly parsers: Readonly<Record<string, StageParser>>;
  readonly position?: "first" | "last";
  /** The stage reads or writes something besides its input, so a shard cannot run it. */
  readonly reachesOut?: boolean;
  /** The stage looks at one document at a time, so each shard can run it on its own. */
  readonly distributes?: boolean;
  /** Adds what the stage reads, apart from its sub-pipelines. */
  reads?(stage: S, into: Dependencies): void;
  /** Returns the top-level fields of which nothing passes into the output unread, which may be all of them. */
  replaces?(stage: S): readonly string[] | "all";
  /** Returns where the values at a path of the output come from, if that is known. The path has no positions. */
  originOf?(stage: S, path: string): Origin | undefined;
  /** Returns true if it emits one document for each of its input, in order, so that a `$limit` may come before it. */
  isOneToOne?(stage: S): boolean;
  /** Returns the stage's two halves, if it has one for the shards. */
  split?(stage: S, following: Pipeline): SplitPipeline | undefined;
  /** Returns the stages that `explain` shows, where that is not the stage's `spec`. */
  describe?(stage: S): Doc[];
  /** Throws for what the tree alone cannot tell, such as an undefined variable, in sub-pipelines too. */
  compile(stage: S, context: QueryContext, compileInner: PipelineCompiler): Runner;
}

export function stageSpec(name: string, operand: Value): Doc {
  return new Map([[name, operand]]);
}

/** Makes a stage that no user wrote. */
export function makeStage<Node extends StageNode>(node: Node, name: string, operand: Value): Node & StageLabel {
  return { ...node, name, spec: stageSpec(name, operand) };
}

/** Returns the top-level field that setting the path replaces whole, if there is one. */
export function wholeField(path: Path | undefined): Path {
  return path?.length === 1 ? path : [];
}
