// A query's matches, from a plan that searches its index itself, as text and nearness do.

import { valuesEqual } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { mustYield } from "../../base/pace.ts";
import type { Doc, Value } from "../../base/values.ts";
import { attachMetadata } from "../../query/annotations.ts";
import { conditionDependencies } from "../../query/filter/analysis.ts";
import type { Hit, Plan } from "../../query/plan/plan.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { evaluated, type Sliced, shouldPause } from "../../query/slicing.ts";
import { EngineIndexReader } from "./index-reader.ts";
import type { Query } from "./query.ts";
import type { Shaping } from "./shaping.ts";

const UNREAD: Doc = new Map();

export class SearchSource extends SlicedSource {
  protected isExhausted = false;
  private readonly search: Iterator<readonly Hit[]>;
  private readonly filterReadsMetadata: boolean;
  private readonly reader: EngineIndexReader;
  private hits: readonly Hit[] = [];
  private nextHit = 0;
  private admitted = 0;
  private lastLead: Value | undefined;

  /** With `top`, a sort follows that needs only that many documents. */
  constructor(
    private readonly query: Query,
    private readonly shaping: Shaping,
    search: NonNullable<Plan["search"]>,
    private readonly top?: number,
  ) {
    super();
    this.filterReadsMetadata = conditionDependencies(query.filter.condition).metadata.size > 0;
    this.reader = new EngineIndexReader(query);
    this.search = search(this.reader)[Symbol.iterator]();
  }

  get mayBeStale(): boolean {
    return this.reader.mayBeStale;
  }

  protected *read(wanted: number, roomBytes: number): Sliced<Rows> {
    const { query } = this;
    const builder = new RowsBuilder();
    query.checkAlive();
    while (!this.isExhausted && !builder.isFull(wanted, roomBytes)) {
      const hit = this.hits.at(this.nextHit++);
      if (!hit) this.searchOn();
      else if (this.isBeyondTop(hit)) this.isExhausted = true;
      else yield* this.fetch(builder, hit);
      if (hit ? shouldPause() : mustYield()) break;
    }
    return builder.finish();
  }

  /** Counts the hits of an exact plan, without fetching their records. */
  *count(): Sliced<number> {
    let count = 0;
    for (let step = this.search.next(); !step.done; step = this.search.next()) {
      count += step.value.length;
      yield;
    }
    return count;
  }

  close(): void {
    this.query.close();
  }

  private searchOn(): void {
    const step = this.search.next();
    this.isExhausted = step.done === true;
    this.hits = step.done ? [] : step.value;
    this.nextHit = 0;
  }

  private *fetch(builder: RowsBuilder, hit: Hit): Sliced<void> {
    const { query } = this;
    const bytes = query.checkAlive().table.read(query.context.dataset.view, hit.recordKey);
    // An entry filter has examined the document already.
    if (!query.plan.entryFilter?.conditions.length) query.documentsExamined++;
    if (bytes) yield* evaluated(() => this.admit(builder, hit, bytes));
  }

  /** Returns whether enough hits have come that sort before this one, and so before all the rest. */
  private isBeyondTop({ metadata }: Hit): boolean {
    const { leadsWith } = this.query.plan;
    if (leadsWith === undefined || this.top === undefined) return false;
    const previous = this.lastLead;
    this.lastLead = metadata?.[leadsWith];
    return this.admitted >= this.top && !valuesEqual(previous, this.lastLead);
  }

  private admit(builder: RowsBuilder, hit: Hit, bytes: Buffer): void {
    const { query, shaping } = this;
    const isShaped = shaping.changesDocuments || shaping.sort !== undefined;
    const isMatch = query.plan.exact || (query.plan.entryFilter?.isWhole === true && !this.reader.hasDoubts);
    const document = isMatch && !isShaped && !query.hidesOrphans ? UNREAD : decode(bytes);
    if (isShaped || this.filterReadsMetadata) attachMetadata(document, hit.metadata);
    if (!isMatch && !query.filter.matches(document)) return;
    if (query.hidesOrphans && query.isOrphan(document)) return;
    shaping.add(builder, document, bytes, hit.recordKey, hit.metadata);
    this.admitted++;
  }
}
