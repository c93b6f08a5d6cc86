// A random sample of a query's matches, for which it reads few more documents than it gives.
//
// It acts as if each record had a random rank between 0 and 1, and gives the highest ranks in order, so that the samples of
// several shards merge fairly. Where any record will do, it probes the collection's tree at random keys. Where the query
// has a filter, or too many probes would miss, it chooses among the keys of all matches, and fetches only the chosen.
import { type RecordKey, RecordKeySpan } from "../../../bindings/engine/record-key.ts";
import { decode } from "../../base/decode.ts";
import { double } from "../../base/values.ts";
import { nextRank } from "../../query/random-rank.ts";
import { readNow, SlicedSource } from "../../query/rows/operators.ts";
import { type RowSource, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { evaluated, type Sliced, shouldPause } from "../../query/slicing.ts";
import type { Query } from "./query.ts";
import { MAX_SAMPLE_KEYS, scansCollection } from "./scan-program.ts";

interface Probing {
  readonly span: RecordKeySpan;
  /** After this many probes, a scan is the quicker way to the rest. */
  readonly most: number;
}

/** Returns undefined unless probes are likely to find the whole of the query's sample. */
export function probingOf({ collection, context, plan, logical }: Query): Probing | undefined {
  if (!collection || !logical.sample || !scansCollection(plan) || !plan.exact) return undefined;
  const { view } = context.dataset;
  const { count } = view.stats(collection.records);
  if (count === 0) return undefined;
  const span = new RecordKeySpan(view, collection.records);
  const most = Math.min(count / 2, MAX_SAMPLE_KEYS);
  return (logical.sample * span.length) / count <= most / 2 ? { span, most } : undefined;
}

export class SampleSource extends SlicedSource {
  private readonly probing: Probing | undefined;
  private readonly tried = new Set<RecordKey>();
  private readonly writesAtStart: number;
  private chosen: RecordKey[] | undefined;
  /** How many keys have a lower rank than `rank`, which is that of the last one tried. */
  private untried: number;
  private rank = 1;

  /** `openMatches` gives the query's matches with their record keys. They are closed with the query. */
  constructor(
    private readonly query: Query,
    private missing: number,
    private readonly openMatches: () => RowSource,
  ) {
    super();
    this.probing = probingOf(query);
    this.untried = this.probing?.span.length ?? 0;
    this.writesAtStart = query.writeCount;
  }

  protected get isExhausted(): boolean {
    return this.missing === 0 || this.chosen?.length === 0;
  }

  protected *read(wanted: number, roomBytes: number): Sliced<Rows> {
    const builder = new RowsBuilder();
    while (!this.isExhausted && !builder.isFull(wanted, roomBytes)) {
      const key = this.nextProbe() ?? takeAny(this.chosen ?? (yield* this.choose()));
      if (key !== undefined && !this.tried.has(key)) yield* this.tryKey(builder, key);
      if (shouldPause()) break;
    }
    return builder.finish();
  }

  close(): void {
    this.query.close();
  }

  private nextProbe(): RecordKey | undefined {
    const { probing } = this;
    return probing && this.tried.size < probing.most ? probing.span.at(randomBelow(probing.span.length)) : undefined;
  }

  /** Keeps a reservoir of the matches that have not been tried. */
  private *choose(): Sliced<RecordKey[]> {
    const { tried, missing } = this;
    const chosen: RecordKey[] = [];
    let count = 0;
    for (const matches = this.openMatches(); !matches.isDone; yield) {
      for (const key of readNow(matches, Infinity).recordKeys) {
        if (tried.size > 0 && tried.has(key)) continue;
        const place = count++ < missing ? chosen.length : randomBelow(count);
        if (place < missing) chosen[place] = key;
      }
    }
    this.untried = count;
    this.chosen = chosen;
    return chosen;
  }

  private *tryKey(builder: RowsBuilder, key: RecordKey): Sliced<void> {
    const { query } = this;
    this.tried.add(key);
    this.rank = nextRank(this.rank, this.untried--);
    const bytes = query.checkAlive().table.read(query.context.dataset.view, key);
    if (!bytes) return;
    query.documentsExamined++;
    const mayHaveChanged = query.writeCount !== this.writesAtStart;
    if (query.hidesOrphans && query.isOrphan(decode(bytes))) return;
    if (mayHaveChanged && !(yield* evaluated(() => query.filter.matches(decode(bytes))))) return;
    builder.writer.raw(bytes);
    builder.endRow(undefined, undefined, { randVal: double(this.rank) });
    this.missing--;
  }
}

function randomBelow(limit: number): number {
  return Math.floor(Math.random() * limit);
}

function takeAny(keys: RecordKey[]): RecordKey | undefined {
  const at = randomBelow(keys.length);
  const key = keys.at(at);
  keys.copyWithin(at, -1).pop();
  return key;
}
