// What may name a variable, a field of an object expression, or a step of a field path.

import { fail } from "../../base/errors.ts";
import { MAX_BSON_DEPTH } from "../../base/values.ts";
import { DOLLAR_NAMES } from "../paths.ts";

/** Names that start with a capital are the system's: they can be read, but only `CURRENT` can be defined. */
export function checkVariableName(name: string, use: "define" | "read" = "define"): void {
  if (name === "CURRENT") return;
  if (name === "") fail("FailedToParse", "empty variable names are not allowed");
  if (!(use === "read" ? /^[a-zA-Z\P{ASCII}]/u : /^[a-z\P{ASCII}]/u).test(name)) {
    fail("FailedToParse", `'${name}' starts with an invalid character for a user variable name`);
  }
  const invalid = /[^\w\P{ASCII}]/u.exec(name);
  if (invalid) fail("FailedToParse", `'${name}' contains an invalid character for a variable name: '${invalid[0]}'`);
}

export function checkFieldName(name: string): void {
  if (name === "") fail(15998, "FieldPath field names may not be empty strings.");
  if (name[0] === "$" && !DOLLAR_NAMES.has(name)) {
    fail(16410, `FieldPath field names may not start with '$', given '${name}'. Consider $getField or $setField.`);
  }
  if (name.includes("\0")) fail(16411, "FieldPath field names may not contain '\\0'.");
  if (name.includes(".")) fail(16412, `FieldPath field names may not contain '.', given '${name}'.`);
}

export function parseFieldPath(path: string): string[] {
  if (path === "" || path.endsWith(".")) fail(40353, "FieldPath must not end with a '.'.");
  const parts = path.split(".");
  if (parts.length >= MAX_BSON_DEPTH) fail("Overflow", `FieldPath is too long: the limit is ${MAX_BSON_DEPTH} parts`);
  parts.forEach(checkFieldName);
  return parts;
}
