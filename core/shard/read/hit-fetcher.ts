// Fetches the documents of a search's hits, many at a time, through an engine scan of listed records. The engine leaves
// out orphans and the documents that fail the filter, as far as it can tell, and projects the rest.
import { listOf, RECORD_LIST } from "../../../bindings/engine/index-programs.ts";
import type { PlainProjection, SortOperand, Test } from "../../../bindings/engine/programs.ts";
import type { Scan, Slice } from "../../../bindings/engine/scan.ts";
import type { Hit } from "../../query/plan/plan.ts";
import { compilePredicate } from "./predicate.ts";
import type { Query } from "./query.ts";

export interface Fetched {
  readonly slice: Slice;
  /** The hit of each of the slice's documents. */
  readonly hits: readonly Hit[];
}

export class HitFetcher {
  /** It is true when the hits that it was last given have all been fetched. */
  isDone = true;
  private readonly scan: Scan;
  private hits: readonly Hit[] = [];
  private nextHit = 0;

  constructor(
    private readonly query: Query,
    projection: PlainProjection | undefined,
    sort?: readonly SortOperand[],
  ) {
    const { records } = query.checkAlive();
    this.scan = query.openProgram({
      records,
      segments: [{ tree: records, ...RECORD_LIST }],
      predicate: predicateOf(query),
      sink: { kind: "documents", projection, sort },
    });
  }

  start(hits: readonly Hit[]): void {
    this.hits = hits;
    this.nextHit = 0;
    this.isDone = false;
    this.query.restartScan(this.scan, listOf(hits.map(({ recordKey }) => recordKey)));
  }

  next(): Fetched {
    const slice = this.query.runScan(this.scan);
    this.isDone = this.scan.isDone;
    const hits = slice.recordKeys.map((recordKey) => {
      while (this.hits[this.nextHit].recordKey !== recordKey) this.nextHit++;
      return this.hits[this.nextHit];
    });
    return { slice, hits };
  }
}

function predicateOf({ plan: { exact, entryFilter }, prepared }: Query): Test | undefined {
  if (exact) return undefined;
  if (!entryFilter?.isWhole) return { kind: "unknown" };
  return compilePredicate({ kind: "and", children: entryFilter.conditions }, prepared.collator);
}
