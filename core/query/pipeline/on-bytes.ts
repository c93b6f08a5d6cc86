// How a stage that looks at one document at a time works on BSON. It takes a batch's rows as bytes for as long as it can,
// and from the first row that it gives up on, it decodes the rest and does them in its general way.
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import { afterEnoughRows, type BytesChange, EncodedRows, type Rows, RowsBuilder, SLICE_BYTES } from "../rows/rows.ts";
import { attempt, shouldPause } from "../slicing.ts";
import type { Runner } from "./definition.ts";
import { changeEach, ExpandingRowSource, type Expansion } from "./source.ts";

/** Decoded documents share a large value that bytes would copy for each row, so a row may gain only this much. */
export const MAX_REPEATED_BYTES = 16 * 1024;
const MAX_OUTPUT_BYTES = 2 * MAX_DOCUMENT_BYTES;

/** What a step has made of the input's next row. */
export type Outcome = "finished" | "unfinished" | "refused";
export type PassStarter = (rows: EncodedRows) => BytesPass;

/** A stage's work on the bytes of one batch. */
export abstract class BytesPass {
  /** The next row, and where it starts. */
  index = 0;
  protected at = 0;
  protected output: RowsBuilder;

  constructor(protected readonly rows: EncodedRows) {
    this.output = this.newOutput();
  }

  /** Returns the output so far, and starts a new batch. */
  takeOutput(): EncodedRows {
    const rows = this.output.finish();
    if (this.index < this.rows.count) this.output = this.newOutput();
    return rows;
  }

  /** Goes on until the end, a pause or a full batch. Returns false if the next row must be decoded. */
  advance(): boolean {
    const { bytes, count } = this.rows;
    while (this.index < count) {
      const outcome = this.step();
      if (outcome === "refused") return false;
      if (outcome === "finished") {
        this.at += readInt32(bytes, this.at);
        this.index++;
      }
      if (this.output.writer.length >= 2 * SLICE_BYTES || shouldPause()) break;
    }
    return true;
  }

  /** Adds at most one row to the output. */
  protected abstract step(): Outcome;

  protected endRow(): void {
    this.output.endRow(undefined, undefined, this.rows.metadata[this.index]);
  }

  private newOutput(): RowsBuilder {
    const likelyBytes = Math.min(Math.ceil(1.25 * (this.rows.bytes.length - this.at)), 2 * SLICE_BYTES);
    return new RowsBuilder(new BsonWriter(likelyBytes, MAX_OUTPUT_BYTES));
  }
}

/** `prepare` is called once enough rows have come. It returns undefined if the stage cannot work on bytes. */
export function preferringBytes(prepare: () => PassStarter | undefined, expand: (batch: Doc[]) => Expansion): Runner {
  const passFor = afterEnoughRows(prepare);
  function* expandBytes(pass: BytesPass, rows: EncodedRows): Expansion<Rows | Doc[]> {
    while (pass.advance()) {
      if (pass.index === rows.count) return pass.takeOutput();
      yield pass.takeOutput();
    }
    yield pass.takeOutput();
    return yield* expand(rows.cut(pass.index)[1].documents());
  }
  return (input) =>
    new ExpandingRowSource(input, (rows) => {
      const startPass = rows instanceof EncodedRows && passFor(rows.count);
      return startPass ? expandBytes(startPass(rows), rows) : expand(rows.documents());
    });
}

class ChangePass extends BytesPass {
  constructor(
    rows: EncodedRows,
    private readonly change: BytesChange,
  ) {
    super(rows);
  }

  protected step(): Outcome {
    const { bytes } = this.rows;
    const { writer } = this.output;
    const start = writer.length;
    const isDone = attempt(this.change, writer, bytes, this.at);
    if (!isDone || writer.length - start > 2 * readInt32(bytes, this.at) + MAX_REPEATED_BYTES) {
      writer.rewind(start);
      return "refused";
    }
    if (writer.length > start) this.endRow();
    return "finished";
  }
}

/** Returns a stage that makes one document or none of each. It is `mapDocuments` with a second form, for bytes. */
export function mappingStage(
  change: (document: Doc) => Doc | undefined,
  onBytes: () => BytesChange | undefined,
): Runner {
  const prepare = (): PassStarter | undefined => {
    const changeBytes = onBytes();
    return changeBytes && ((rows) => new ChangePass(rows, changeBytes));
  };
  return preferringBytes(prepare, (batch) => changeEach(batch, change));
}
