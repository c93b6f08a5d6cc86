// What an update touches of a collection's documents. It depends on the update's paths alone, and so is prepared once.
import { firstPart } from "../../query/paths.ts";
import type { UpdateTree } from "../../query/update/parse.ts";
import { POSITIONAL } from "../../query/update/tree.ts";
import type { Collection } from "../data/collection.ts";
import { FieldEditor } from "./field-editor.ts";

export interface UpdateLayout {
  /** The top-level fields that it may change, or undefined if it may change any. */
  readonly changedFields: readonly string[] | undefined;
  readonly mayChangeKeys: boolean;
  /** Set if the update needs no other fields than those. */
  readonly editor: FieldEditor | undefined;
}

/** The editor compares each stored name with each of its own, so a wide update is quicker on the whole document. */
const MAX_EDITED_FIELDS = 32;

export function updateLayoutOf(update: UpdateTree, collection: Collection | undefined): UpdateLayout {
  const changedFields = update.kind === "operators" ? [...new Set(update.paths.map(firstPart))] : undefined;
  // A positional part reads what the filter reads, and whether a `$` name is allowed depends on the fields beside it.
  const isSelfContained =
    update.kind === "operators" &&
    update.changes.every(({ path }) => !path.startsWith("$") && !path.split(".").includes(POSITIONAL));
  const edits = changedFields && isSelfContained && changedFields.length <= MAX_EDITED_FIELDS;
  return {
    changedFields,
    mayChangeKeys: mayChangeKeys(changedFields, collection),
    // An error names the document by its `_id`.
    editor: edits ? new FieldEditor([...new Set(["_id", ...changedFields])]) : undefined,
  };
}

export function mayChangeKeys(changedFields: UpdateLayout["changedFields"], collection?: Collection): boolean {
  return collection?.indexes.some(({ definition }) => mayChange(changedFields, definition.topLevelFields)) ?? true;
}

/** Undefined stands for all fields. */
export function mayChange(
  changedFields: UpdateLayout["changedFields"],
  read: ReadonlySet<string> | undefined,
): boolean {
  return !read || !changedFields || changedFields.some((field) => read.has(field));
}
