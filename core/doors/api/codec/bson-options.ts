// The driver's options for encoding and decoding BSON, and how a call inherits them.
import type { Document } from "bson";

/** These options say how values are encoded and decoded. The names and defaults are the official driver's. */
export interface BSONSerializeOptions {
  /** Leave out fields that are `undefined`, instead of storing null. */
  ignoreUndefined?: boolean;
  /** Store functions as code, instead of leaving them out. */
  serializeFunctions?: boolean;
  /** Refuse names that start with `$` or hold a dot, in inserted documents. */
  checkKeys?: boolean;
  /** Return each document as BSON bytes. */
  raw?: boolean;
  useBigInt64?: boolean;
  promoteLongs?: boolean;
  promoteValues?: boolean;
  promoteBuffers?: boolean;
  bsonRegExp?: boolean;
  fieldsAsRaw?: Document;
  enableUtf8Validation?: boolean;
}

export const DEFAULT_BSON_OPTIONS: BSONSerializeOptions = {
  ignoreUndefined: false,
  serializeFunctions: false,
  checkKeys: false,
  raw: false,
  useBigInt64: false,
  promoteLongs: true,
  promoteValues: true,
  promoteBuffers: false,
  bsonRegExp: false,
  fieldsAsRaw: undefined,
  enableUtf8Validation: true,
};

export const BSON_OPTION_NAMES = Object.keys(DEFAULT_BSON_OPTIONS);

/** Returns `parent` itself when `options` change nothing, so that the usual call allocates nothing. */
export function inheritBsonOptions(parent: BSONSerializeOptions, options?: BSONSerializeOptions): BSONSerializeOptions {
  if (!options) return parent;
  let result = parent;
  for (const name in options) {
    const value = options[name as keyof BSONSerializeOptions];
    if (value != null && Object.hasOwn(DEFAULT_BSON_OPTIONS, name)) result = { ...result, [name]: value };
  }
  return result;
}
