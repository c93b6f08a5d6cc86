// What the optimizer, the splitter and the runner know of a stage.

import type { Doc, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import type { RowSource } from "../rows/rows.ts";
import type { PipelineEnvironment } from "./environment.ts";

/** Top-level field names. Undefined stands for all of them. */
export type Fields = ReadonlySet<string> | undefined;

export const NO_FIELDS: Fields = new Set();

export interface StageContext extends QueryContext {
  /** The stages whose sub-pipelines enclose this one, outermost first. */
  readonly within?: readonly string[];
  /** Parses a sub-pipeline. It is passed in because the table of stages imports every stage. */
  readonly parse: (specs: Doc[], context: StageContext) => Pipeline;
}

/** A parsed stage. It holds no state of a run, so it can run many times. */
export interface StageBody {
  /** `following` are the later stages. */
  run(input: RowSource, environment: PipelineEnvironment, following: readonly Stage[]): RowSource;
  /** The fields that it needs of its input, given those that are needed of its output. Without this: all. */
  needs?(after: Fields): Fields;
  /** Whether a `$match` on this top-level field may as well come before the stage. */
  keeps?(field: string): boolean;
  /** It gives one document for each that it gets, in order, so `$skip` and `$limit` may come before it. */
  readonly oneToOne?: boolean;
  /** The whole of a stage that changes each document by itself. */
  readonly change?: (document: Doc) => Doc;
  /** It looks at one document at a time, so each shard can run it on its own. */
  readonly distributes?: boolean;
  /** Its two halves, if it has one for the shards. Their outputs are merged by `mergeSort`, if there is one. */
  split?(following: readonly Stage[]): SplitPipeline;
  /** One stage that does the work of this one and the next. */
  fuse?(next: Stage): StageBody | undefined;
  /** It reads or writes something besides its input, so a shard cannot run it. */
  readonly reachesOut?: boolean;
  /** It makes documents from nothing. */
  readonly isSource?: boolean;
  readonly position?: "first" | "last";
  /** The stages that it is short for. */
  readonly parts?: readonly Stage[];
  /** The operand of `$skip` or `$limit`. */
  readonly amount?: number;
}

export interface Stage extends StageBody {
  readonly name: string;
  readonly operand: Value;
}

export type StageParser = (operand: Value, context: StageContext) => StageBody;

export interface Pipeline {
  /** The optimized stages, as text. Parsing them gives the same pipeline. */
  readonly specs: Doc[];
  readonly stages: readonly Stage[];
  /** False if its first stage makes its own documents, as `$documents` and `$collStats` do. */
  readonly needsInput: boolean;
  /** Whether it needs nothing but its input, so that one shard can run the whole of it. */
  readonly isLocal: boolean;
}

export interface SplitPipeline {
  readonly shardPart: Doc[];
  /** Each shard's output is in this order, and holds the fields that it names. */
  readonly mergeSort?: Doc;
  readonly mergePart: Doc[];
}

export function stageSpec(name: string, operand: Value): Doc {
  return new Map([[name, operand]]);
}

export function unionOf(...sets: (Iterable<string> | undefined)[]): Fields {
  const union = new Set<string>();
  for (const set of sets) {
    if (!set) return undefined;
    for (const field of set) union.add(field);
  }
  return union;
}

/** The fields but for one that a stage sets whole, given as the parts of its path. */
export function without(fields: Fields, path: readonly string[] | undefined): Fields {
  return fields && path?.length === 1 ? new Set([...fields].filter((field) => field !== path[0])) : fields;
}

export function neededFields(stages: readonly Stage[]): Fields {
  return stages.reduceRight<Fields>((after, stage) => stage.needs?.(after), undefined);
}

/** What the `$skip` and `$limit` stages at the front come to, and how many of them there are. */
export function leadingPage(stages: readonly Stage[]): { skip: number; limit: number | undefined; length: number } {
  let skip = 0;
  let limit: number | undefined;
  let length = 0;
  for (const { name, amount } of stages) {
    if (amount === undefined) break;
    if (name === "$limit") {
      limit = Math.min(limit ?? amount, amount);
    } else {
      // A limit of zero would mean none to a find, so a skip that leaves nothing stays a stage.
      if (limit !== undefined && limit <= amount) break;
      if (limit !== undefined) limit -= amount;
      skip += amount;
    }
    length++;
  }
  return { skip, limit, length };
}

/** How many documents the stages read at most, if a `$limit` at their front says. */
export function parseWriteConcern(stages: readonly Stage[]): number | undefined {
  const { skip, limit } = leadingPage(stages);
  return limit !== undefined && Number.isSafeInteger(skip + limit) ? skip + limit : undefined;
}

/** Whether any field name or string, at any depth of a stage's text, passes the test. */
export function mentions(value: Value, test: (word: string) => boolean): boolean {
  if (typeof value === "string") return test(value);
  if (Array.isArray(value)) return value.some((item) => mentions(item, test));
  if (!(value instanceof Map)) return false;
  for (const [name, field] of value) {
    if (test(name) || mentions(field, test)) return true;
  }
  return false;
}

export function isRandomOperator(word: string): boolean {
  return word === "$rand" || word === "$sample" || word === "$sampleRate";
}
