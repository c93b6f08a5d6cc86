// The options of collections and views that `create` and `collMod` share.
import { fail } from "../base/errors.ts";
import { type Doc, doc, integer, isDoc, type Value } from "../base/values.ts";
import { checkNamespace, databaseOf, isInternalDatabase } from "../cluster/config/namespace.ts";
import type { ViewDefinition } from "../cluster/router/views.ts";
import { makeCollator } from "../query/collation/collator.ts";
import { compileFilter } from "../query/filter/filter.ts";
import { parseFilter } from "../query/filter/parse.ts";
import { writesOutput } from "../query/pipeline/analysis.ts";
import { compilePipeline } from "../query/pipeline/compile.ts";
import { checkPositions, parsePipeline } from "../query/pipeline/parse.ts";
import { object, objects, oneOf, text } from "./arguments.ts";
import type { Call } from "./command.ts";
import { variablesOf } from "./reads.ts";

export const VALIDATION_ARGUMENTS = {
  validator: object,
  validationLevel: oneOf("off", "strict", "moderate"),
  validationAction: oneOf("error", "warn", "errorAndLog"),
};

export const VIEW_ARGUMENTS = { viewOn: text, pipeline: objects };

const NOT_IN_VALIDATORS = new Set(["$where", "$text", "$near", "$nearSphere", "$geoNear", "$function"]);

const MAX_CAPPED_BYTES = 2 ** 50;
const MAX_CAPPED_COUNT = 2 ** 31 - 1;

/** MongoDB lists a collection's options in this order. */
const OPTION_ORDER = `capped size max changeStreamPreAndPostImages storageEngine indexOptionDefaults validator
  validationLevel validationAction collation`.split(/\s+/);

export function optionsInListedOrder(options: Doc): Doc {
  return new Map([...options].sort(([left], [right]) => OPTION_ORDER.indexOf(left) - OPTION_ORDER.indexOf(right)));
}

/** Returns the options of a capped collection. A `max` that is not positive stands for the highest. */
export function capsOf(size: number, max: number | undefined): Doc {
  if (size < 1 || size > MAX_CAPPED_BYTES)
    fail("BadValue", `A capped collection's size must be from 1 byte to 1 PB, not ${size}`);
  if (max !== undefined && max > MAX_CAPPED_COUNT)
    fail("BadValue", "max in a capped collection has to be < 2^31 or not set");
  const most = max === undefined ? undefined : max >= 1 ? Math.trunc(max) : MAX_CAPPED_COUNT;
  return doc({ capped: true, size: integer(size), max: most });
}

export function refuseExpiry(): never {
  return fail("InvalidOptions", "'expireAfterSeconds' is for time series and clustered collections. Use a TTL index");
}

export function checkValidator(call: Call, validator: Doc | undefined, collation: Doc | undefined): void {
  if (!validator?.size) return;
  if (isInternalDatabase(call.db))
    fail("InvalidOptions", `Document validators are not allowed in the ${call.db} database`);
  refuseOperators(validator);
  compileFilter(parseFilter(validator), { collator: makeCollator(collation), variables: variablesOf(call, undefined) });
}

function refuseOperators(value: Value): void {
  if (Array.isArray(value)) value.forEach(refuseOperators);
  if (!isDoc(value)) return;
  for (const [name, field] of value) {
    if (NOT_IN_VALIDATORS.has(name)) fail("BadValue", `${name} is not allowed in a validator`);
    if (name !== "$jsonSchema" && name !== "$literal" && name !== "$eq") refuseOperators(field);
  }
}

export function checkView(call: Call, view: ViewDefinition): ViewDefinition {
  const db = databaseOf(view.ns);
  if (view.viewOn === "") fail("BadValue", "'viewOn' cannot be empty");
  checkNamespace(`${db}.${view.viewOn}`);
  const pipeline = parsePipeline(view.pipeline);
  checkPositions(pipeline);
  compilePipeline(pipeline, { collator: makeCollator(view.collation), variables: variablesOf(call, undefined) });
  if (writesOutput(pipeline)) {
    fail("OptionNotSupportedOnView", "$out and $merge cannot be used in a view definition");
  }
  return view;
}
