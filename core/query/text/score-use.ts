// `{ $meta: "textScore" }` needs a `$text`. Only a whole command can tell: the half of a pipeline that merges has none.
import { fail } from "../../base/errors.ts";
import { isDoc, type Value } from "../../base/values.ts";

/** Names under which `$meta` is data, or belongs to another pipeline. */
const FOREIGN = new Set(["$literal", "$const", "$lookup", "$unionWith"]);

export function readsMetadata(value: Value | undefined, meta: string): boolean {
  if (Array.isArray(value)) return value.some((each) => readsMetadata(each, meta));
  if (!isDoc(value)) return false;
  for (const [name, field] of value) {
    if (name === "$meta" ? field === meta : !FOREIGN.has(name) && readsMetadata(field, meta)) return true;
  }
  return false;
}

/** `reader` is a projection, a sort or a pipeline, and `selector` is the filter or the pipeline that feeds it. */
export function checkScoreUse(reader: Value | undefined, selector: Value): void {
  const readsScore = readsMetadata(reader, "textScore") || readsMetadata(reader, "score");
  if (readsScore && !mentions(selector, (word) => word === "$text")) {
    fail(40218, "query requires text score metadata, but it is not available");
  }
}

/** Whether any field name or string, at any depth of a filter's text, passes the test. */
export function mentions(value: Value, test: (word: string) => boolean): boolean {
  if (typeof value === "string") return test(value);
  if (Array.isArray(value)) return value.some((item) => mentions(item, test));
  return isDoc(value) && [...value].some(([name, field]) => test(name) || mentions(field, test));
}
