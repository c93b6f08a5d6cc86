// Some readers choose a document well before they give it: a search holds its hits, and a merge reads ahead. If there
// has been a write in between, the document is looked at again, so that a cursor gives only what still matches.
import { joinDocuments, splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { mapSliced, once, type Sliced } from "../../query/slicing.ts";
import type { Query } from "./query.ts";
import { type Found, NOTHING, type SyncReader } from "./reader.ts";
import { withMetadata } from "./search-reader.ts";

/** Returns the found documents whose records still match. */
export function* stillMatching(query: Query, found: Found): Sliced<Found> {
  const verdicts = yield* mapSliced(found.recordIds, (_, at) => stillMatches(query, found, at));
  if (!verdicts.includes(false)) return found;
  const kept = <T>(list: readonly T[]): T[] => list.filter((_, at) => verdicts[at]);
  return {
    ...joinDocuments(kept(splitBatch(found))),
    recordIds: kept(found.recordIds),
    sortKeys: kept(found.sortKeys),
    metadata: found.metadata && kept(found.metadata),
  };
}

function stillMatches(query: Query, { recordIds, sortKeys, metadata }: Found, at: number): boolean {
  const { plan, filter, sort, context } = query;
  const document = once(() => {
    const bytes = query.checkAlive().table.read(context.dataset.view, recordIds[at]);
    return bytes && withMetadata(decode(bytes), metadata?.[at]);
  });
  if (!document || !filter.matches(document) || plan.finds?.(document) === false) return false;
  // A document that has moved in the order is met at its new place.
  return !plan.strands || sortKeys.length === 0 || sort?.key(document) === sortKeys[at];
}

export interface ReadingAhead extends SyncReader {
  /** Whether there has been a write since it chose some of what its last read gave. */
  readonly mayBeStale: boolean;
}

export class RecheckingReader implements SyncReader {
  private check: Sliced<Found> | undefined;

  constructor(
    private readonly query: Query,
    private readonly input: ReadingAhead,
  ) {}

  get isDone(): boolean {
    return this.check === undefined && this.input.isDone;
  }

  read(wanted: number): Found {
    if (!this.check) {
      const found = this.input.read(wanted);
      if (!this.input.mayBeStale) return found;
      this.check = stillMatching(this.query, found);
    }
    const step = this.check.next();
    if (!step.done) return NOTHING;
    this.check = undefined;
    return step.value;
  }

  close(): void {
    this.input.close();
  }
}
