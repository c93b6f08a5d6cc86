// The stages that the engine can stand in for ahead of a group or a top-k: an `$unwind`, a `$match` on its elements, and
// stages that rename or compute top-level fields. Those make no document: a later path becomes what defined it.

import type { Operand, Rows, SortOperand, Test } from "../../../bindings/engine/programs.ts";
import { sum } from "../../base/sum.ts";
import { lowerConstant, lowerExpression, type PathResolver, storedPath } from "../../query/expression/lower.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { firstPart } from "../../query/paths.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { conditionOf } from "../../query/pipeline/stages/filtering.ts";
import { unchangedFields } from "../../query/pipeline/stages/reshaping.ts";
import type { ProjectionTree } from "../../query/projection/parse.ts";
import type { SortOrder } from "../../query/sort.ts";
import { compilePredicate } from "./predicate.ts";

/** The rows that the engine makes of each document. */
export interface RowPlan {
  readonly unwind?: string;
  /** The filter on the unwound rows. It is lowered when the scan opens, because that needs its constants. */
  readonly condition?: Condition;
  /** The computed fields. A document for which one of them might be an error is left to the host. */
  readonly computed: readonly Operand[];
}

export interface PushedStages {
  readonly rows: RowPlan;
  /** How many stages the rows stand for. */
  readonly length: number;
  /** Resolves the paths of the documents that those stages emit. */
  readonly resolve: PathResolver;
  readonly isReshaped: boolean;
}

/** A definition is written out wherever it is used, so a chain of them could grow exponentially. */
const MAX_DEFINITION_SIZE = 64;

const sizeOf = ({ operands = [] }: Operand): number => 1 + sum(operands.map(sizeOf));
const isWithin = (path: string, outer: string): boolean => `${path}.`.startsWith(`${outer}.`);

/** The engine compares without a collation. */
export function pushStages(pipeline: Pipeline): PushedStages {
  const [first, second] = pipeline;
  const unwind =
    first.kind === "unwind" && !first.indexPath && !first.preservesEmpty ? first.path.join(".") : undefined;
  const condition = second?.kind === "match" && unwind?.includes(".") === false ? conditionOf(second) : undefined;
  const unshapedLength = Number(unwind !== undefined) + Number(condition !== undefined);
  const computed: Operand[] = [];
  let resolve: PathResolver = (path) => {
    if (unwind === undefined) return path === "" ? { operator: "root" } : storedPath(path);
    return path !== unwind && isWithin(unwind, path) ? undefined : storedPath(path);
  };
  let length = unshapedLength;
  for (const stage of pipeline.slice(length)) {
    const reshaped: PathResolver | undefined =
      stage.kind === "project" ? reshape(stage.projection, resolve, computed) : undefined;
    if (!reshaped) break;
    resolve = reshaped;
    length++;
  }
  return { rows: { unwind, condition, computed }, length, resolve, isReshaped: length > unshapedLength };
}

/** Returns the paths of a projection's output, if the engine can follow it, and adds what it computes to `computed`. */
function reshape(projection: ProjectionTree, before: PathResolver, computed: Operand[]): PathResolver | undefined {
  const { fields } = projection;
  const defined = new Map<string, Operand>();
  for (const field of fields) {
    if (field.kind !== "compute") continue;
    const operand = field.path.includes(".") ? undefined : lowerExpression(field.expression, before);
    if (!operand || sizeOf(operand) > MAX_DEFINITION_SIZE) return undefined;
    defined.set(field.path, operand);
  }
  for (const operand of defined.values()) if (operand.operands) computed.push(operand);
  const isUnchanged = unchangedFields(projection);
  return (path) => {
    const name = firstPart(path);
    const operand = defined.get(name);
    if (operand?.path !== undefined) return storedPath(operand.path + path.slice(name.length));
    if (operand) return path === name ? operand : undefined;
    const isKept = isUnchanged(name) || fields.some((field) => field.kind === "keep" && isWithin(path, field.path));
    return path !== "" && isKept ? before(path) : undefined;
  };
}

/** `evaluated` are the operands that the sink evaluates for every row anyway. */
export function engineRows({ unwind, condition, computed }: RowPlan, evaluated: readonly Operand[]): Rows {
  // Each of these always holds, but is in doubt where its operand is.
  const children = computed
    .filter((operand) => !evaluated.includes(operand))
    .map(
      (operand): Test => ({
        kind: "expression",
        operand: { operator: "or", operands: [operand, lowerConstant(true)] },
      }),
    );
  if (condition) children.unshift(compilePredicate(condition));
  return { unwind, filter: children.length > 0 ? { kind: "and", children } : undefined };
}

export function pushSort(order: SortOrder, { resolve, isReshaped }: PushedStages): SortOperand[] | undefined {
  const sort: SortOperand[] = [];
  for (const { path, descending, meta } of order) {
    const operand = meta ? undefined : resolve(path);
    if (!operand) return undefined;
    sort.push({ operand: isReshaped ? asExpression(operand) : operand, descending });
  }
  return sort;
}

/** A sort walks a bare path through the stored arrays, which a stage may have changed. This leaves those to the host. */
function asExpression(operand: Operand): Operand {
  return operand.path === undefined ? operand : { operator: "cond", operands: [lowerConstant(true), operand, operand] };
}
