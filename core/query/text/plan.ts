// Plans and runs a query that has `$text`, which reads one range of the collection's text index for each term.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
import { fail } from "../../base/errors.ts";
import { AFTER, encodeKey, type Key, type KeyRange } from "../../base/keys.ts";
import { lazy } from "../../base/lazy.ts";
import { type Doc, doc, double } from "../../base/values.ts";
import type { Condition, TextCondition } from "../filter/condition.ts";
import { refuseWithoutIndex } from "../filter/filter.ts";
import { nearIn } from "../geo/access.ts";
import { type Access, type AccessRequest, holdsAllMatches, type SearchPlanner, UNIQUE_LOOKUP } from "../plan/access.ts";
import { isCollatable } from "../plan/bounds.ts";
import type { Hit, IndexReader, IndexScan, Plan, PlannedIndex } from "../plan/plan.ts";
import { TextSearch } from "./search.ts";
import { scoreAt, termKey, textIndexOf } from "./text-index.ts";

/** Returns the filter's one `$text`, if it has one. */
export function textConditionOf(condition: Condition): TextCondition | undefined {
  if (condition.kind === "not" && textConditionOf(condition.child)) fail("BadValue", "$text is not allowed in $nor");
  if (condition.kind !== "and" && condition.kind !== "or") return condition.kind === "text" ? condition : undefined;
  let found: TextCondition | undefined;
  for (const child of condition.children) {
    const inner = textConditionOf(child);
    if (inner && found) fail("BadValue", "Too many text expressions");
    found ??= inner;
  }
  return found;
}

/** A `$text` inside an `$or` needs a union of scans, which it takes from the plans that read ranges. */
export const planText: SearchPlanner = ({ filter, min, max, needs }, request, indexes, rangePlans) => {
  const text = textConditionOf(filter.condition);
  if (!text) return undefined;
  const { sort } = request;
  if (request.hinted || min?.size || max?.size) fail("BadValue", "text and hint not allowed in same query");
  if (sort?.fields[0].path === "$natural") fail("BadValue", "$text is not allowed with a $natural sort");
  const index = indexes.find(({ definition }) => definition.kind === "text" && !definition.hidden);
  if (!index) refuseWithoutIndex();
  if (nearIn(request)) fail("BadValue", "text and geoNear not allowed in same query");
  const { conditions } = request.conjunction;
  const isRequired = conditions.includes(text);
  const search = new TextSearch(text, textIndexOf(index.definition), isRequired);
  filter.matchesText = (document) => search.matches(document);
  if (!isRequired) return unionOf(rangePlans({ ...request, textSearch: search }));
  const scan = scanOf(index, search, request) ?? refuseIndex(index);
  const fromScratch = lazy(() => new TextSearch(text, textIndexOf(index.definition), false));
  const bestFirst = sort?.fields[0].meta === "textScore";
  const others = conditions.filter((condition) => condition !== text);
  const exact = search.isDecidedByIndex && others.length === 0;
  // A reader that needs no scores is served by the terms' ranges, as by those of any other index.
  if (exact && !sort && needs?.paths) return { scans: [scan], reverse: false, exact, sorted: true };
  return {
    scans: [scan],
    entryFilter: { conditions: [...others, ...search.phraseConditions()], isWhole: search.isDecidedByIndex },
    search: (reader) => scan.hits(reader, bestFirst),
    finds: (document) => fromScratch().matches(document),
    reverse: false,
    exact,
    sorted: !sort || (bestFirst && sort.fields.length === 1),
    leadsWith: bestFirst ? "textScore" : undefined,
  };
};

function unionOf(plans: readonly Plan[]): Plan {
  for (const plan of plans) {
    const text = plan.scans.find((scan) => scan instanceof TextScan);
    const others = plan.scans.filter((scan) => scan !== text);
    if (text) return { ...plan, search: (reader) => text.hitsWith(others, reader) };
  }
  return fail("NoQueryExecutionPlans", "Every clause of an $or that has a $text must be able to use an index");
}

function refuseIndex({ definition: { name } }: PlannedIndex): never {
  const needs = "an equality on each field before its text, and a query within any partialFilterExpression";
  return fail("NoQueryExecutionPlans", `The text index ${name} cannot answer this query: it needs ${needs}`);
}

/** Only a branch of an `$or` reads a text index as ranges. */
export function textAccesses(index: PlannedIndex, request: AccessRequest): Access[] {
  const search = request.conjunction.conditions.some(({ kind }) => kind === "text") && request.textSearch;
  const scan = search && scanOf(index, search, request);
  return scan ? [{ scan, exact: false, sorted: !request.sort, selectivity: UNIQUE_LOOKUP }] : [];
}

