// The three kinds of update: operators, a replacement, a pipeline.
import { identical, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, firstName, ObjectId, Timestamp, type Value } from "../../base/values.ts";
import type { QueryContext } from "../context.ts";
import type { Filter } from "../filter/filter.ts";
import { compileUpdateStages } from "../pipeline/compile.ts";
import { NO_PARAMETERS, resolve } from "../prepared/parameters.ts";
import { Application, type CompiledOperators } from "./application.ts";
import { diffDocuments, guideOf } from "./diff.ts";
import { seedDocument, seedId } from "./equality.ts";
import { compileArrayFilters, compileModifier, type OperatorUpdate, type UpdateTree } from "./parse.ts";
import { checkId, checkName, WriteBudget, withIdFirst } from "./storage.ts";
import type { Modifier, UpdateBranch, UpdateTime } from "./tree.ts";

/** A compiled update. Its results are fit to store, but for their size in bytes, which whoever encodes them checks. */
export interface Update {
  readonly kind: "operators" | "replacement" | "pipeline";
  /** Returns `document` itself exactly when MongoDB would not count it as modified. */
  apply(document: Doc, filter: Pick<Filter, "matchedPosition">, now: UpdateTime): Doc;
  /** Returns the document to insert when the filter matched none. */
  upsert(filter: Filter, now: UpdateTime): Doc;
  /** Returns the oplog's diff for a result of `apply`, or undefined if the bytes are the same. */
  diff(before: Doc, after: Doc): Doc | undefined;
}

export function compileUpdate(tree: UpdateTree, context: QueryContext, parameters = NO_PARAMETERS): Update {
  if (tree.kind === "operators") return new UpdateByOperators(tree, context, parameters);
  if (tree.kind === "replacement") return replacementUpdate(resolve(tree.document, parameters) as Doc);
  return pipelineUpdate(compileUpdateStages(tree.stages, context));
}

/** It is a class, with no closures, because each request of a prepared update makes one. */
class UpdateByOperators implements Update, CompiledOperators {
  readonly kind = "operators";
  readonly root: UpdateBranch;
  readonly modifiers: Modifier[];
  readonly arrayFilters: CompiledOperators["arrayFilters"];

  constructor({ root, changes, arrayFilters }: OperatorUpdate, context: QueryContext, parameters: readonly Value[]) {
    this.root = root;
    this.arrayFilters = arrayFilters.size > 0 ? compileArrayFilters(arrayFilters, context) : undefined;
    this.modifiers = new Array(changes.length);
    for (let i = 0; i < changes.length; i++) this.modifiers[i] = compileModifier(changes[i], context, parameters);
  }

  apply(document: Doc, filter: Pick<Filter, "matchedPosition">, now: UpdateTime): Doc {
    return new Application(this, document, filter, now).result();
  }

  upsert({ condition }: Filter, now: UpdateTime): Doc {
    return readyToInsert(new Application(this, seedDocument(condition), undefined, now).result());
  }

  diff(before: Doc, after: Doc): Doc | undefined {
    return diffDocuments(before, after, guideOf(this.root, this.modifiers));
  }
}

function replacementUpdate(replacement: Doc): Update {
  return {
    kind: "replacement",
    apply: (document, _filter, now) => {
      for (const name of replacement.keys()) checkName(replacement, name);
      return replace(document, fillTimestamps(replacement, now));
    },
    upsert: ({ condition }, now) => replaceSeed(seedId(condition), fillTimestamps(replacement, now)),
    diff: diffDocuments,
  };
}

function pipelineUpdate(transform: (document: Doc) => Doc): Update {
  return {
    kind: "pipeline",
    apply: (document) => replace(document, transform(document)),
    upsert: ({ condition }) => {
      const seed = seedDocument(condition);
      return replaceSeed(seed, transform(seed));
    },
    diff: diffDocuments,
  };
}

/** As in an insert, an empty timestamp at the top level stands for the current one. */
function fillTimestamps(document: Doc, now: UpdateTime): Doc {
  if (now.keepEmptyTimestamps) return document;
  let copy: Doc | undefined;
  for (const [name, value] of document) {
    if (!(value instanceof Timestamp) || value.t !== 0 || value.i !== 0 || name === "_id") continue;
    copy ??= new Map(document);
    copy.set(name, now.timestamp());
  }
  return copy ?? document;
}

function replace(original: Doc, replacement: Doc): Doc {
  const oldId = original.get("_id");
  const id = replacement.has("_id") ? replacement.get("_id") : oldId;
  new WriteBudget().admit(replacement, 0);
  if (id === undefined) return replacement;
  checkId(id);
  if (oldId !== undefined && !valuesEqual(id, oldId)) {
    fail(
      "ImmutableField",
      "After applying the update, the (immutable) field '_id' was found to have been altered to " +
        `_id: ${formatValue(id)}`,
    );
  }
  // MongoDB compares before it restores `_id`, so a replacement without one counts as a change, unless it is empty.
  if (identical(original, replacement) || (replacement.size === 0 && original.size === 1)) return original;
  return firstName(replacement) === "_id" ? replacement : withIdFirst(replacement, id);
}

function replaceSeed(seed: Doc, replacement: Doc): Doc {
  if (Array.isArray(replacement.has("_id") ? replacement.get("_id") : seed.get("_id"))) {
    fail(
      "NotSingleValueField",
      "After applying the update to the document, the (immutable) field '_id' was found to be an array or " +
        "array descendant.",
    );
  }
  return readyToInsert(replace(seed, replacement));
}

function readyToInsert(document: Doc): Doc {
  const id = document.get("_id");
  if (id === undefined) return withIdFirst(document, new ObjectId());
  checkId(id);
  return firstName(document) === "_id" ? document : withIdFirst(document, id);
}
