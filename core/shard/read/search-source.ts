// A query's matches, from a plan that searches its index itself, as text and nearness do.

import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { mustYield } from "../../base/pace.ts";
import { attachMetadata } from "../../query/annotations.ts";
import type { Hit, Plan } from "../../query/plan/plan.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { EncodedRows, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { forEachSliced, once, type Sliced } from "../../query/slicing.ts";
import { type Fetched, HitFetcher } from "./hit-fetcher.ts";
import { EngineIndexReader } from "./index-reader.ts";
import type { Query } from "./query.ts";
import type { Shaping } from "./shaping.ts";
import { topHits } from "./top-hits.ts";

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
    this.search = (sort && top ? topHits(query, steps, sort.fields, top) : steps)[Symbol.iterator]();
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

  private *finishInHost({ slice: { documents, doubts }, hits }: Fetched): Sliced<Rows> {
    const { query, shaping } = this;
    const builder = new RowsBuilder();
    const doubtful = new Set(doubts);
    yield* forEachSliced(splitBatch({ bytes: documents, count: hits.length }), (bytes, at) => {
      const { recordKey, metadata } = hits[at];
      const isSure = !doubtful.has(at);
      if (isSure && !this.hostShapesAll) {
        builder.writer.raw(bytes);
        return builder.endRow(recordKey, undefined, metadata);
      }
      const document = once(() => attachMetadata(decode(bytes), metadata));
      if (isSure || query.plan.exact || query.filter.matches(document))
        shaping.add(builder, document, bytes, recordKey, metadata);
    });
    return builder.finish();
  }
}