function scanOf(index: PlannedIndex, search: TextSearch, request: AccessRequest): TextScan | undefined {
  if (!holdsAllMatches(index, request)) return undefined;
  const { conditions } = request.conjunction;
  const values: Doc = new Map();
  let key = "";
  for (const { path, descending } of textIndexOf(index.definition).prefix) {
    const equality = conditions
      .filter((condition) => condition.kind === "compare")
      .find((each) => each.operator === "$eq" && each.path === path);
    if (!equality || (request.collator && isCollatable(equality.value))) return undefined;
    values.set(path, equality.value);
    key += encodeKey(equality.value, descending);
  }
  return new TextScan(index, search, { values, key });
}

const HITS_PER_STEP = 32;

/** The index's entries for one term. */
interface Postings {
  readonly pages: ReturnType<IndexReader["entries"]>;
  /** Where each key has its score. */
  readonly scoreStart: number;
}

class TextScan implements IndexScan {
  readonly reverse = false;
  readonly ranges: readonly KeyRange[];
  /** These ranges are in the order of the search's terms. */
  private readonly termRanges: readonly KeyRange[];

  constructor(
    readonly index: PlannedIndex,
    private readonly search: TextSearch,
    private readonly prefix: { readonly values: Doc; readonly key: Key },
  ) {
    const lows = Array.from(search.indexTerms, (term) => prefix.key + termKey(term));
    this.termRanges = lows.map((low) => ({ low, high: low + AFTER }));
    this.ranges = this.termRanges.toSorted((left, right) => (left.low < right.low ? -1 : 1));
  }

  describeBounds(): Doc {
    return new Map();
  }

  /** Returns the stages that `explain` shows, given that of one index scan. */
  describeStages(indexScan: Doc): Doc {
    const { name, spec } = this.index.definition;
    return doc({
      stage: "TEXT_MATCH",
      indexPrefix: this.prefix.values,
      indexName: name,
      parsedTextQuery: this.search.describe(),
      textIndexVersion: spec.get("textIndexVersion"),
      inputStage: { stage: "TEXT_OR", inputStages: this.ranges.map(() => indexScan) },
    });
  }

  /** Returns the records that have any of the terms. With `bestFirst`, a limit spares the fetching of all the rest. */
  hits(reader: IndexReader, bestFirst: boolean): Iterable<readonly Hit[]> {
    const terms = this.termRanges.map((range) => ({
      scoreStart: range.low.length,
      pages: reader.entries(range, this),
    }));
    return terms.length === 1 ? hitsOfTerm(terms[0]) : hitsOfTerms(terms, bestFirst);
  }

  /** Adds the records of an `$or`'s other scans to the hits. Only those that match the text have a score. */
  *hitsWith(others: readonly IndexScan[], reader: IndexReader): Generator<readonly Hit[]> {
    const rest = new Set<RecordKey>();
    for (const recordKeys of reader.recordKeysIn(others)) {
      for (const recordKey of recordKeys) rest.add(recordKey);
      yield [];
    }
    const keepsScore = ({ recordKey }: Hit): boolean =>
      !rest.delete(recordKey) || this.search.matches(reader.document(recordKey) ?? new Map());
    for (const hits of this.hits(reader, false)) {
      yield hits.map((each) => (keepsScore(each) ? each : { recordKey: each.recordKey }));
    }
    yield Array.from(rest, (recordKey) => ({ recordKey }));
  }
}

function hit(recordKey: RecordKey, score: number): Hit {
  return { recordKey, metadata: { textScore: double(score) } };
}

function* hitsOfTerm({ pages, scoreStart }: Postings): Generator<Hit[]> {
  // An update may move a record to later in the range.
  const seen = new Set<RecordKey>();
  for (const entries of pages) {
    let hits: Hit[] = [];
    for (const { key, recordKey } of entries) {
      if (seen.size === seen.add(recordKey).size) continue;
      if (hits.push(hit(recordKey, scoreAt(key, scoreStart))) < HITS_PER_STEP) continue;
      yield hits;
      hits = [];
    }
    yield hits;
  }
}

function* hitsOfTerms(terms: readonly Postings[], bestFirst: boolean): Generator<Hit[]> {
  const scores = new Map<RecordKey, number>();
  for (const { pages, scoreStart } of terms) {
    for (const entries of pages) {
      for (const { key, recordKey } of entries) {
        scores.set(recordKey, (scores.get(recordKey) ?? 0) + scoreAt(key, scoreStart));
      }
      yield [];
    }
  }
  let hits: Hit[] = [];
  for (const recordKey of bestFirst ? byDescendingScore(scores) : scores.keys()) {
    if (hits.push(hit(recordKey, scores.get(recordKey) as number)) < HITS_PER_STEP) continue;
    yield hits;
    hits = [];
  }
  yield hits;
}

/** Many records share a score, so only the distinct scores are sorted. */
function* byDescendingScore(scores: ReadonlyMap<RecordKey, number>): Generator<RecordKey> {
  const groups = new Map<number, RecordKey[]>();
  scores.forEach((score, recordKey) => {
    const group = groups.get(score);
    if (group) group.push(recordKey);
    else groups.set(score, [recordKey]);
  });
  for (const score of Float64Array.from(groups.keys()).sort().reverse()) yield* groups.get(score) as RecordKey[];
}
