// How finely MongoDB's oplog, and so a change event, describes what operators did.
import type { Value } from "../../base/values.ts";
import type { DiffGuide } from "./diff.ts";
import type { Modifier } from "./modifier.ts";
import { POSITIONAL, type UpdateBranch } from "./tree.ts";

const WHOLE_VALUES: DiffGuide = () => undefined;

/** A diff enters a field where the update's paths do, and an array that was only appended to. */
export function guideOf({ children }: UpdateBranch, modifiers: readonly Modifier[]): DiffGuide {
  return (name, before, after) => {
    const node = children.get(name) ?? children.get(POSITIONAL);
    if (node?.kind === "fields") return guideOf(node, modifiers);
    if (!node || !Array.isArray(before) || !Array.isArray(after)) return undefined;
    const namesElements =
      node.kind === "modifier"
        ? before.length >= (modifiers[node.index].logsAppendsFrom ?? Infinity) && wasAppendedTo(before, after)
        : countChanges(before, after) === 1;
    return namesElements ? WHOLE_VALUES : undefined;
  };
}

/** An appended null would pass for padding, which a diff does not name. */
function wasAppendedTo(before: Value[], after: Value[]): boolean {
  return countChanges(before, after) === 0 && !after.slice(before.length, -1).includes(null);
}

function countChanges(before: Value[], after: Value[]): number {
  return before.reduce<number>((count, item, i) => count + (Object.is(item, after[i]) ? 0 : 1), 0);
}
