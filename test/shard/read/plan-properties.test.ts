// Random indexes, documents and queries: whatever the planner offers must give the matcher's answer.
import { expect, test } from "vitest";
import type { Key, KeyRange } from "../../../core/base/keys.ts";
import { type Doc, doc } from "../../../core/base/values.ts";
import { makeCollator } from "../../../core/query/collation/collator.ts";
import { compileFilter } from "../../../core/query/filter/filter.ts";
import { parseFilter } from "../../../core/query/filter/parse.ts";
import type { IndexDefinition } from "../../../core/query/indexes/definition.ts";
import { indexEntries } from "../../../core/query/indexes/keys.ts";
import { parseIndexSpec } from "../../../core/query/indexes/spec.ts";
import { describePlan } from "../../../core/query/plan/explain.ts";
import type { Plan, PlannedIndex } from "../../../core/query/plan/plan.ts";
import { planQuery } from "../../../core/query/plan/planner.ts";
import { shardKeyRanges } from "../../../core/query/plan/shard-key.ts";
import { compileSort, parseSort } from "../../../core/query/sort.ts";
import * as queries from "../../fuzz/queries.mjs";
import { Random } from "../../fuzz/random.mjs";
import * as values from "../../fuzz/values.mjs";
import { isInside, isScanned, partsOf } from "../../query/indexed-collection.ts";
import { codeOf, define, parse } from "./support.ts";

const SEEDS = Number(process.env.PLAN_SEEDS ?? 150);
const QUERIES = 30;

interface BuiltIndex extends PlannedIndex {
  readonly entries: { key: Key; document: Doc }[];
}

const sources = new WeakMap<Doc, object>();

function makeDocuments(random: Random, definitions: IndexDefinition[]): Doc[] {
  const arrays = random.pick([0, 0, 0.1, 0.3, 0.5]);
  const documents = Array.from({ length: 40 }, (_, i) => {
    const source = values.document(random, i, arrays);
    const document = parse(source);
    sources.set(document, source);
    return document;
  });
  return documents.filter((document) => definitions.every((each) => !codeOf(() => indexEntries(each, document))));
}

function build(definition: IndexDefinition, documents: Doc[]): BuiltIndex {
  const made = documents.map((document) => ({ document, ...indexEntries(definition, document) }));
  const entries = made.flatMap(({ document, keys }) => keys.map((key) => ({ key, document })));
  entries.sort((a, b) => (a.key < b.key ? -1 : Number(a.key > b.key)));
  return { definition, entries, arrayPaths: new Set(made.flatMap(({ arrayPaths }) => arrayPaths)) };
}

function isAscending(ranges: readonly KeyRange[]): boolean {
  return ranges.every(({ low, high }, i) => low < high && (i === 0 || ranges[i - 1].high <= low));
}

function run(plan: Plan, documents: Doc[]): Doc[] {
  if (plan.scans.length === 0) return plan.isEmpty ? [] : documents;
  const entries = plan.scans.flatMap((scan) => {
    const inside = (scan.index as BuiltIndex).entries.filter(({ key, document }) =>
      isScanned(scan, key, scan.fieldRanges ? partsOf(scan.index.definition, document, key) : []),
    );
    return scan.reverse ? inside.reverse() : inside;
  });
  return [...new Set(entries.map(({ document }) => document))];
}

function makeSort(random: Random, key: Record<string, unknown>): object | undefined {
  const paths = queries.indexedPaths([{ key }]).slice(random.pick([0, 0, 1]), random.integer(1, 3));
  if (paths.length === 0 || random.chance(0.5)) return undefined;
  return Object.fromEntries(paths.map((path: string) => [path, random.pick([1, -1])]));
}

