// `$rename` is two modifiers: a removal at the source, and this one at the destination.

import { fail } from "../../base/errors.ts";
import { childOf, indexOfPart } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { pathsOverlap } from "../pipeline/fields.ts";
import { type Modifier, UNCHANGED } from "./modifier.ts";
import { describeId } from "./storage.ts";
import { isDynamicPart, parseUpdatePath } from "./tree.ts";

/** Checks a `$rename` operand and gives the destination's path. */
export function parseDestination(from: string, to: Value): string[] {
  const shown = `${from}: ${formatValue(to)}`;
  if (typeof to !== "string") fail("BadValue", `The 'to' field for $rename must be a string: ${shown}`);
  const destination = parseUpdatePath(to);
  if (to.includes("\0")) fail("BadValue", "The 'to' field for $rename cannot contain an embedded null byte");
  if (from === to) fail("BadValue", `The source and target field for $rename must differ: ${shown}`);
  if (pathsOverlap(from, to)) {
    fail("BadValue", `The source and target field for $rename must not be on the same path: ${shown}`);
  }
  if (from.split(".").some(isDynamicPart)) fail("BadValue", `The source field for $rename may not be dynamic: ${from}`);
  if (destination.some(isDynamicPart)) fail("BadValue", `The destination field for $rename may not be dynamic: ${to}`);
  return destination;
}

/** Nothing else in the update may touch the source, so it can be read from the original document. */
export function moveFrom(source: readonly string[]): Modifier {
  return {
    apply: (_current, { original, path }) => {
      const value = readSource(original, source);
      if (value === undefined) return UNCHANGED;
      refuseArrays(original, source, "source");
      refuseArrays(original, path, "destination");
      return value;
    },
  };
}

function readSource(document: Doc, parts: readonly string[]): Value | undefined {
  let value: Value | undefined = document;
  for (const part of parts) {
    if (value === undefined) break;
    if (!isDoc(value) && !(Array.isArray(value) && indexOfPart(part) !== undefined)) {
      fail(
        "PathNotViable",
        `cannot use the part (${part} of ${parts.join(".")}) to traverse the element (${formatValue(value)})`,
      );
    }
    value = childOf(value, part);
  }
  return value;
}

function refuseArrays(document: Doc, parts: readonly string[], role: string): void {
  let value: Value | undefined = document;
  for (const part of parts.slice(0, -1)) {
    value = childOf(value, part);
    if (!Array.isArray(value)) continue;
    fail(
      "BadValue",
      `The ${role} field cannot be an array element, '${parts.join(".")}' in doc with ${describeId(document)} has an ` +
        `array field called '${part}'`,
    );
  }
}
