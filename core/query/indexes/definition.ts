// What an index is, in the form that key making and planning read. spec.ts makes it from a spec.
import type { Collator } from "../../base/compare.ts";
import { type Doc, isNumeric, toNumber } from "../../base/values.ts";
import type { Filter } from "../filter/filter.ts";

export const ID_INDEX_NAME = "_id_";
export const WILDCARD = "$**";

/** Names a row of `INDEX_KINDS` (kinds.ts). */
export type IndexKindName = "btree" | "hashed" | "wildcard" | "text" | "2d" | "2dsphere";

export interface IndexField {
  readonly path: string;
  readonly parts: readonly string[];
  /** The path up to each of its parts: `a`, `a.b`, `a.b.c`. */
  readonly prefixes: readonly string[];
  readonly descending: boolean;
  readonly hashed: boolean;
}

export interface IndexDefinition {
  readonly name: string;
  /** The spec as `listIndexes` shows it. */
  readonly spec: Doc;
  readonly keyPattern: Doc;
  readonly kind: IndexKindName;
  readonly fields: readonly IndexField[];
  /** The top-level fields that the keys and the partial filter read, or undefined if they may read any. */
  readonly topLevelFields: ReadonlySet<string> | undefined;
  /** This is true of the `_id` index too, though its spec does not say so. */
  readonly unique: boolean;
  readonly sparse: boolean;
  readonly hidden: boolean;
  readonly partial?: Filter;
  readonly collator?: Collator;
  readonly expireAfterSeconds?: number;
}

export function isWildcardPath(path: string): boolean {
  return path === WILDCARD || path.endsWith(`.${WILDCARD}`);
}

export function isIdPattern(pattern: Doc): boolean {
  return pattern.size === 1 && isNumeric(pattern.get("_id"));
}

export function fieldOf(path: string, descending = false, hashed = false): IndexField {
  const parts = path.split(".");
  return { path, parts, prefixes: parts.map((_, i) => parts.slice(0, i + 1).join(".")), descending, hashed };
}

export function fieldsOf(pattern: Doc): IndexField[] {
  return Array.from(pattern, ([path, value]) =>
    fieldOf(path, isNumeric(value) && toNumber(value) < 0, value === "hashed"),
  );
}

/** Returns a function that works something out once for each index, for the state that a kind derives from a spec. */
export function oncePerIndex<T>(make: (definition: IndexDefinition) => T): (definition: IndexDefinition) => T {
  const known = new WeakMap<IndexDefinition, T>();
  return (definition) => {
    if (!known.has(definition)) known.set(definition, make(definition));
    return known.get(definition) as T;
  };
}