test("every plan finds all matches, an exact one no others, and a sorted one in order", () => {
  const faults: string[] = [];
  const seen = { indexed: 0, exact: 0, sorted: 0, unions: 0 };
  for (let seed = 0; seed < SEEDS && faults.length < 10; seed++) {
    const random = new Random(seed);
    const specs = random.list(1, 3, (i: number) => queries.index(random, `i${i}`, { unique: false }));
    const definitions = specs.map((spec: object) => parseIndexSpec(parse(spec)));
    const documents = makeDocuments(random, definitions);
    const indexes = definitions.map((definition: IndexDefinition) => build(definition, documents));
    for (let i = 0; i < QUERIES; i++) {
      const spec = random.pick(specs);
      const json = {
        filter: {
          ...random.maybe(0.2, () => spec.partialFilterExpression),
          ...queries.filter(random, queries.indexedPaths(specs)),
        },
        sort: makeSort(random, spec.key),
        collation: random.chance(0.7) ? spec.collation : random.pick([undefined, ...values.COLLATIONS]),
      };
      const collator = makeCollator(json.collation && parse(json.collation));
      const filter = compileFilter(parseFilter(parse(json.filter)), { collator });
      const sort = json.sort && compileSort(parseSort(parse(json.sort)), { collator });
      const matches = documents.filter((document) => filter.matches(document));
      for (const plan of planQuery({ filter, sort, collator }, indexes)) {
        const found = run(plan, documents);
        const check = (fault: string, witness: Doc | undefined): void => {
          if (!witness) return;
          const used = plan.scans.map(({ index }) => specs[indexes.indexOf(index)]);
          faults.push(JSON.stringify({ seed, fault, ...json, used, document: sources.get(witness) }));
        };
        check(
          "missed",
          matches.find((document) => !found.includes(document)),
        );
        if (plan.exact)
          check(
            "not exact",
            found.find((document) => !matches.includes(document)),
          );
        const parts = plan.mergeInputs?.map((scan) => run({ ...plan, scans: [scan] }, documents)) ?? [found];
        check(
          "not in a strand",
          found.find((document) => !parts.some((part) => part.includes(document))),
        );
        for (const part of parts) {
          if (!sort || !plan.sorted) break;
          const kept = part.filter((document) => matches.includes(document));
          check(
            "not sorted",
            kept.find((document, at) => at > 0 && sort.key(kept[at - 1]) > sort.key(document)),
          );
        }
        expect(plan.scans.every(({ ranges }) => isAscending(ranges))).toBe(true);
        const explained = { purpose: "find", filter: parse(json.filter), condition: filter.condition } as const;
        expect(describePlan(plan, explained).has("stage")).toBe(true);
        if (plan.scans.length === 0 || matches.length === 0) continue;
        seen.indexed++;
        seen.exact += Number(plan.exact);
        seen.sorted += Number(sort !== undefined && plan.sorted);
        seen.unions += Number(plan.scans.length > 1);
      }
    }
  }
  expect(faults).toEqual([]);
  for (const count of Object.values(seen)) expect(count).toBeGreaterThan(10);
}, 600_000);

test.each([{ a: 1 }, { a: "hashed" }, { a: 1, b: 1 }, { "a.b": 1, c: "hashed" }])(
  "the shard key ranges of %j hold every match",
  (pattern) => {
    const random = new Random(7);
    const definition = define(pattern);
    const { entries } = build(
      definition,
      Array.from({ length: 100 }, (_, i) => parse(values.document(random, i, 0))),
    );
    let targeted = 0;
    for (let i = 0; i < SEEDS * 2; i++) {
      const json = queries.filter(random, Object.keys(pattern));
      const collator = random.chance(0.2) ? makeCollator(doc({ locale: "en", strength: 1 })) : undefined;
      const filter = compileFilter(parseFilter(parse(json)), { collator });
      const ranges = shardKeyRanges(filter.condition, definition.keyPattern, collator);
      const outside = entries.filter(({ key }) => !isInside(key, ranges));
      expect(isAscending(ranges)).toBe(true);
      expect(
        outside.some(({ document }) => filter.matches(document)),
        JSON.stringify(json),
      ).toBe(false);
      targeted += Number(outside.length > 0);
    }
    expect(targeted).toBeGreaterThan(50);
  },
  600_000,
);
