// A collection's validator.
import { DatabaseError } from "../../base/errors.ts";
import { type Doc, doc, firstName } from "../../base/values.ts";
import { compileFilter, type Filter } from "../../query/filter/filter.ts";
import type { Collection } from "../data/collection.ts";

const compiled = new WeakMap<Doc, Filter>();

/** The validator that refuses documents, if the collection has one. */
export function validatorOf({ options, collator }: Collection, bypass: boolean | undefined): Filter | undefined {
  const spec = options.get("validator") as Doc | undefined;
  if (!spec?.size || bypass || options.get("validationLevel") === "off") return undefined;
  if (options.get("validationAction") === "warn") return undefined;
  const validator = compiled.get(spec) ?? compileFilter(spec, { collator });
  compiled.set(spec, validator);
  return validator;
}

export function validationError({ options }: Collection, document: Doc): DatabaseError {
  const spec = options.get("validator") as Doc;
  const operatorName = spec.size === 1 && firstName(spec)?.startsWith("$") ? firstName(spec) : "$and";
  const errInfo = { failingDocumentId: document.get("_id"), details: { operatorName, specifiedAs: spec } };
  return new DatabaseError("DocumentValidationFailure", "Document failed validation", { info: doc({ errInfo }) });
}
