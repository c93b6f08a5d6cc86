// What an index is: its spec, checked once by `parseIndexSpec`, and the form that key making and planning read.
import { type Collator, valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, isDoc, isNumeric, isTruthy, toNumber, type Value } from "../../base/values.ts";
import { makeCollator } from "../collation/collator.ts";
import { compileFilter, type Filter } from "../filter/filter.ts";
import { areEquivalent } from "../plan/implication.ts";
import { fieldsOf, type IndexField, type IndexKind, isIdPattern, kindOf } from "./key-pattern.ts";
import { ID_INDEX_NAME, normalizeSpec } from "./options.ts";
import { checkPartialFilter } from "./partial.ts";
import { readWildcard, type Wildcard } from "./wildcard.ts";

const MAX_INDEXES = 64;

export interface IndexDefinition {
  readonly name: string;
  /** As `listIndexes` shows it. */
  readonly spec: Doc;
  readonly keyPattern: Doc;
  readonly kind: IndexKind;
  readonly fields: readonly IndexField[];
  /** The top-level fields that its keys and its partial filter read; undefined when they may read any. */
  readonly topLevelFields: ReadonlySet<string> | undefined;
  /** True of the `_id` index too, though its spec does not say so. */
  readonly unique: boolean;
  readonly sparse: boolean;
  readonly hidden: boolean;
  readonly partial?: Filter;
  readonly collator?: Collator;
  readonly expireAfterSeconds?: number;
  readonly wildcard?: Wildcard;
}

/** Checks one entry of `createIndexes`. An index with no collation of its own takes the collection's. */
export function parseIndexSpec(spec: Doc, collectionCollation?: Doc): IndexDefinition {
  const normal = normalizeSpec(spec, collectionCollation);
  if (isIdPattern(normal.get("key") as Doc)) return idIndexDefinition(collectionCollation);
  const filter = normal.get("partialFilterExpression");
  if (isDoc(filter)) checkPartialFilter(filter);
  return readIndexSpec(normal);
}

/** The definition whose `spec` this is. */
export function readIndexSpec(spec: Doc): IndexDefinition {
  const keyPattern = spec.get("key") as Doc;
  const kind = kindOf(keyPattern);
  const fields = fieldsOf(keyPattern);
  const collator = makeCollator(spec.get("collation") as Doc | undefined);
  const filter = spec.get("partialFilterExpression");
  const partial = isDoc(filter) ? compileFilter(filter, { collator }) : undefined;
  const lifetime = spec.get("expireAfterSeconds");
  const readsAnyField =
    kind === "wildcard" || kind === "text" || (partial !== undefined && partial.fields === undefined);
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
    wildcard: kind === "wildcard" ? readWildcard(fields, spec.get("wildcardProjection") as Doc | undefined) : undefined,
  };
}

export function idIndexDefinition(collation?: Doc): IndexDefinition {
  return readIndexSpec(doc({ v: 2, key: { _id: 1 }, name: ID_INDEX_NAME, collation: makeCollator(collation)?.spec }));
}

/** The index that makes creating this one a no-op. Throws if it clashes with one, or there is no room for it. */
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
  const text = definition.kind === "text" ? others.find(({ kind }) => kind === "text") : undefined;
  if (text) fail("CannotCreateIndex", `A collection can have only one text index, and it has ${text.name}`);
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
    valuesEqual(wildcardIdentity(left), wildcardIdentity(right)) &&
    haveSameFilter(left, right)
  );
}

function wildcardIdentity({ wildcard }: IndexDefinition): Value | undefined {
  return wildcard && [wildcard.include, wildcard.includesId, wildcard.paths.toSorted()];
}

function haveSameFilter(left: IndexDefinition, right: IndexDefinition): boolean {
  if (!left.partial || !right.partial) return left.partial === right.partial;
  return areEquivalent(left.partial.condition, right.partial.condition, left.collator);
}
