// A `$sort` with a `$limit`, behind stages that the engine can stand in for. The engine picks the documents that have
// one of the top rows, and the whole pipeline then runs on those alone.

import type { Sink } from "../../../bindings/engine/programs.ts";
import { compareRecordKeys } from "../../../bindings/engine/record-key.ts";
import type { Scan } from "../../../bindings/engine/scan.ts";
import { decodeBatch } from "../../base/batch.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { type Fields, type Pipeline, parseWriteConcern } from "../../query/pipeline/stage.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { DecodedRows, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import type { Query } from "./query.ts";
import { type PushedRows, pushSort } from "./rows.ts";
import { MAX_ENGINE_TOP } from "./scan-source.ts";

export function pushTop({ specs, stages }: Pipeline, pushed: PushedRows, context: QueryContext): Sink | undefined {
  const spec = specs[pushed.length]?.get("$sort");
  const limit = isDoc(spec) ? parseWriteConcern(stages.slice(pushed.length + 1)) : undefined;
  const sort = limit && limit <= MAX_ENGINE_TOP ? pushSort(spec as Doc, pushed, context) : undefined;
  return sort && limit ? { kind: "top", rows: pushed.rows, sort, limit } : undefined;
}

export class TopSource extends SlicedSource {
  private readonly scan: Scan;
  protected isExhausted = false;

  constructor(
    private readonly query: Query,
    sink: Sink,
    private readonly fields: Fields,
  ) {
    super();
    this.scan = query.openScan(sink);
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
