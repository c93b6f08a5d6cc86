// A `$sort` with a `$limit`, behind stages that the engine can stand in for. The engine picks the documents that have
// one of the top rows, and the whole pipeline then runs on those alone.

import type { Sink } from "../../../bindings/engine/programs.ts";
import { compareRecordKeys } from "../../../bindings/engine/record-key.ts";
import type { Scan } from "../../../bindings/engine/scan.ts";
import { decodeBatch } from "../../base/batch.ts";
import { type Doc, isDoc } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import type { Source } from "../../query/pipeline/environment.ts";
import { type Fields, type Pipeline, parseWriteConcern } from "../../query/pipeline/stage.ts";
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

export class TopSource implements Source {
  private readonly scan: Scan;
  private isDrained = false;
  private doubts: Sliced<Doc[]> | undefined;

  constructor(
    private readonly query: Query,
    sink: Sink,
    private readonly fields: Fields,
  ) {
    this.scan = query.openScan(sink);
  }

  next(): Doc[] | undefined {
    const { scan, query, fields } = this;
    if (this.isDrained) return undefined;
    if (this.doubts || (!scan.isDone && !scan.isFull)) {
      this.doubts ??= query.settleDoubts(query.runScan(scan), fields);
      const { done, value } = this.doubts.next();
      if (done) this.doubts = undefined;
      return value ?? [];
    }
    query.checkAlive();
    this.isDrained = scan.isDone;
    const { documents, recordKeys } = scan.drain();
    const ranked = decodeBatch({ bytes: documents, count: recordKeys.length }, fields);
    // A document comes once for each of its top rows. Ties go by natural order.
    const byRecord = new Map(recordKeys.map((recordKey, at) => [recordKey, ranked[at]]));
    return [...byRecord].sort(([left], [right]) => compareRecordKeys(left, right)).map(([, document]) => document);
  }

  close(): void {
    this.query.close();
  }
}
