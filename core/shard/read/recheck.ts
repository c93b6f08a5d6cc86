// Some sources choose a document well before they give it: a search holds its hits, and a merge reads ahead. If there
// has been a write in between, the document is looked at again, so that a cursor gives only what still matches.
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { attachMetadata } from "../../query/annotations.ts";
import { readNow, SlicedSource } from "../../query/rows/operators.ts";
import { type EncodedRows, type RowSource, type Rows, RowsBuilder } from "../../query/rows/rows.ts";
import { forEachSliced, once, type Sliced } from "../../query/slicing.ts";
import type { Query } from "./query.ts";

/** Returns the rows whose records still match. */
export function* stillMatching(query: Query, rows: EncodedRows): Sliced<EncodedRows> {
  const kept = new RowsBuilder();
  yield* forEachSliced(splitBatch(rows), (bytes, at) => {
    if (stillMatches(query, rows, at)) kept.copyRow(rows, at, bytes);
  });
  return kept.finish();
}

function stillMatches(query: Query, { recordKeys, sortKeys, metadata }: EncodedRows, at: number): boolean {
  const { plan, filter, context } = query;
  const { sort } = query.prepared;
  const document = once(() => {
    const bytes = query.checkAlive().table.read(context.dataset.view, recordKeys[at]);
    return bytes && attachMetadata(decode(bytes), metadata[at]);
  });
  if (!document || !filter.matches(document) || plan.finds?.(document) === false) return false;
  // A document that has moved in the order is met at its new place.
  return !plan.mergeInputs || sortKeys.length === 0 || sort?.key(document) === sortKeys[at];
}

interface ReadingAhead extends RowSource {
  /** This is true if there has been a write since the source chose some of the rows of its last batch. */
  readonly mayBeStale: boolean;
  close(): void;
}

export class RecheckSource extends SlicedSource {
  constructor(
    private readonly query: Query,
    private readonly input: ReadingAhead,
  ) {
    super();
  }

  protected get isExhausted(): boolean {
    return this.input.isDone;
  }

  protected read(wanted: number, roomBytes: number): Rows | Sliced<Rows> {
    const rows = readNow(this.input, wanted, roomBytes);
    return this.input.mayBeStale ? stillMatching(this.query, rows) : rows;
  }

  close(): void {
    this.input.close();
  }
}
