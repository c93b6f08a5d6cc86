import { createHash } from "node:crypto";
import { encodeText } from "../../../bindings/engine/text.ts";
import { hashValue } from "../../base/keys.ts";
import { Binary, isNullish } from "../../base/values.ts";
import { expectString, wrongOperand } from "./operands.ts";
import { named, type Operator, type OperatorTable, single } from "./operator.ts";
import { xxHash64 } from "./xxhash.ts";

function digest(bytes: Uint8Array, algorithm: string, name: string): Buffer {
  if (algorithm === "md5" || algorithm === "sha256") return createHash(algorithm).update(bytes).digest();
  if (algorithm === "xxh64") return xxHash64(bytes);
  return wrongOperand(10754002, `${name}'s algorithm`, "'md5', 'sha256' or 'xxh64'", algorithm);
}

function hashing(present: (hash: Buffer) => Binary | string): Operator {
  return named({ required: ["input", "algorithm"], code: "FailedToParse" }, ({ input, algorithm }, name) => (doc) => {
    const value = input(doc);
    if (isNullish(value)) return null;
    if (typeof value !== "string" && !(value instanceof Binary)) {
      wrongOperand(10754000, `${name}'s input`, "a string or binData", value);
    }
    const bytes = typeof value === "string" ? encodeText(value) : value.value();
    return present(digest(bytes, expectString(algorithm(doc), 10754001, `${name}'s algorithm`), name));
  });
}

export const HASH_OPERATORS: OperatorTable = {
  $hash: hashing((hash) => new Binary(hash)),
  $hexHash: hashing((hash) => hash.toString("hex").toUpperCase()),
  $toHashedIndexKey: single((value) => hashValue(value ?? null)),
};
