// Reads an index's spec into its definition, and compares it with the indexes that exist.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, isDoc, isNumeric, isTruthy, toNumber, type Value } from "../../base/values.ts";
import { makeCollator } from "../collation/collator.ts";
import { isNear, someCondition } from "../filter/analysis.ts";
import type { Condition } from "../filter/condition.ts";
import { compileFilter } from "../filter/filter.ts";
import { parseFilter } from "../filter/parse.ts";
import { refuseNear } from "../geo/near.ts";
import { areEquivalent } from "../plan/implication.ts";
import { fieldsOf, ID_INDEX_NAME, type IndexDefinition, isIdPattern } from "./definition.ts";
import { INDEX_KINDS } from "./kinds.ts";
import { kindOf, normalizeSpec } from "./spec-options.ts";

const MAX_INDEXES = 64;
const MAX_PARTIAL_DEPTH = 4;
const PARTIAL_CLAUSES = new Set<Condition["kind"]>(["and", "or", "compare", "in", "exists", "type", "region"]);

/** Checks one entry of `createIndexes`. An index with no collation of its own takes the collection's. */
export function parseIndexSpec(spec: Doc, collectionCollation?: Doc): IndexDefinition {
  const normal = normalizeSpec(spec, collectionCollation);
  if (isIdPattern(normal.get("key") as Doc)) return idIndexDefinition(collectionCollation);
  const filter = normal.get("partialFilterExpression");
  if (isDoc(filter)) checkPartialFilter(filter);
  return readIndexSpec(normal);
}

/** Returns the definition of a spec that has been checked and stored. */
export function readIndexSpec(spec: Doc): IndexDefinition {
  const keyPattern = spec.get("key") as Doc;
  const kind = kindOf(keyPattern);
  const fields = fieldsOf(keyPattern);
  const collator = makeCollator(spec.get("collation") as Doc | undefined);
  const filter = spec.get("partialFilterExpression");
  const partial = isDoc(filter) ? compileFilter(parseFilter(filter), { collator }) : undefined;
  const lifetime = spec.get("expireAfterSeconds");
  const readsAnyField = INDEX_KINDS[kind].readsAnyField || (partial !== undefined && partial.fields === undefined);
  return {
    name: spec.get("name") as string,
    spec,
    keyPattern,
    kind,
    fields,
    topLevelFields: readsAnyField
      ? undefined
      : new Set([...fields.map(({ parts }) => parts[0]), ...(partial?.fields ?? [])]),
    unique: isTruthy(spec.get("unique")) || isIdPattern(keyPattern),
    sparse: isTruthy(spec.get("sparse")),
    hidden: isTruthy(spec.get("hidden")),
    partial,
    collator,
    expireAfterSeconds: isNumeric(lifetime) ? toNumber(lifetime) : undefined,
  };
}

export function idIndexDefinition(collation?: Doc): IndexDefinition {
  return readIndexSpec(doc({ v: 2, key: { _id: 1 }, name: ID_INDEX_NAME, collation: makeCollator(collation)?.spec }));
}

/** Returns the index that makes creating this one a no-op. Throws if it clashes with one, or there is no room for it. */
export function findExisting(
  definition: IndexDefinition,
  others: readonly IndexDefinition[],
): IndexDefinition | undefined {
  const namesake = others.find(({ name }) => name === definition.name);
  if (namesake) {
    const both = `Requested index: ${formatValue(definition.spec)}, existing index: ${formatValue(namesake.spec)}`;
    if (!holdSameKeys(definition, namesake)) {
      fail("IndexKeySpecsConflict", `An existing index has the same name as the requested index. ${both}`);
    }
    if (!LESSER_OPTIONS.every((name) => valuesEqual(definition.spec.get(name), namesake.spec.get(name)))) {
      fail(
        "IndexOptionsConflict",
        `An equivalent index already exists with the same name but different options. ${both}`,
      );
    }
    return namesake;
  }
  const twin = others.find((other) => holdSameKeys(definition, other));
  if (twin) fail("IndexOptionsConflict", `Index already exists with a different name: ${twin.name}`);
  const { kind } = definition;
  const sole = INDEX_KINDS[kind].isOnePerCollection && others.find((other) => other.kind === kind);
  if (sole) fail("CannotCreateIndex", `A collection can have only one ${kind} index, and it has ${sole.name}`);
  if (others.length >= MAX_INDEXES) {
    fail(
      "CannotCreateIndex",
      `Cannot add the index ${definition.name}: a collection has at most ${MAX_INDEXES} indexes`,
    );
  }
  return undefined;
}

/** Options that do not tell two indexes apart, but must agree when one is created again. */
const LESSER_OPTIONS = [
  "hidden",
  "expireAfterSeconds",
  "storageEngine",
  "weights",
  "default_language",
  "language_override",
  "bits",
  "min",
  "max",
];

function holdSameKeys(left: IndexDefinition, right: IndexDefinition): boolean {
  return (
    valuesEqual(left.keyPattern, right.keyPattern) &&
    left.unique === right.unique &&
    left.sparse === right.sparse &&
    valuesEqual(left.collator?.spec, right.collator?.spec) &&
    valuesEqual(INDEX_KINDS[left.kind].identity?.(left), INDEX_KINDS[right.kind].identity?.(right)) &&
    haveSameFilter(left, right)
  );
}

function haveSameFilter(left: IndexDefinition, right: IndexDefinition): boolean {
  if (!left.partial || !right.partial) return left.partial === right.partial;
  return areEquivalent(left.partial.condition, right.partial.condition, left.collator);
}

function checkPartialFilter(filter: Doc): void {
  const refuse = (reason: string): never =>
    fail("CannotCreateIndex", `${reason} in a partial index: ${formatValue(filter)}`);
  if (filter.has("$expr")) fail("QueryFeatureNotAllowed", "$expr is not allowed in a partial index");
  someCondition(compileFilter(parseFilter(filter), {}).condition, (clause) => {
    if (isNear(clause)) refuseNear();
    if (clause.kind === "expr" || clause.kind === "jsonSchema") {
      fail("QueryFeatureNotAllowed", `$${clause.kind} is not allowed in a partial index`);
    }
    return !PARTIAL_CLAUSES.has(clause.kind) && refuse("Expression not supported");
  });
  if (depthOf(filter) > MAX_PARTIAL_DEPTH) refuse(`More than ${MAX_PARTIAL_DEPTH} levels are not supported`);
}

/** Returns the levels of the filter as written, where several clauses side by side are an `$and`. */
function depthOf(filter: Value): number {
  if (!isDoc(filter)) return 0;
  let deepest = 0;
  for (const [name, operand] of filter) {
    const isLogic = name.startsWith("$") && Array.isArray(operand);
    deepest = Math.max(deepest, 1 + (isLogic ? Math.max(...operand.map(depthOf)) : 0));
  }
  return deepest + (filter.size > 1 ? 1 : 0);
}
