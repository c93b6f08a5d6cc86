// The stages that the engine can stand in for ahead of a group or a top-k: `$unwind`s, a `$match` on their elements, and
// stages that rename or compute top-level fields. Those make no document: a later path becomes what defined it.

import type { Operand, Rows, SortOperand, Test, Unwind } from "../../../bindings/engine/programs.ts";
import { sum } from "../../base/sum.ts";
import {
  lowerConstant,
  lowerExpression,
  lowerPathBelow,
  type PathResolver,
  storedPath,
} from "../../query/expression/lower.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { firstPart } from "../../query/paths.ts";
import type { Pipeline, StageOf } from "../../query/pipeline/stage.ts";
import { conditionOf } from "../../query/pipeline/stages/filtering.ts";
import { unchangedFields } from "../../query/pipeline/stages/reshaping.ts";
import type { ProjectionTree } from "../../query/projection/parse.ts";
import type { SortOrder } from "../../query/sort.ts";
import { compilePredicate } from "./predicate.ts";

/** The rows that the engine makes of each document. */
export interface RowPlan {
  readonly unwinds: readonly Unwind[];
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
const MAX_UNWINDS = 4;

const sizeOf = ({ operands = [] }: Operand): number => 1 + sum(operands.map(sizeOf));
const isWithin = (path: string, outer: string): boolean => `${path}.`.startsWith(`${outer}.`);

/** The engine compares without a collation. */
export function pushStages(pipeline: Pipeline): PushedStages {
  const unwinds = leadingUnwinds(pipeline);
  const next = pipeline.at(unwinds.length);
  const mayFilter = unwinds.length > 0 && unwinds.every(({ path }) => !path.includes("."));
  const condition = mayFilter && next?.kind === "match" ? conditionOf(next) : undefined;
  const unshapedLength = unwinds.length + Number(condition !== undefined);
  const computed: Operand[] = [];
  let resolve: PathResolver = (path) => {
    if (path === "") return unwinds.length === 0 ? { operator: "root" } : undefined;
    return holdsUnwound(path, unwinds) ? undefined : storedPath(path);
  };
  let length = unshapedLength;
  for (const stage of pipeline.slice(length)) {
    let reshaped: PathResolver | undefined;
    if (stage.kind === "project") reshaped = reshape(stage.projection, resolve, computed);
    if (stage.kind === "unwind" && !condition) reshaped = unwindComputed(stage, resolve, computed, unwinds);
    if (!reshaped) break;
    resolve = reshaped;
    length++;
  }
  return { rows: { unwinds, condition, computed }, length, resolve, isReshaped: length > unshapedLength };
}

function leadingUnwinds(pipeline: Pipeline): Unwind[] {
  const unwinds: Unwind[] = [];
  for (const stage of pipeline) {
    if (stage.kind !== "unwind" || unwinds.length === MAX_UNWINDS) break;
    const { indexPath = [], preservesEmpty } = stage;
    const unwind = { path: stage.path.join("."), preservesEmpty, indexName: indexPath.at(0) };
    const all = [...unwinds, unwind];
    const usesIndex = all.some(({ path }) => all.some(({ indexName }) => firstPart(path) === indexName));
    const repeatsIndex = unwinds.some(({ indexName }) => indexName !== undefined && indexName === unwind.indexName);
    if (indexPath.length > 1 || usesIndex || repeatsIndex || holdsUnwound(unwind.path, unwinds)) break;
    unwinds.push(unwind);
  }
  return unwinds;
}

/**
 * Adds the `$unwind` of a top-level field that is the only one computed so far, and returns the paths of its output. Another
 * computed field would not be checked for errors in a document that gives no row.
 */
function unwindComputed(
  { path: [name, ...below], indexPath, preservesEmpty }: StageOf<"unwind">,
  before: PathResolver,
  computed: Operand[],
  unwinds: Unwind[],
): PathResolver | undefined {
  const operand = before(name);
  if (below.length > 0 || indexPath || unwinds.length === MAX_UNWINDS) return undefined;
  if (computed.length !== 1 || computed[0] !== operand) return undefined;
  const cell = `\0${unwinds.length}`;
  unwinds.push({ path: cell, preservesEmpty, operand: computed.pop() });
  return (path) => (firstPart(path) === name ? storedPath(cell + path.slice(name.length)) : before(path));
}

/** Returns true if the path leads to an object that has an unwound array in it, and so is not as it is stored. */
function holdsUnwound(path: string, unwinds: readonly Unwind[]): boolean {
  return unwinds.some((unwind) => path !== unwind.path && isWithin(unwind.path, path));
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
    if (operand && path === name) return operand;
    // Two paths in turn do not go through arrays as one long path does.
    if (operand?.path !== undefined) return { operator: "path", path: operand.path + path.slice(name.length) };
    if (operand) return lowerPathBelow(operand, path.slice(name.length + 1));
    const isKept = isUnchanged(name) || fields.some((field) => field.kind === "keep" && isWithin(path, field.path));
    return path !== "" && isKept ? before(path) : undefined;
  };
}

/** `evaluated` are the operands that the sink evaluates for every row anyway. */
export function engineRows({ unwinds, condition, computed }: RowPlan, evaluated: readonly Operand[]): Rows {
  // Each of these always holds, but is in doubt where its operand is.
  const children = computed
    .filter((operand) => !evaluated.includes(operand))
    .map(
      (operand): Test => ({
        kind: "expression",
        operand: { operator: "or", operands: [operand, lowerConstant(true)] },
      }),
    );
  if (condition) children.unshift(withoutHost(compilePredicate(condition)));
  return { unwinds, filter: children.length > 0 ? { kind: "and", children } : undefined };
}

/** Each unwound row is tested twice, and must get the same verdict. The host may put its own off at any time. */
function withoutHost(test: Test): Test {
  if (test.kind === "host") return { kind: "unknown" };
  return "children" in test ? ({ ...test, children: test.children.map(withoutHost) } as Test) : test;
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
