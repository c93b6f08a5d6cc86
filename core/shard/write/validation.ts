// What a document must pass to be written: the collection's validator, the indexes that are to become unique and, at a
// member's own port, the ranges that its shard owns.
import { readIndexEntry } from "../../../bindings/engine/record-key.ts";
import { DatabaseError, hasCode, toDatabaseError } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc } from "../../base/values.ts";
import { compileFilter, type Filter } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { indexEntries } from "../../query/indexes/keys.ts";
import { explainMismatch } from "../../query/validation/mismatch.ts";
import type { Context } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import { duplicateKeyError } from "../data/index-keys.ts";
import type { OwnedRanges } from "../ranges/ownership.ts";

const compiled = new WeakMap<Doc, Filter>();

/** Returns the validator that applies, if the collection has one. */
export function validatorOf({ options, collator }: Collection, bypass: boolean | undefined): Filter | undefined {
  const spec = options.get("validator") as Doc | undefined;
  if (!spec?.size || bypass || options.get("validationLevel") === "off") return undefined;
  const validator = compiled.get(spec) ?? compileFilter(parseFilter(spec), { collator });
  compiled.set(spec, validator);
  return validator;
}

/** Returns true if the document passes. An `$expr` that fails to evaluate does not hold. */
export function passes(validator: Filter, document: Doc): boolean {
  try {
    return validator.matches(document);
  } catch (error) {
    if (error instanceof DatabaseError && !hasCode(error, "MaxTimeMSExpired", "Interrupted")) return false;
    throw error;
  }
}

/** Acts on a document that does not pass. Returns the error, unless the action is only to warn. */
export function reportInvalid({ member }: Context, collection: Collection, document: Doc): DatabaseError | undefined {
  const { ns, options, collator } = collection;
  const details = explainMismatch(options.get("validator") as Doc, document, { collator });
  const errInfo = doc({ failingDocumentId: document.get("_id"), details });
  const action = options.get("validationAction");
  const attributes = { namespace: ns, document, errInfo };
  if (action === "warn") return void member.logger.warn("STORAGE", 20294, "Document would fail validation", attributes);
  if (action === "errorAndLog") member.logger.warn("STORAGE", 7488700, "Document failed validation", attributes);
  return new DatabaseError("DocumentValidationFailure", "Document failed validation", { info: doc({ errInfo }) });
}

/** An index with `prepareUnique` keeps the duplicates that it has, and takes no new one. */
export function findNewDuplicate(
  { dataset }: Context,
  { ns, preparedIndexes }: Collection,
  document: Doc,
  before?: Doc,
): DatabaseError | undefined {
  for (const { definition, tree } of preparedIndexes) {
    const own = new Set(before && indexEntries(definition, before).keys);
    for (const key of indexEntries(definition, document).keys) {
      const [next] = own.has(key) ? [] : dataset.view.readEntries(tree, key, false, 1);
      const isTaken = next && readIndexEntry(next, false).key === key;
      if (isTaken) return duplicateKeyError(ns, definition, document, key);
    }
  }
  return undefined;
}

/**
 * Returns the refusal of a write at a member's own port, or undefined if the shard owns the document's key. Nobody could
 * read what the write put elsewhere, and what it changed there would be an orphan, or a copy that a migration is making.
 */
export function unownedError(fence: OwnedRanges, ns: string, document: Doc): DatabaseError | undefined {
  try {
    const bound = fence.key.boundOf(document);
    if (fence.has(fence.key.keyOfBound(bound))) return undefined;
    const message = `This shard does not own the key ${formatValue(bound)} of ${ns}. Write to it at the cluster's port.`;
    return new DatabaseError("IllegalOperation", message);
  } catch (error) {
    return toDatabaseError(error);
  }
}

export function requireOwned(fence: OwnedRanges, ns: string, document: Doc): void {
  const refusal = unownedError(fence, ns, document);
  if (refusal) throw refusal;
}
