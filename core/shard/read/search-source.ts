// A query's matches, from a plan that searches its index itself, as text and nearness do.

import { splitBatch } from "../../base/batch.ts";
import { valuesEqual } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { compareKeys, type Key } from "../../base/keys.ts";
import { mustYield } from "../../base/pace.ts";
import type { Doc, Value } from "../../base/values.ts";
import { attachMetadata } from "../../query/annotations.ts";
import { outermostPaths } from "../../query/pipeline/analysis.ts";
import type { Hit, Plan } from "../../query/plan/plan.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { EncodedRows, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { forEachSliced, once, type Sliced } from "../../query/slicing.ts";
import { type Sort, sortDependencies } from "../../query/sort.ts";
import { type Fetched, HitFetcher } from "./hit-fetcher.ts";
import { EngineIndexReader } from "./index-reader.ts";
import type { Query } from "./query.ts";
import { MAX_ENGINE_TOP } from "./scan-program.ts";
import type { Shaping } from "./shaping.ts";

const SLICE_HITS = 512;

export class SearchSource extends SlicedSource {
  private readonly reader: EngineIndexReader;
  private readonly fetcher: HitFetcher;
  private readonly hostShapesAll: boolean;
  private readonly search: Iterator<readonly Hit[]>;
  private hasEnded = false;
  private hits: readonly Hit[] = [];
  private nextHit = 0;

  /** With `top`, a sort follows that needs only that many documents. */
  constructor(
    private readonly query: Query,
    private readonly shaping: Shaping,
    search: NonNullable<Plan["search"]>,
    top?: number,
  ) {
    super();
    const { sort, changesDocuments, engineProjection } = shaping;
    this.reader = new EngineIndexReader(query);
    this.hostShapesAll = sort !== undefined || (changesDocuments && !engineProjection);
    this.fetcher = new HitFetcher(query, this.hostShapesAll ? undefined : engineProjection);
    const steps = search(this.reader);
    this.search = (sort && top && top <= MAX_ENGINE_TOP ? topHits(query, steps, sort, top) : steps)[Symbol.iterator]();
  }

  get mayBeStale(): boolean {
    return this.reader.mayBeStale;
  }

  protected get isExhausted(): boolean {
    return this.hasEnded && this.fetcher.isDone;
  }

  protected read(wanted: number): Rows | Sliced<Rows> {
    if (this.fetcher.isDone) this.fetcher.start(this.takeHits(Math.min(Math.max(wanted, 1), SLICE_HITS)));
    const fetched = this.fetcher.next();
    const { documents, recordKeys, doubts } = fetched.slice;
    if (doubts.length > 0 || this.hostShapesAll) return this.finishInHost(fetched);
    const metadata = fetched.hits.map((hit) => hit.metadata);
    return new EncodedRows(documents, recordKeys.length, recordKeys, undefined, metadata);
  }

  /** Counts the hits of an exact plan, without fetching their records. */
  *count(): Sliced<number> {
    let count = 0;
    for (; !this.hasEnded; yield) count += this.takeHits(SLICE_HITS).length;
    return count;
  }

  close(): void {
    this.query.close();
  }

  /** Returns fewer at the end of the search, or of the slice. */
  private takeHits(count: number): Hit[] {
    const taken: Hit[] = [];
    this.query.checkAlive();
    while (taken.length < count && !this.hasEnded) {
      if (this.nextHit < this.hits.length) {
        taken.push(this.hits[this.nextHit++]);
        continue;
      }
      const step = this.search.next();
      this.hasEnded = step.done === true;
      this.hits = step.done ? [] : step.value;
      this.nextHit = 0;
      if (mustYield()) break;
    }
    return taken;
  }

  private *finishInHost(fetched: Fetched): Sliced<Rows> {
    const builder = new RowsBuilder();
    yield* forEachMatch(this.query, fetched, ({ recordKey, metadata }, document, bytes, isSure) => {
      if (!isSure || this.hostShapesAll) return this.shaping.add(builder, document, bytes, recordKey, metadata);
      builder.writer.raw(bytes);
      builder.endRow(recordKey, undefined, metadata);
    });
    return builder.finish();
  }
}

/** `isSure` says that the engine has judged the document, and so has applied its projection. */
function forEachMatch(
  query: Query,
  { slice: { documents, doubts }, hits }: Fetched,
  visit: (hit: Hit, document: Doc, bytes: Uint8Array, isSure: boolean) => void,
): Sliced<void> {
  const doubtful = new Set(doubts);
  return forEachSliced(splitBatch({ bytes: documents, count: hits.length }), (bytes, at) => {
    const isSure = !doubtful.has(at);
    const document = once(() => attachMetadata(decode(bytes), hits[at].metadata));
    if (isSure || query.plan.exact || query.filter.matches(document)) visit(hits[at], document, bytes, isSure);
  });
}

/** Gives only the `top` hits that match and sort first. Of the others it reads just the fields that the sort needs. */
function* topHits(query: Query, steps: Iterable<readonly Hit[]>, sort: Sort, top: number): Generator<readonly Hit[]> {
  const { leadsWith } = query.plan;
  const paths = outermostPaths(sortDependencies(sort.fields).paths);
  const fetcher = new HitFetcher(query, paths && { include: true, paths, trims: true });
  const leadOf = (hit: Hit): Value | undefined => (leadsWith ? hit.metadata?.[leadsWith] : undefined);
  const best: { readonly hit: Hit; readonly key: Key }[] = [];
  const keepTop = (): unknown => best.sort((left, right) => compareKeys(left.key, right.key)).splice(top);
  for (const hits of steps) {
    // Where hits come in the order of the sort's first field, only those that tie with one of the top can displace it.
    const isFull = leadsWith !== undefined && best.length >= top;
    const rivals = isFull ? hits.filter((hit) => valuesEqual(leadOf(hit), leadOf(best[top - 1].hit))) : hits;
    if (rivals.length > 0) fetcher.start(rivals);
    while (!fetcher.isDone) {
      const ranking = forEachMatch(query, fetcher.next(), (hit, document) => {
        best.push({ hit, key: sort.key(document) });
      });
      while (!ranking.next().done) yield [];
      if (best.length >= 2 * top) keepTop();
    }
    if (rivals.length < hits.length) break;
    yield [];
  }
  keepTop();
  yield best.map(({ hit }) => hit);
}
