// Reads a text index: one range for each term.
import { AFTER, type Key, type KeyRange } from "../../base/keys.ts";
import { type Doc, doc, double } from "../../base/values.ts";
import type { Hit, IndexReader, IndexScan, PlannedIndex } from "../plan/plan.ts";
import { scoreAt, termKey } from "./keys.ts";
import type { TextSearch } from "./search.ts";

const HITS_PER_STEP = 256;

/** The index's entries for one term. */
interface Postings {
  readonly pages: ReturnType<IndexReader["entries"]>;
  /** Where each key has its score. */
  readonly scoreStart: number;
}

export class TextScan implements IndexScan {
  readonly reverse = false;
  readonly ranges: readonly KeyRange[];
  /** In the order of the search's terms. */
  private readonly termRanges: readonly KeyRange[];

  constructor(
    readonly index: PlannedIndex,
    private readonly search: TextSearch,
    private readonly prefix: { readonly values: Doc; readonly key: Key },
  ) {
    const lows = search.indexTerms.map((term) => prefix.key + termKey(term));
    this.termRanges = lows.map((low) => ({ low, high: low + AFTER }));
    this.ranges = this.termRanges.toSorted((left, right) => (left.low < right.low ? -1 : 1));
  }

  describeBounds(): Doc {
    return new Map();
  }

  /** The stages that `explain` shows, given that of one index scan. */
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

  /** The records that have any of the terms. With `bestFirst`, a limit spares the fetching of all the rest. */
  hits(reader: IndexReader, bestFirst: boolean): Iterable<readonly Hit[]> {
    const { termRanges, index } = this;
    const terms = termRanges.map((range) => ({ scoreStart: range.low.length, pages: reader.entries(range, index) }));
    return terms.length === 1 ? hitsOfTerm(terms[0]) : hitsOfTerms(terms, bestFirst);
  }

  /** The same, together with the records of an `$or`'s other scans. Only those that match the text have a score. */
  *hitsWith(others: readonly IndexScan[], reader: IndexReader): Generator<readonly Hit[]> {
    const rest = new Set<number>();
    for (const { index, ranges } of others) {
      for (const range of ranges) {
        for (const entries of reader.entries(range, index)) {
          for (const { recordId } of entries) rest.add(recordId);
          yield [];
        }
      }
    }
    const keepsScore = ({ recordId }: Hit): boolean =>
      !rest.delete(recordId) || this.search.matches(reader.document(recordId) ?? new Map());
    for (const hits of this.hits(reader, false)) {
      yield hits.map((each) => (keepsScore(each) ? each : { recordId: each.recordId }));
    }
    yield Array.from(rest, (recordId) => ({ recordId }));
  }
}

function hit(recordId: number, score: number): Hit {
  return { recordId, metadata: { textScore: double(score) } };
}

function* hitsOfTerm({ pages, scoreStart }: Postings): Generator<Hit[]> {
  // An update may move a record to later in the range.
  const seen = new Set<number>();
  for (const entries of pages) {
    let hits: Hit[] = [];
    for (const { key, recordId } of entries) {
      if (seen.size === seen.add(recordId).size) continue;
      if (hits.push(hit(recordId, scoreAt(key, scoreStart))) < HITS_PER_STEP) continue;
      yield hits;
      hits = [];
    }
    yield hits;
  }
}

function* hitsOfTerms(terms: readonly Postings[], bestFirst: boolean): Generator<Hit[]> {
  const scores = new Map<number, number>();
  for (const { pages, scoreStart } of terms) {
    for (const entries of pages) {
      for (const { key, recordId } of entries) {
        scores.set(recordId, (scores.get(recordId) ?? 0) + scoreAt(key, scoreStart));
      }
      yield [];
    }
  }
  let hits: Hit[] = [];
  for (const recordId of bestFirst ? byDescendingScore(scores) : scores.keys()) {
    if (hits.push(hit(recordId, scores.get(recordId) as number)) < HITS_PER_STEP) continue;
    yield hits;
    hits = [];
  }
  yield hits;
}

/** Many records share a score, so only the distinct scores are sorted. */
function* byDescendingScore(scores: ReadonlyMap<number, number>): Generator<number> {
  const groups = new Map<number, number[]>();
  scores.forEach((score, recordId) => {
    const group = groups.get(score);
    if (group) group.push(recordId);
    else groups.set(score, [recordId]);
  });
  for (const score of Float64Array.from(groups.keys()).sort().reverse()) yield* groups.get(score) as number[];
}
