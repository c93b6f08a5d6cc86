// The rows of the stages that run inside the engine's scan: a `$group` (group-pushdown.ts), and a `$sort` with a
// `$limit`.

import { keepsOrder } from "../../../bindings/engine/programs.ts";
import { compareRecordKeys } from "../../../bindings/engine/record-key.ts";
import type { Scan } from "../../../bindings/engine/scan.ts";
import { decodeBatch } from "../../base/batch.ts";
import { decodeList, readInt32 } from "../../base/decode.ts";
import { lazy } from "../../base/lazy.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Doc, Value } from "../../base/values.ts";
import { compilePipeline } from "../../query/pipeline/compile.ts";
import type { PipelineEnvironment } from "../../query/pipeline/environment.ts";
import { drain, sourceOf } from "../../query/pipeline/source.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { DecodedRows, NO_ROWS, type RowSource, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { countMatches } from "./find.ts";
import { compilePartialGroup, countedGroup } from "./group-pushdown.ts";
import type { PipelinePlan, PushdownOf } from "./pipeline-plan.ts";
import { engineRows } from "./pushdown.ts";
import type { Query } from "./query.ts";

const SLICE_GROUPS = 1024;

/** Emits the one group of a `$group` that only counts. */
export class CountSource extends SlicedSource {
  protected isExhausted = false;

  constructor(
    private readonly query: Query,
    private readonly pushdown: PushdownOf<"count">,
  ) {
    super();
  }

  protected *read(): Sliced<Rows> {
    const count = yield* countMatches(this.query);
    this.isExhausted = true;
    const { group, isPartial } = this.pushdown;
    return count === 0 ? NO_ROWS : new DecodedRows([countedGroup(group, count, isPartial)]);
  }

  close(): void {
    this.query.close();
  }
}

/** Emits partial groups, from the engine and from the documents that it leaves to the host. */
export class GroupSource implements RowSource {
  private readonly scan: Scan;
  private readonly fallback = lazy(() => compilePipeline(this.pushdown.fallback, this.query.queryContext));
  private readonly partialGroup: (items: Value[]) => Doc;
  private groups: Buffer = Buffer.alloc(0);
  /** The documents that the engine has left to the host. They come after `groups`. */
  private left: Doc[] = [];
  private isDrained = false;
  private doubts: Sliced<Doc[]> | undefined;

  constructor(
    private readonly query: Query,
    private readonly pushdown: PushdownOf<"groups">,
    private readonly fields: PipelinePlan["fields"],
    private readonly environment: PipelineEnvironment,
  ) {
    this.scan = query.openScan({ kind: "groups", rows: engineRows(pushdown.rows), grouping: pushdown.group.grouping });
    this.partialGroup = compilePartialGroup(pushdown.group);
  }

  get isDone(): boolean {
    return this.isDrained && this.groups.length === 0 && this.left.length === 0;
  }

  next(): MaybePromise<Rows> {
    const { scan, query } = this;
    if (this.groups.length > 0) return this.nextGroups();
    if (this.left.length > 0) {
      const output = this.fallback()(sourceOf(this.left.splice(0)), this.environment);
      return drain(output).then((groups) => new DecodedRows(groups));
    }
    if (!this.doubts && (scan.isDone || scan.isFull)) return this.drainGroups();
    this.doubts ??= query.settleDoubts(query.runScan(scan), this.fields);
    const { done, value } = this.doubts.next();
    if (done) this.doubts = undefined;
    this.left = value ?? [];
    return this.left.length > 0 && keepsOrder(this.pushdown.group.grouping) ? this.drainGroups() : NO_ROWS;
  }

  close(): void {
    this.query.close();
  }

  private drainGroups(): Rows {
    this.query.checkAlive();
    this.isDrained = this.scan.isDone;
    this.groups = this.scan.drain().documents;
    return this.nextGroups();
  }

  private nextGroups(): Rows {
    const { groups } = this;
    const documents: Doc[] = [];
    let at = 0;
    for (; at < groups.length && documents.length < SLICE_GROUPS; at += readInt32(groups, at)) {
      documents.push(this.partialGroup(decodeList(groups, at)));
    }
    // An empty view would keep the whole buffer for as long as the cursor is idle.
    this.groups = at < groups.length ? groups.subarray(at) : Buffer.alloc(0);
    return new DecodedRows(documents);
  }
}

/** Emits the documents that have one of the top rows. The whole pipeline then runs on those alone. */
export class TopSource extends SlicedSource {
  private readonly scan: Scan;
  protected isExhausted = false;

  constructor(
    private readonly query: Query,
    { rows, sort, limit }: PushdownOf<"top">,
    private readonly fields: PipelinePlan["fields"],
  ) {
    super();
    this.scan = query.openScan({ kind: "top", rows: engineRows(rows), sort, limit });
  }

  protected *read(): Sliced<Rows> {
    const { scan, query, fields } = this;
    if (!scan.isDone && !scan.isFull) return new DecodedRows(yield* query.settleDoubts(query.runScan(scan), fields));
    query.checkAlive();
    this.isExhausted = scan.isDone;
    const { documents, recordKeys } = scan.drain();
    const ranked = decodeBatch({ bytes: documents, count: recordKeys.length }, fields);
    // A document comes once for each of its top rows. Ties go by natural order.
    const byRecord = new Map(recordKeys.map((recordKey, at) => [recordKey, ranked[at]]));
    return new DecodedRows(
      [...byRecord].sort(([left], [right]) => compareRecordKeys(left, right)).map(([, document]) => document),
    );
  }

  close(): void {
    this.query.close();
  }
}
