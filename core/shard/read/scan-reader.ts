// A query's matches, from the engine's scan. The host looks only at what the engine could not finish.

import type { Scan, Slice } from "../../../bindings/engine/scan.ts";
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import type { Plan } from "../../query/plan/plan.ts";
import { forEachSliced, once, type Sliced } from "../../query/slicing.ts";
import type { Query } from "./query.ts";
import { type Found, FoundBuilder, NOTHING, type SyncReader } from "./reader.ts";
import type { Shaping } from "./shaping.ts";

export interface ScanOptions {
  /** Matches to pass over first. */
  readonly skip?: number;
  /** Only this many of the lowest by the sort are needed. More may come, and not in order. */
  readonly top?: number;
  /** Whether the caller changes keys while it reads, so that a record could come again. */
  readonly revisits?: boolean;
  /** Keeps going after the end of a capped collection. */
  readonly tails?: boolean;
  /** A part of the query's plan, to read in place of the whole. */
  readonly plan?: Plan;
}

/** The host takes microseconds for a document, so it gets this many in a slice. */
const HOST_SLICE_DOCUMENTS = 1024;
export const MAX_ENGINE_TOP = 10_000;

export class ScanReader implements SyncReader {
  isDone = false;
  /** Whether a tailing reader has read all that there is for now. */
  isAtEnd = false;
  private scan: Scan;
  private toSkip: number;
  private readonly keepsTop: boolean;
  private readonly hostShapesAll: boolean;
  private hasHadDoubts = false;
  private lastRecordId = 0;
  private steps: Sliced<Found> | undefined;

  constructor(
    private readonly query: Query,
    private readonly shaping: Shaping,
    private readonly options: ScanOptions,
  ) {
    const { sort, engineSort, engineProjection, changesDocuments } = shaping;
    this.toSkip = options.skip ?? 0;
    this.keepsTop = engineSort !== undefined && options.top !== undefined && options.top <= MAX_ENGINE_TOP;
    this.hostShapesAll =
      (changesDocuments && (this.keepsTop || !engineProjection)) || (sort !== undefined && !engineSort);
    this.scan = this.open();
  }

  /** While the host is partway through a slice it finds nothing. The slice's documents are as they were scanned. */
  read(wanted: number): Found {
    const steps = this.steps ?? this.readSlice(wanted);
    const step = steps.next();
    this.steps = step.done ? undefined : steps;
    return step.done ? step.value : NOTHING;
  }

  private *readSlice(wanted: number): Sliced<Found> {
    if (this.isAtEnd) this.reopen();
    this.isAtEnd = false;
    const { query, scan } = this;
    if (this.keepsTop && (scan.isDone || scan.isFull)) {
      query.checkAlive();
      const top = yield* this.finish(scan.drain());
      this.isDone = scan.isDone;
      return top;
    }
    const isSkipping = this.toSkip > 0;
    const isSlow = this.hasHadDoubts || (this.hostShapesAll && !this.keepsTop);
    const slice = query.runScan(
      scan,
      Math.min(isSkipping ? this.toSkip : wanted, isSlow ? HOST_SLICE_DOCUMENTS : Infinity),
      isSkipping,
    );
    this.hasHadDoubts = slice.hasDoubts;
    this.lastRecordId = scan.lastRecordId || this.lastRecordId;
    if (isSkipping) this.toSkip -= yield* query.countMatches(slice);
    const found = isSkipping ? NOTHING : yield* this.finish(slice);
    this.isAtEnd = scan.isDone && this.options.tails === true;
    this.isDone = scan.isDone && !this.keepsTop && !this.isAtEnd;
    return found;
  }

  close(): void {
    this.query.close();
  }

  /** A capped collection may have dropped documents that a tailing reader has yet to see. */
  checkPosition(): void {
    this.query.checkAlive();
    this.query.checkPosition(this.lastRecordId);
  }

  private open(): Scan {
    const { engineSort: sort, engineProjection } = this.shaping;
    const { top, revisits, plan } = this.options;
    const settings = { plan, revisits, after: this.lastRecordId };
    if (this.keepsTop && sort && top) return this.query.openScan({ kind: "top", sort, limit: top }, settings);
    if (this.hostShapesAll) return this.query.openScan({ kind: "documents" }, settings);
    return this.query.openScan({ kind: "documents", projection: engineProjection, sort }, settings);
  }

  private reopen(): void {
    this.query.checkAlive();
    this.query.closeScan(this.scan);
    this.scan = this.open();
  }

  private *finish({ documents, recordIds, sortKeys, hasDoubts }: Slice): Sliced<Found> {
    if (!hasDoubts && !this.hostShapesAll) return { bytes: documents, count: recordIds.length, recordIds, sortKeys };
    const { filter, plan } = this.query;
    const builder = new FoundBuilder();
    let sure = 0;
    yield* forEachSliced(splitBatch({ bytes: documents, count: recordIds.length }), (bytes, i) => {
      if (recordIds[i] > 0 && !this.hostShapesAll) {
        builder.writer.raw(bytes);
        builder.note(recordIds[i], sortKeys[sure++]);
        return;
      }
      const needsWhole = this.shaping.changesDocuments || this.shaping.sort !== undefined;
      const document = once(() => decode(bytes, 0, needsWhole ? undefined : filter.fields));
      if (recordIds[i] > 0 || plan.exact || filter.matches(document))
        this.shaping.add(builder, document, bytes, Math.abs(recordIds[i]));
    });
    return builder.finish();
  }
}
