// Applies an operator update's tree to one document.

import { fail } from "../../base/errors.ts";
import { indexOfPart } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { editable } from "../annotations.ts";
import type { Filter } from "../filter/filter.ts";
import { checkName, WriteBudget } from "./storage.ts";
import {
  type Modifier,
  type ModifierContext,
  type ModifierResult,
  mergeNodes,
  POSITIONAL,
  REMOVED,
  resolvePositional,
  UNCHANGED,
  type UpdateBranch,
  type UpdateNode,
  type UpdateTime,
} from "./tree.ts";

const MAX_ARRAY_PADDING = 1_500_000;
const CANNOT_BACKFILL_ARRAY = 34;

/** A value that the path cannot enter: a scalar, or an array when the next part is no index. */
interface Obstacle {
  readonly value: Value;
  /** How many parts of the path lead to it. */
  readonly depth: number;
}

export interface CompiledOperators {
  readonly root: UpdateBranch;
  readonly modifiers: readonly Modifier[];
  /** Tests of array elements, by the path part that names them: `$[identifier]`. */
  readonly arrayFilters: ReadonlyMap<string, (element: Value) => boolean> | undefined;
}

type Children = ReadonlyMap<string, UpdateNode>;

/** One run of an operator update on one document. It copies only the documents and arrays that it changes. */
export class Application implements ModifierContext {
  readonly path: string[] = [];
  readonly isInsert: boolean;
  private readonly budget = new WriteBudget();
  private hasId: boolean;
  private position: number | undefined;

  /** `filter` is the query that matched the document. An upsert's new document has none. */
  constructor(
    private readonly operators: CompiledOperators,
    readonly original: Doc,
    private readonly filter: Pick<Filter, "matchedPosition"> | undefined,
    readonly now: UpdateTime,
  ) {
    this.isInsert = filter === undefined;
    this.hasId = original.has("_id");
  }

  result(): Doc {
    const outcome = this.visitDocument(this.operators.root.children, this.original, undefined);
    return outcome === UNCHANGED ? this.original : outcome;
  }

  private visit(part: string, node: UpdateNode, current: Value | undefined, obstacle?: Obstacle): ModifierResult {
    this.path.push(part);
    let outcome: ModifierResult;
    if (node.kind === "modifier") outcome = this.modify(this.operators.modifiers[node.index], current, obstacle);
    else if (node.kind === "elements") outcome = this.visitElements(node, current);
    else outcome = this.visitFields(node, current, obstacle);
    this.path.pop();
    return outcome;
  }

  private modify(leaf: Modifier, current: Value | undefined, obstacle: Obstacle | undefined): ModifierResult {
    const outcome = leaf.apply(current, this);
    if (obstacle && (outcome !== UNCHANGED || leaf.needsViablePath)) this.failAt(obstacle, outcome !== UNCHANGED);
    if (outcome === UNCHANGED) return outcome;
    if (outcome !== REMOVED) this.budget.admit(outcome, this.path.length);
    if (this.path[0] === "_id") {
      if (this.hasId) {
        const path = this.path.join(".");
        fail("ImmutableField", `Performing an update on the path '${path}' would modify the immutable field '_id'`);
      }
      this.hasId = true;
    }
    return outcome;
  }

  private failAt({ value, depth }: Obstacle, isCreating: boolean): never {
    const part = this.path[depth];
    const element = `{${this.path[depth - 1]}: ${formatValue(value)}}`;
    fail(
      "PathNotViable",
      isCreating
        ? `Cannot create field '${part}' in element ${element}`
        : `Cannot use the part (${part}) of (${this.path.join(".")}) to traverse the element (${element})`,
    );
  }

  private visitFields(
    branch: UpdateBranch,
    current: Value | undefined,
    obstacle: Obstacle | undefined,
  ): ModifierResult {
    const children = branch.children.has(POSITIONAL)
      ? resolvePositional(branch, this.matchedPosition(), this.path.join("."))
      : branch.children;
    if (Array.isArray(current)) return this.visitIndexes(children, current);
    if (current === undefined || isDoc(current)) return this.visitDocument(children, current, obstacle);
    return this.visitDocument(children, undefined, { value: current, depth: this.path.length });
  }

  private matchedPosition(): number {
    this.position ??= this.filter?.matchedPosition(this.original);
    return this.position ?? fail("BadValue", "The positional operator did not find the match needed from the query.");
  }

  private visitDocument(children: Children, current: Doc | undefined, obstacle?: Obstacle): Doc | typeof UNCHANGED {
    const reservesDollars = this.path.length === 0 && !this.isInsert;
    let copy: Doc | undefined;
    for (const [name, child] of children) {
      const field = current?.get(name);
      const outcome = this.visit(name, child, field, obstacle);
      if (outcome === UNCHANGED) continue;
      copy ??= current ? editable(current) : new Map();
      if (outcome === REMOVED) {
        copy.delete(name);
        continue;
      }
      copy.set(name, outcome);
      if (reservesDollars && (field === undefined || child.kind === "modifier")) checkName(copy, name);
    }
    return copy ?? UNCHANGED;
  }

  private visitIndexes(children: Children, current: Value[]): ModifierResult {
    let copy: Value[] | undefined;
    for (const [part, child] of children) {
      const index = indexOfPart(part);
      if (index === undefined) {
        this.visit(part, child, undefined, { value: current, depth: this.path.length });
        continue;
      }
      const outcome = this.visit(part, child, (copy ?? current)[index]);
      if (outcome === UNCHANGED) continue;
      copy ??= current.slice();
      this.pad(copy, index);
      copy[index] = outcome === REMOVED ? null : outcome;
    }
    return copy ?? UNCHANGED;
  }

  private pad(array: Value[], length: number): void {
    const missing = length - array.length;
    if (missing <= 0) return;
    if (missing > MAX_ARRAY_PADDING)
      fail(CANNOT_BACKFILL_ARRAY, `can't backfill more than ${MAX_ARRAY_PADDING} elements`);
    this.budget.spend(missing);
    while (array.length < length) array.push(null);
  }

  private visitElements(branch: UpdateBranch, current: Value | undefined): ModifierResult {
    const path = this.path.join(".");
    if (current === undefined) {
      fail("BadValue", `The path '${path}' must exist in the document in order to apply array updates.`);
    }
    if (!Array.isArray(current)) {
      fail("BadValue", `Cannot apply array updates to non-array element ${this.path.at(-1)}: ${formatValue(current)}`);
    }
    let copy: Value[] | undefined;
    for (let index = 0; index < current.length; index++) {
      const node = this.nodeForElement(branch, current[index], `${path}.${index}`);
      const outcome = node ? this.visit(String(index), node, current[index]) : UNCHANGED;
      if (outcome === UNCHANGED) continue;
      copy ??= current.slice();
      copy[index] = outcome === REMOVED ? null : outcome;
    }
    return copy ?? UNCHANGED;
  }

  private nodeForElement(branch: UpdateBranch, element: Value, path: string): UpdateNode | undefined {
    let node: UpdateNode | undefined;
    for (const [part, child] of branch.children) {
      const matches = this.operators.arrayFilters?.get(part);
      if (!matches || matches(element)) node = mergeNodes(node, child, path);
    }
    return node;
  }
}
