// Index descriptions, in the forms that the driver takes and gives.
import type { Document } from "bson";
import { type Doc, doc } from "../../base/values.ts";
import { copyOptions, type OperationOptions } from "./call-options.ts";
import type { BSONSerializeOptions } from "./codec/bson-options.ts";
import { toDoc } from "./codec/to-value.ts";
import { invalidArgument } from "./errors.ts";
import type { CollationOptions } from "./types.ts";

export type IndexDirection = number | "2d" | "2dsphere" | "text" | "hashed";
type IndexKeys = { [path: string]: IndexDirection } | Map<string, IndexDirection>;
type IndexPart = string | readonly [string, IndexDirection] | IndexKeys;
export type IndexSpecification = IndexPart | readonly IndexPart[];

interface IndexOptions {
  name?: string;
  unique?: boolean;
  sparse?: boolean;
  hidden?: boolean;
  background?: boolean;
  partialFilterExpression?: Document;
  expireAfterSeconds?: number;
  collation?: CollationOptions;
  wildcardProjection?: Document;
  storageEngine?: Document;
  version?: number;
  weights?: Document;
  default_language?: string;
  language_override?: string;
  textIndexVersion?: number;
  "2dsphereIndexVersion"?: number;
  bits?: number;
  min?: number;
  max?: number;
  bucketSize?: number;
}

export interface CreateIndexesOptions extends IndexOptions, OperationOptions {
  commitQuorum?: number | string;
}

export interface IndexDescription extends IndexOptions {
  key: IndexKeys;
}

export type IndexDescriptionInfo = IndexOptions & { key: { [path: string]: IndexDirection }; v?: number } & Document;
export type IndexDescriptionCompact = Record<string, [path: string, direction: IndexDirection][]>;

const INDEX_OPTIONS = [
  "unique",
  "sparse",
  "hidden",
  "background",
  "partialFilterExpression",
  "expireAfterSeconds",
  "collation",
  "wildcardProjection",
  "storageEngine",
  "weights",
  "default_language",
  "language_override",
  "textIndexVersion",
  "2dsphereIndexVersion",
  "bits",
  "min",
  "max",
  "bucketSize",
] as const;
const KINDS: unknown[] = ["2d", "2dsphere", "text", "hashed"];

export function indexKeys(specification: IndexSpecification): Map<string, IndexDirection> {
  const isList =
    Array.isArray(specification) && typeof specification[1] !== "number" && !KINDS.includes(specification[1]);
  const parts = (isList ? specification : [specification]) as IndexPart[];
  return new Map(parts.flatMap(keysOfPart));
}

function keysOfPart(part: IndexPart): [string, IndexDirection][] {
  if (typeof part === "string") return [[part, 1]];
  if (Array.isArray(part)) return [[part[0], part[1] ?? 1]];
  if (typeof part !== "object" || part === null) invalidArgument(`Invalid index specification: ${String(part)}`);
  return Symbol.iterator in part ? [...(part as Map<string, IndexDirection>)] : Object.entries(part);
}

export function indexSpec(description: IndexDescription, bson: BSONSerializeOptions): Doc {
  const keys = indexKeys(description.key);
  const name = description.name ?? [...keys].flat().join("_");
  return copyOptions(doc({ key: toDoc(keys, bson), name, v: description.version }), description, INDEX_OPTIONS, bson);
}

export function compactIndexes(indexes: IndexDescriptionInfo[]): IndexDescriptionCompact {
  return Object.fromEntries(indexes.map(({ name, key }) => [name, Object.entries(key)]));
}
