// A query's matches, from the engine's scan. The host looks only at what the engine could not finish.
import type { Scan, Slice } from "../../../bindings/scan.ts";
import { decode, readInt32 } from "../../base/decode.ts";
import { fail } from "../../base/errors.ts";
import type { Plan } from "../../query/plan/plan.ts";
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

  read(wanted: number): Found {
    if (this.isAtEnd) this.reopen();
    const { query, scan } = this;
    if (this.keepsTop && (scan.isDone || scan.isFull)) {
      query.checkAlive();
      this.isDone = scan.isDone;
      return this.finish(scan.drain());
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
    this.isAtEnd = scan.isDone && this.options.tails === true;
    this.isDone = scan.isDone && !this.keepsTop && !this.isAtEnd;
    if (!isSkipping) return this.finish(slice);
    this.toSkip -= query.countMatches(slice);
    return NOTHING;
  }

  close(): void {
    this.query.close();
  }

  /** A capped collection may have dropped documents that a tailing reader has yet to see. */
  checkPosition(): void {
    const { table } = this.query.checkAlive();
    if (this.lastRecordId === 0 || table.read(this.query.context.dataset.view, this.lastRecordId)) return;
    fail("CappedPositionLost", "The cursor's position in the capped collection has been deleted");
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

  private finish({ documents, recordIds, sortKeys, hasDoubts }: Slice): Found {
    if (!hasDoubts && !this.hostShapesAll) return { bytes: documents, count: recordIds.length, recordIds, sortKeys };
    const { filter, plan } = this.query;
    const builder = new FoundBuilder();
    for (let i = 0, at = 0, sure = 0; i < recordIds.length; i++) {
      const bytes = documents.subarray(at, at + readInt32(documents, at));
      at += bytes.length;
      if (recordIds[i] > 0 && !this.hostShapesAll) {
        builder.writer.raw(bytes);
        builder.note(recordIds[i], sortKeys[sure++]);
        continue;
      }
      const needsWhole = this.shaping.changesDocuments || this.shaping.sort !== undefined;
      const document = decode(bytes, 0, needsWhole ? undefined : filter.fields);
      if (recordIds[i] > 0 || plan.exact || filter.matches(document))
        this.shaping.add(builder, document, bytes, Math.abs(recordIds[i]));
    }
    return builder.finish();
  }
}
