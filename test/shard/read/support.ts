import { BSON } from "mongodb";
import { decode } from "../../../core/base/decode.ts";
import { DatabaseError } from "../../../core/base/errors.ts";
import type { Doc } from "../../../core/base/values.ts";
import type { IndexDefinition } from "../../../core/query/indexes/definition.ts";
import { parseIndexSpec } from "../../../core/query/indexes/spec.ts";
import { toBson } from "../../conformance/replay.mjs";

/** From the Extended JSON of conformance cases. */
export function parse(json: object): Doc {
  return decode(BSON.serialize(toBson(json)));
}

export function define(key: object, options: object = {}): IndexDefinition {
  return parseIndexSpec(parse({ key, name: Object.keys(key).join("_") || "empty", ...options }));
}

/** The code that the work fails with, if it does. */
export function codeOf(work: () => unknown): number | undefined {
  try {
    work();
    return undefined;
  } catch (error) {
    if (error instanceof DatabaseError) return error.code;
    throw error;
  }
}
