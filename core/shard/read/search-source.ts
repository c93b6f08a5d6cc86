// A query's matches, from a plan that searches its index itself, as text and nearness do.

import { type IndexEntry, type RecordKey, readIndexEntry } from "../../../bindings/engine/record-key.ts";
import { valuesEqual } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import type { KeyRange } from "../../base/keys.ts";
import type { Doc, Value } from "../../base/values.ts";
import { attachMetadata } from "../../query/annotations.ts";
import { conditionDependencies } from "../../query/filter/analysis.ts";
import type { Hit, IndexReader, Plan, PlannedIndex } from "../../query/plan/plan.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { evaluated, type Sliced, shouldPause } from "../../query/slicing.ts";
import type { StoredIndex } from "../data/collection.ts";
import type { Query } from "./query.ts";
import type { Shaping } from "./shaping.ts";

const FIRST_PAGE_ENTRIES = 16;
const PAGE_ENTRIES = 2048;
const SLICE_DOCUMENTS = 512;
const UNREAD: Doc = new Map();

export class SearchSource extends SlicedSource implements IndexReader {
  protected isExhausted = false;
  private readonly search: Iterator<readonly Hit[]>;
  private readonly filterReadsMetadata: boolean;
  private readonly writesAtStart: number;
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
    this.writesAtStart = query.writeCount;
    this.search = search(this)[Symbol.iterator]();
  }

  get mayBeStale(): boolean {
    return this.query.writeCount !== this.writesAtStart;
  }

  protected *read(wanted: number, roomBytes: number): Sliced<Rows> {
    const { query } = this;
    query.checkAlive();
    if (this.nextHit === this.hits.length) {
      const step = this.search.next();
      this.isExhausted = step.done === true;
      this.hits = step.done ? [] : step.value;
      this.nextHit = 0;
    }
    const builder = new RowsBuilder();
    const end = Math.min(this.hits.length, this.nextHit + SLICE_DOCUMENTS);
    while (this.nextHit < end && !builder.isFull(wanted, roomBytes)) {
      const hit = this.hits[this.nextHit++];
      this.isExhausted = this.isBeyondTop(hit);
      if (this.isExhausted) break;
      const bytes = query.checkAlive().table.read(query.context.dataset.view, hit.recordKey);
      query.documentsExamined++;
      if (bytes) yield* evaluated(() => this.admit(builder, hit, bytes));
      if (shouldPause()) break;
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

  *entries({ low, high }: KeyRange, index?: PlannedIndex): Generator<IndexEntry[]> {
    const { query } = this;
    const { tree, definition } = (index ?? query.plan.scans[0].index) as StoredIndex;
    for (let from = low, count = FIRST_PAGE_ENTRIES; ; count = Math.min(count * 4, PAGE_ENTRIES)) {
      query.checkAlive();
      const page = query.context.dataset.view.readEntries(tree, from, false, count);
      const inRange = page.filter(({ key }) => key < high);
      query.keysExamined += inRange.length;
      yield inRange.map((entry) => readIndexEntry(entry, definition.unique));
      if (page.length === 0 || inRange.length < page.length) return;
      from = `${page[page.length - 1].key}\0`;
    }
  }

  document(recordKey: RecordKey, only?: ReadonlySet<string>): Doc | undefined {
    const bytes = this.query.checkAlive().table.read(this.query.context.dataset.view, recordKey);
    return bytes && decode(bytes, 0, only);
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
    const { owned } = query.context;
    const isShaped = shaping.changesDocuments || shaping.sort !== undefined;
    const document = query.plan.exact && !isShaped && !query.hidesOrphans ? UNREAD : decode(bytes);
    if (isShaped || this.filterReadsMetadata) attachMetadata(document, hit.metadata);
    if (!query.plan.exact && !query.filter.matches(document)) return;
    if (owned && query.hidesOrphans && !owned.has(owned.key.keyOf(document))) return;
    shaping.add(builder, document, bytes, hit.recordKey, hit.metadata);
    this.admitted++;
  }
}
