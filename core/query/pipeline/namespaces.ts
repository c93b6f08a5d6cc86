// The collections that stages name.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, typeName, type Value } from "../../base/values.ts";
import { Options } from "./options.ts";

/** Without `db`, it is in the pipeline's own database. */
export interface CollectionName {
  readonly db?: string;
  readonly collection: string;
}

/** For each stage that names a collection, the option that does so. `$out` has its operand do it. */
const NAMING_OPTIONS = new Map([
  ["$lookup", "from"],
  ["$graphLookup", "from"],
  ["$unionWith", "coll"],
  ["$merge", "into"],
]);

/** Reads `"name"` or `{ db, coll }`. */
export function parseCollectionName(value: Value, owner: string): CollectionName {
  if (typeof value === "string") return checked({ collection: value }, owner);
  if (!isDoc(value)) fail("FailedToParse", `${owner} must name a collection, but found ${typeName(value)}`);
  const options = new Options(owner, value, ["db", "coll"]);
  return checked({ db: options.string("db"), collection: options.string("coll") ?? "" }, owner);
}

function checked(name: CollectionName, owner: string): CollectionName {
  const { db, collection } = name;
  if (/^$|^\.|[\0$]/.test(collection) || (db !== undefined && /^$|[\0/\\. "$]/.test(db))) {
    fail("InvalidNamespace", `Invalid ${owner} namespace: ${formatValue(db ? `${db}.${collection}` : collection)}`);
  }
  return name;
}

export function namespaceOf(name: CollectionName, ownDb: string): string {
  return `${name.db ?? ownDb}.${name.collection}`;
}

export function namedBy(stage: string, operand: Value, db: string): string | undefined {
  const option = NAMING_OPTIONS.get(stage);
  if (option === undefined && stage !== "$out") return undefined;
  const name = option !== undefined && isDoc(operand) ? operand.get(option) : operand;
  return name === undefined ? undefined : namespaceOf(parseCollectionName(name, stage), db);
}

export function subPipelinesOf(stage: string, operand: Value): (Value | undefined)[] {
  if (!isDoc(operand)) return [];
  if (stage === "$facet") return Array.from(operand.values());
  return stage === "$lookup" || stage === "$unionWith" ? [operand.get("pipeline")] : [];
}

/** Every collection or view that the stages read or write, at any depth, besides the one that they run on. */
export function namespacesOf(specs: readonly Value[], db: string): string[] {
  const found = new Set<string>();
  for (const [stage, operand] of specs.filter(isDoc).flatMap((spec) => Array.from(spec))) {
    const ns = namedBy(stage, operand, db);
    if (ns !== undefined) found.add(ns);
    for (const inner of subPipelinesOf(stage, operand)) {
      if (Array.isArray(inner)) for (const innerNs of namespacesOf(inner, db)) found.add(innerNs);
    }
  }
  return Array.from(found);
}

/** The collection that a final `$out` or `$merge` writes. */
export function outputNamespaceOf(specs: readonly Doc[], db: string): string | undefined {
  for (const [stage, operand] of specs.at(-1) ?? []) {
    if (stage === "$out" || stage === "$merge") return namedBy(stage, operand, db);
  }
  return undefined;
}
