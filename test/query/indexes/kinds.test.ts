// What every row of the table of index kinds must do. A new kind needs an example here.
import { expect, test } from "vitest";
import { compileFilter } from "../../../core/query/filter/filter.ts";
import { parseFilter } from "../../../core/query/filter/parse.ts";
import type { IndexKindName } from "../../../core/query/indexes/definition.ts";
import { indexEntries, keyValues } from "../../../core/query/indexes/keys.ts";
import { INDEX_KINDS } from "../../../core/query/indexes/kinds.ts";
import { readIndexSpec } from "../../../core/query/indexes/spec.ts";
import { planQuery } from "../../../core/query/plan/planner.ts";
import { codeOf, define, parse } from "../../shard/read/support.ts";

const DOCUMENT = parse({ n: 7, words: "red apples", at: [3, 4] });
const AROUND = { $geoWithin: { $centerSphere: [[3, 4], 0.01] } };

/** A key pattern, and a filter that the document matches. */
const EXAMPLES: Record<IndexKindName, [key: object, filter: object]> = {
  btree: [{ n: -1 }, { n: { $gt: 5 } }],
  hashed: [{ n: "hashed" }, { n: 7 }],
  wildcard: [{ "$**": 1 }, { n: 7 }],
  text: [{ words: "text" }, { $text: { $search: "apple" } }],
  "2d": [{ at: "2d" }, { at: AROUND }],
  "2dsphere": [{ at: "2dsphere" }, { at: AROUND }],
};

test.each(Object.keys(INDEX_KINDS) as IndexKindName[])("a plan on a %s index reaches the document's key", (kind) => {
  const [key, filter] = EXAMPLES[kind];
  const definition = readIndexSpec(define(key).spec);
  expect(definition.kind).toBe(kind);
  const { keys, arrayPaths } = indexEntries(definition, DOCUMENT);
  const query = { filter: compileFilter(parseFilter(parse(filter)), {}) };
  const [{ scans }] = planQuery(query, [{ definition, arrayPaths: new Set(arrayPaths) }]);
  const reached = keys.filter((each) => scans[0].ranges.some(({ low, high }) => each >= low && each < high));
  expect(reached).toHaveLength(1);
  expect(keyValues(definition, DOCUMENT, reached[0]).size).toBeGreaterThanOrEqual(definition.fields.length);
});

test.each([
  [{ a: "btree" }, 67],
  [{ a: "toString" }, 67],
  [{ a: "wildcard" }, 7246202],
  [{ "$**": "hashed" }, 67],
  [{ "a.$**": "text" }, 67],
  [{ "$**": 1, a: "text" }, 67],
  [{ _fts: 1, "a.$**": 1 }, 67],
])("the key pattern %j is of no kind", (key, code) => {
  expect(codeOf(() => define(key))).toBe(code);
});
