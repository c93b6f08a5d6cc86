// The stages that the engine can stand in for ahead of a group or a top-k: an `$unwind`, a `$match` on its elements, and
// stages that rename or compute top-level fields. Those make no document: a later path becomes what defined it.
import type { Operand, Rows, SortOperand, Test } from "../../../bindings/engine/programs.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, isDoc, isTruthy, type Value } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { firstPart } from "../../query/paths.ts";
import { readUnwinding } from "../../query/pipeline/stages/unwind.ts";
import { isFlag } from "../../query/projection/projection.ts";
import { compileSort } from "../../query/sort.ts";
import { compileOperand, constant, type PathResolver, storedPath } from "./operand.ts";
import { compilePredicate } from "./predicate.ts";

export interface PushedRows {
  readonly rows: Rows;
  /** How many stages it stands for. */
  readonly length: number;
  /** The paths of the documents that those stages put out. */
  readonly resolve: PathResolver;
  readonly isReshaped: boolean;
}

/** A definition is written out wherever it is used, so a chain of them could grow exponentially. */
const MAX_DEFINITION_SIZE = 64;

const sizeOf = ({ operands = [] }: Operand): number => 1 + sum(operands.map(sizeOf));
const isWithin = (path: string, outer: string): boolean => `${path}.`.startsWith(`${outer}.`);

function unwoundPath(spec: Value | undefined): string | undefined {
  const unwinding = spec === undefined ? undefined : readUnwinding(spec);
  return unwinding && !unwinding.indexPath && !unwinding.preservesEmpty ? unwinding.path.join(".") : undefined;
}

/** The stages must be valid, and compare without a collation. */
export function pushRows(stages: readonly Doc[], context: QueryContext): PushedRows {
  const unwind = unwoundPath(stages[0]?.get("$unwind"));
  const tests: Test[] = [];
  let length = unwind === undefined ? 0 : 1;
  let resolve: PathResolver = (path) => {
    if (unwind === undefined) return path === "" ? { operator: "root" } : storedPath(path);
    return path !== unwind && isWithin(unwind, path) ? undefined : storedPath(path);
  };
  const match = stages[length]?.get("$match");
  if (isDoc(match) && unwind?.includes(".") === false) {
    tests.push(compilePredicate(compileFilter(match, context).condition, false));
    length++;
  }
  const unshapedLength = length;
  for (; length < stages.length; length++) {
    const reshaped = reshape(stages[length], resolve);
    if (!reshaped) break;
    resolve = reshaped.resolve;
    tests.push(...reshaped.computed.map(cannotFail));
  }
  const filter: Test | undefined = tests.length > 0 ? { kind: "and", children: tests } : undefined;
  return { rows: { unwind, filter }, length, resolve, isReshaped: length > unshapedLength };
}

/** Always holds, but leaves the document to the host where the expression might be an error. */
function cannotFail(operand: Operand): Test {
  return { kind: "expression", operand: { operator: "or", operands: [operand, constant(true)] } };
}

function reshape(stage: Doc, before: PathResolver): { resolve: PathResolver; computed: Operand[] } | undefined {
  const isProject = stage.has("$project");
  const spec = stage.get("$project") ?? stage.get("$set") ?? stage.get("$addFields");
  if (!isDoc(spec)) return undefined;
  const defined = new Map<string, Operand>();
  const kept = [...spec.keys()].some((path) => firstPart(path) === "_id") ? [] : ["_id"];
  for (const [path, value] of spec) {
    if (isProject && isFlag(value)) {
      if (isTruthy(value)) kept.push(path);
      else if (path !== "_id") return undefined;
      continue;
    }
    const operand = path.includes(".") ? undefined : compileOperand(value, before);
    if (!operand || sizeOf(operand) > MAX_DEFINITION_SIZE) return undefined;
    defined.set(path, operand);
  }
  const resolve: PathResolver = (path) => {
    const name = firstPart(path);
    const operand = defined.get(name);
    if (operand?.path !== undefined) return storedPath(operand.path + path.slice(name.length));
    if (operand) return path === name ? operand : undefined;
    return path !== "" && (!isProject || kept.some((outer) => isWithin(path, outer))) ? before(path) : undefined;
  };
  return { resolve, computed: [...defined.values()].filter(({ operands }) => operands) };
}

export function pushSort(spec: Doc, front: PushedRows, context: QueryContext): SortOperand[] | undefined {
  const sort: SortOperand[] = [];
  for (const { path, descending, meta } of compileSort(spec, context).fields) {
    const operand = meta ? undefined : front.resolve(path);
    if (!operand) return undefined;
    sort.push({ operand: front.isReshaped ? asExpression(operand) : operand, descending });
  }
  return sort;
}

/** A sort walks a bare path through the stored arrays, which a stage may have changed. This leaves those to the host. */
function asExpression(operand: Operand): Operand {
  return operand.path === undefined ? operand : { operator: "cond", operands: [constant(true), operand, operand] };
}
