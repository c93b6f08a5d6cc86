// Reads a text index: one range for each term.
import type { RecordKey } from "../../../bindings/engine/record-key.ts";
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
    const { termRanges, index } = this;
    const terms = termRanges.map((range) => ({ scoreStart: range.low.length, pages: reader.entries(range, index) }));
    return terms.length === 1 ? hitsOfTerm(terms[0]) : hitsOfTerms(terms, bestFirst);
  }

  /** Adds the records of an `$or`'s other scans to the hits. Only those that match the text have a score. */
  *hitsWith(others: readonly IndexScan[], reader: IndexReader): Generator<readonly Hit[]> {
    const rest = new Set<RecordKey>();
    for (const { index, ranges } of others) {
      for (const range of ranges) {
        for (const entries of reader.entries(range, index)) {
          for (const { recordKey } of entries) rest.add(recordKey);
          yield [];
        }
      }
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
