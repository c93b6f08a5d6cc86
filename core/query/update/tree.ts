// An operator update as a tree of path parts, with a modifier at each leaf. The tree finds conflicts between paths,
// and its order is the order in which new fields appear.
import { compareStrings } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import type { DateTime, Doc, Timestamp, Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import { isPosition } from "../paths.ts";

/** The time of a write. It is asked for only by the updates that store it. */
export interface UpdateTime {
  date(): DateTime;
  timestamp(): Timestamp;
  /** True if a replacement's empty timestamps stay empty. */
  readonly keepEmptyTimestamps?: boolean;
}

export const UNCHANGED = Symbol("unchanged");
export const REMOVED = Symbol("removed");
export type ModifierResult = Value | typeof UNCHANGED | typeof REMOVED;

/** Where a modifier is being applied. */
export interface ModifierContext {
  /** The document before the update. */
  readonly original: Doc;
  /** The path with its positional parts resolved. */
  readonly path: readonly string[];
  readonly isInsert: boolean;
  readonly now: UpdateTime;
}

/** One operator on one path. */
export interface Modifier {
  /** True if a path that runs into a scalar is an error, although the modifier creates nothing. */
  readonly needsViablePath?: boolean;
  /** When the modifier appends to an array at least this long, the oplog names only the new elements. */
  readonly logsAppendsFrom?: number;
  apply(current: Value | undefined, context: ModifierContext): ModifierResult;
}

export type ModifierCompiler = (operand: Value, path: string, context: QueryContext) => Modifier;

/** A node whose children are field names, indexes and `$` (`fields`), or `$[]` and `$[identifier]` (`elements`). */
export interface UpdateBranch {
  readonly kind: "fields" | "elements";
  children: Map<string, UpdateNode>;
}

export interface UpdateLeaf {
  readonly kind: "modifier";
  /** The position of its change, and of the modifier that is compiled from that, in the update's list. */
  readonly index: number;
}

export type UpdateNode = UpdateBranch | UpdateLeaf;

export const POSITIONAL = "$";
export const ALL_ELEMENTS = "$[]";
const MAX_PATH_PARTS = 255;

export function isElementsPart(part: string): boolean {
  return part.startsWith("$[") && part.endsWith("]");
}

export function isDynamicPart(part: string): boolean {
  return part === POSITIONAL || isElementsPart(part);
}

export function parseUpdatePath(path: string): string[] {
  if (path === "") fail("EmptyFieldName", "An empty update path is not valid.");
  const parts = path.split(".");
  if (parts.length > MAX_PATH_PARTS) fail("Overflow", `An update path may have at most ${MAX_PATH_PARTS} parts`);
  if (parts.includes("")) {
    fail("EmptyFieldName", `The update path '${path}' contains an empty field name, which is not allowed.`);
  }
  return parts;
}

export function addToTree(root: UpdateBranch, parts: readonly string[], leaf: UpdateLeaf): void {
  let branch = root;
  for (let i = 0; i < parts.length; i++) {
    const existing = branch.children.get(parts[i]);
    const kind = i === parts.length - 1 ? "modifier" : isElementsPart(parts[i + 1]) ? "elements" : "fields";
    if (existing && (kind === "modifier" || existing.kind !== kind)) {
      fail(
        "ConflictingUpdateOperators",
        `Updating the path '${parts.join(".")}' would create a conflict at '${parts.slice(0, i + 1).join(".")}'`,
      );
    }
    const child: UpdateNode = existing ?? (kind === "modifier" ? leaf : { kind, children: new Map() });
    branch.children.set(parts[i], child);
    if (child.kind !== "modifier") branch = child;
  }
}

/** Names go by code point, and indexes by number. */
function compareParts(left: string, right: string): number {
  const byLength = left.length - right.length;
  return byLength !== 0 && isPosition(left) && isPosition(right) ? byLength : compareStrings(left, right);
}

function inOrder(children: Map<string, UpdateNode>): Map<string, UpdateNode> {
  return children.size < 2 ? children : new Map([...children].sort(([left], [right]) => compareParts(left, right)));
}

export function sortTree(branch: UpdateBranch): void {
  branch.children = inOrder(branch.children);
  for (const child of branch.children.values()) {
    if (child.kind !== "modifier") sortTree(child);
  }
}

/** Joins two subtrees whose positional parts turned out to name the same element, at `path`. */
export function mergeNodes(left: UpdateNode | undefined, right: UpdateNode, path: string): UpdateNode {
  if (!left) return right;
  if (left.kind === "modifier" || right.kind === "modifier" || left.kind !== right.kind) {
    fail("ConflictingUpdateOperators", `Update created a conflict at '${path}'`);
  }
  const children = new Map(left.children);
  for (const [part, child] of right.children)
    children.set(part, mergeNodes(children.get(part), child, `${path}.${part}`));
  return { kind: left.kind, children: inOrder(children) };
}

/** Returns the branch's children, with `$` replaced by the index that the query matched. */
export function resolvePositional(branch: UpdateBranch, position: number, path: string): Map<string, UpdateNode> {
  const children = new Map(branch.children);
  const index = String(position);
  children.set(index, mergeNodes(children.get(index), children.get(POSITIONAL) as UpdateNode, `${path}.${index}`));
  children.delete(POSITIONAL);
  return inOrder(children);
}
