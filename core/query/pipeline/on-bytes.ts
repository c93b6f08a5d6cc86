// How a stage that looks at one document at a time works on BSON. It takes a batch's rows as bytes for as long as it can,
// and from the first row that it gives up on, it decodes the rest and does them in its general way.
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { type Doc, MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import {
  afterEnoughRows,
  type BytesChange,
  DecodedRows,
  EncodedRows,
  type RowSource,
  type Rows,
  RowsBuilder,
  SLICE_BYTES,
  type WhenWorthIt,
} from "../rows/rows.ts";
import { attempt, shouldPause } from "../slicing.ts";
import type { Runner } from "./definition.ts";
import { changeEach, type Expansion } from "./source.ts";

/** Decoded documents share a large value that bytes would copy for each row, so a row may gain only this much. */
export const MAX_REPEATED_BYTES = 16 * 1024;
const MAX_OUTPUT_BYTES = 2 * MAX_DOCUMENT_BYTES;
const FIRST_OUTPUT_BYTES = 1024;

/** What a step has made of the input's next row. */
export type Outcome = "finished" | "unfinished" | "refused";
export type PassStarter = (rows: EncodedRows) => BytesPass;

/** A stage's work on the bytes of one batch. */
export abstract class BytesPass {
  isRefused = false;
  /** The next row, and where it starts. */
  protected index = 0;
  protected at = 0;

  constructor(protected readonly rows: EncodedRows) {}

  get isDone(): boolean {
    return this.index === this.rows.count;
  }

  /** Returns the rows that it has not done. */
  rest(): Rows {
    return this.rows.cut(this.index)[1];
  }

  /** Goes on until the end, a pause, a full batch or a row that it refuses. */
  advance(writer: BsonWriter): EncodedRows {
    const { bytes, count, metadata } = this.rows;
    const output = new RowsBuilder(writer);
    while (this.index < count) {
      const start = writer.length;
      const outcome = this.step(writer);
      if (outcome === "refused") {
        this.isRefused = true;
        writer.rewind(start);
        break;
      }
      if (writer.length > start)
        output.endRow(undefined, undefined, metadata.length > 0 ? metadata[this.index] : undefined);
      if (outcome === "finished") {
        this.at += readInt32(bytes, this.at);
        this.index++;
      }
      if (writer.length >= 2 * SLICE_BYTES || shouldPause()) break;
    }
    return output.finish();
  }

  /** Writes one row of the output, or none. */
  protected abstract step(writer: BsonWriter): Outcome;
}

class PassSource implements RowSource {
  /** The work on the present batch. The pass goes first. */
  private pass: BytesPass | undefined;
  private expansion: Expansion | undefined;
  private writer: BsonWriter | undefined;
  private mayReuse = false;

  constructor(
    private readonly input: RowSource,
    private readonly passFor: WhenWorthIt<PassStarter>,
    private readonly expand: (batch: Doc[]) => Expansion,
  ) {
    input.allowReuse?.();
  }

  get isDone(): boolean {
    return !this.pass && !this.expansion && this.input.isDone;
  }

  next(wanted: number, roomBytes: number): MaybePromise<Rows> {
    if (this.pass || this.expansion) return this.resume();
    return andThen(this.input.next(wanted, roomBytes), (rows) => {
      if (rows.count === 0) return rows;
      const startPass = rows instanceof EncodedRows && this.passFor(rows.count, rows.bytes.length);
      if (startPass) this.pass = startPass(rows);
      else this.expansion = this.expand(rows.documents());
      return this.resume();
    });
  }

  allowReuse(): void {
    this.mayReuse = true;
  }

  close(): MaybePromise<void> {
    return this.input.close();
  }

  private resume(): Rows {
    const { pass } = this;
    if (!pass) {
      const { done, value } = (this.expansion as Expansion).next();
      if (done) this.expansion = undefined;
      return new DecodedRows(value);
    }
    const writer = this.writer?.reset() ?? new BsonWriter(FIRST_OUTPUT_BYTES, MAX_OUTPUT_BYTES);
    if (this.mayReuse) this.writer = writer;
    const output = pass.advance(writer);
    if (pass.isRefused) this.expansion = this.expand(pass.rest().documents());
    if (pass.isRefused || pass.isDone) this.pass = undefined;
    return output;
  }
}

/** `prepare` is called once enough rows have come. It returns undefined if the stage cannot work on bytes. */
export function preferringBytes(prepare: () => PassStarter | undefined, expand: (batch: Doc[]) => Expansion): Runner {
  const passFor = afterEnoughRows(prepare);
  return (input) => new PassSource(input, passFor, expand);
}

class ChangePass extends BytesPass {
  constructor(
    rows: EncodedRows,
    private readonly change: BytesChange,
  ) {
    super(rows);
  }

  protected step(writer: BsonWriter): Outcome {
    const { bytes } = this.rows;
    const mostBytes = writer.length + 2 * readInt32(bytes, this.at) + MAX_REPEATED_BYTES;
    return attempt(this.change, writer, bytes, this.at) && writer.length <= mostBytes ? "finished" : "refused";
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
