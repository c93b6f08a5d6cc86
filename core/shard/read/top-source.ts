// A `$sort` with a `$limit`, behind stages that the engine can stand in for. The engine picks the documents that have
// one of the top rows, and the whole pipeline then runs on those alone.

import { compareRecordKeys } from "../../../bindings/engine/record-key.ts";
import type { Scan } from "../../../bindings/engine/scan.ts";
import { decodeBatch } from "../../base/batch.ts";
import { SlicedSource } from "../../query/rows/operators.ts";
import { DecodedRows, type Rows } from "../../query/rows/rows.ts";
import type { Sliced } from "../../query/slicing.ts";
import type { PipelinePlan, PushdownOf } from "./pipeline-plan.ts";
import { engineRows } from "./pushdown.ts";
import type { Query } from "./query.ts";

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
