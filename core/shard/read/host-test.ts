// A test that the engine lacks, such as a comparison under a collation. The engine still follows the path, and asks the
// host about each value that it finds. On a column, it asks once for each distinct value.
import type { HostTest, Test } from "../../../bindings/engine/programs.ts";
import type { Collator } from "../../base/compare.ts";
import { decodeValue, valueSize } from "../../base/decode.ts";
import { mustYield } from "../../base/pace.ts";
import type { PathCondition } from "../../query/filter/condition.ts";
import { valueMatcher } from "../../query/filter/matcher.ts";
import { attempt } from "../../query/slicing.ts";

/** A larger value is left to the matcher, which can pause while it decodes and tests it. */
const MAX_VALUE_BYTES = 16 * 1024;
/** It looks at the clock once in this many calls. */
const CALLS_PER_CHECK = 16;

export function hostTest(condition: PathCondition, collator: Collator | undefined): Test {
  const matches = valueMatcher(condition, { collator });
  let calls = 0;
  let isMatch = false;
  const test = (bytes: Buffer, type: number, at: number): void => {
    isMatch = matches(decodeValue(bytes, type, at), undefined);
  };
  const judge: HostTest["judge"] = (bytes, type, at) => {
    if (++calls % CALLS_PER_CHECK === 0 && mustYield()) return "later";
    if (valueSize(bytes, type, at) > MAX_VALUE_BYTES || !attempt(test, bytes, type, at)) return "maybe";
    return isMatch ? "yes" : "no";
  };
  // What a missing field matches, the engine cannot follow through arrays.
  return matches(undefined, undefined) ? { kind: "unknown" } : { kind: "host", path: condition.path, judge };
}
