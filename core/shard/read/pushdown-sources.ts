// The rows of the stages that run inside the engine's scan: a `$group` (group-pushdown.ts), and a `$sort` with a
// `$limit`.

import { keepsOrder, type Sink } from "../../../bindings/engine/programs.ts";
import { compareRecordKeys } from "../../../bindings/engine/record-key.ts";
import { Scan, type Slice } from "../../../bindings/engine/scan.ts";
import { splitBatch } from "../../base/batch.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { PipelineEnvironment } from "../../query/pipeline/environment.ts";
import { keptRunner } from "../../query/pipeline/kept.ts";
import { generate, pausing, rowsOf } from "../../query/pipeline/source.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { ListSource, SlicedSource } from "../../query/rows/operators.ts";
import { DecodedRows, EncodedRows, NO_ROWS, type RowSource, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import { countMatches } from "./find.ts";
import { countedGroup } from "./group-pushdown.ts";
import type { PipelinePlan, PushdownOf } from "./pipeline-plan.ts";
import { engineRows } from "./pushdown.ts";
import type { Query } from "./query.ts";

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
    return count === 0 ? NO_ROWS : new DecodedRows([countedGroup(this.pushdown.stage, count)]);
  }

  close(): void {
    this.query.close();
  }
}

/**
 * Emits what the `$group` would. If the engine takes every row into one table, it finishes the groups itself. Otherwise
 * its partial groups and those of the documents that it leaves to the host are merged.
 */
export class GroupSource implements RowSource {
  private readonly scan: Scan;
  private readonly gathering: Sliced<Rows>;
  /** It is chosen when the first gathering ends. */
  private output: RowSource | undefined;

  constructor(
    private readonly query: Query,
    private readonly pushdown: PushdownOf<"groups">,
    private readonly fields: PipelinePlan["fields"],
    private readonly environment: PipelineEnvironment,
  ) {
    this.scan = query.openScan(sinkOf(pushdown));
    this.gathering = this.gather();
  }

  get isDone(): boolean {
    return this.output?.isDone === true;
  }

  next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    if (!this.output) {
      const { done, value: left } = this.gathering.next();
      if (!done) return NO_ROWS;
      this.output = this.choose(left);
    }
    return this.output.next(wanted, roomBytes);
  }

  close(): MaybePromise<void> {
    this.query.close();
    return this.output?.close();
  }

  /** Scans until the end, a full table, or some documents that only the host can group, which it returns. */
  private *gather(): Sliced<Rows> {
    const { scan, query, fields } = this;
    for (; ; yield) {
      const left = yield* query.settleDoubts(query.runScan(scan), fields);
      if (left.count > 0 || scan.isDone || scan.isFull) return left;
    }
  }

  private choose(left: Rows): RowSource {
    const { scan, query } = this;
    const { group, merging, ranking } = this.pushdown;
    query.checkAlive();
    const isWhole = left.count === 0 && scan.isDone && scan.canFinishGroups();
    if (!isWhole || merging.length === 0 || group.needsMerge) return this.run(merging, generate(this.partials(left)));
    return ranking ? new RankedGroups(query, scan, ranking) : this.engineGroups(false);
  }

  private async *partials(first: Rows): AsyncGenerator<Rows | Doc[], void> {
    const { scan, pushdown, environment } = this;
    const fallback = keptRunner(pushdown.fallback, this.query.queryContext);
    for (let left = first; ; left = yield* pausing(this.gather())) {
      // In a slice that has doubts, the engine has taken only the rows before the first.
      if (scan.isDone || scan.isFull || keepsOrder(pushdown.group.grouping)) yield* rowsOf(this.engineGroups(true));
      if (left.count > 0) yield* rowsOf(fallback(new ListSource(left), environment));
      if (scan.isDone) return;
    }
  }

  private engineGroups(isPartial: boolean): RowSource {
    return this.run(this.pushdown.naming, new TakenGroups(this.query, this.scan, isPartial));
  }

  private run(stages: Pipeline, input: RowSource): RowSource {
    return stages.length === 0 ? input : keptRunner(stages, this.query.queryContext)(input, this.environment);
  }
}

/** Empties the engine's table of groups. Closing it leaves the scan open. */
class TakenGroups implements RowSource {
  isDone = false;

  constructor(
    private readonly query: Query,
    private readonly scan: Scan,
    private readonly isPartial: boolean,
  ) {}

  next(): Rows {
    this.query.checkAlive();
    const slice = this.scan.takeGroups(this.isPartial);
    this.isDone = !this.scan.hasMoreGroups;
    return rowsIn(slice);
  }

  close(): void {
    this.isDone = true;
  }
}

/** Emits the finished groups that have one of the top rows of the later stages, which then run on those alone. */
class RankedGroups implements RowSource {
  isDone = false;
  private readonly ranking: Scan;
  private isRanked = false;

  constructor(
    private readonly query: Query,
    private readonly scan: Scan,
    top: PushdownOf<"top">,
  ) {
    const { records } = query.checkAlive();
    this.ranking = new Scan(query.context.dataset.view, { records, segments: [], sink: sinkOf(top) });
  }

  next(): Rows {
    const { scan, ranking } = this;
    this.query.checkAlive();
    if (this.isRanked || ranking.isFull) {
      this.isDone = this.isRanked;
      return topDocuments(ranking);
    }
    const refused = scan.rankGroups(ranking);
    this.isRanked = !scan.hasMoreGroups;
    return rowsIn(refused);
  }

  close(): void {
    this.ranking.close();
  }
}

/** Emits the documents that have one of the top rows. The whole pipeline then runs on those alone. */
export class TopSource extends SlicedSource {
  private readonly scan: Scan;
  protected isExhausted = false;

  constructor(
    private readonly query: Query,
    top: PushdownOf<"top">,
    private readonly fields: PipelinePlan["fields"],
  ) {
    super();
    this.scan = query.openScan(sinkOf(top));
  }

  protected *read(): Sliced<Rows> {
    const { scan, query, fields } = this;
    if (!scan.isDone && !scan.isFull) return yield* query.settleDoubts(query.runScan(scan), fields);
    query.checkAlive();
    this.isExhausted = scan.isDone;
    return topDocuments(scan);
  }

  close(): void {
    this.query.close();
  }
}

export function sinkOf(pushdown: PushdownOf<"groups" | "top">): Sink {
  if (pushdown.kind === "top") {
    const { rows, sort, limit } = pushdown;
    return { kind: "top", rows: engineRows(rows, [sort[0].operand]), sort, limit };
  }
  const { grouping } = pushdown.group;
  const evaluated = [...grouping.keys, ...grouping.accumulators.map(({ operand }) => operand)];
  const projection = pushdown.doubtfulPaths && { include: true, paths: pushdown.doubtfulPaths, trims: true };
  return { kind: "groups", rows: engineRows(pushdown.rows, evaluated), grouping, projection };
}

function rowsIn({ documents, recordKeys }: Slice): Rows {
  return new EncodedRows(documents, recordKeys.length);
}

/** Drains a top-k. A document comes once for each of its top rows, but is returned once. Ties go by natural order. */
function topDocuments(scan: Scan): Rows {
  const { documents, recordKeys } = scan.drain();
  const ranked = splitBatch({ bytes: documents, count: recordKeys.length });
  const byRecord = new Map(recordKeys.map((recordKey, at) => [recordKey, ranked[at]]));
  const ordered = [...byRecord].sort(([left], [right]) => compareRecordKeys(left, right));
  return new EncodedRows(Buffer.concat(ordered.map(([, bytes]) => bytes)), ordered.length);
}
