// Runs a `$lookup`'s sub-pipeline once for the candidates of many documents. tagging.ts says how.
import { readInt32 } from "../../../base/decode.ts";
import { BsonWriter } from "../../../base/encode.ts";
import { encodeName, rawDocument } from "../../../base/raw.ts";
import { BsonType, type RawValue } from "../../../base/values.ts";
import type { QueryContext } from "../../context.ts";
import type { Result } from "../../expression/operands.ts";
import { Transform } from "../../rows/operators.ts";
import { EncodedRows, type RowSource, type Rows, RowsBuilder, SLICE_BYTES } from "../../rows/rows.ts";
import type { PipelineCompiler, Runner } from "../definition.ts";
import { BATCH_DOCUMENTS } from "../source.ts";
import { TAG, type TaggedPipeline } from "../stage.ts";

const TAG_NAME = encodeName(TAG.field);
const OWNER_NAME = encodeName(TAG.owner);
// A tagged row starts with these, each of which follows a type byte and a name but for the first:
//
//    i32  the row's length
//    i32  the tag's length
//    i32  the owner
const TAG_OFFSET = 4 + 1 + TAG_NAME.length;
const OWNER_OFFSET = TAG_OFFSET + 4 + 1 + OWNER_NAME.length;
/** A document with more candidates than this is worth a run of its own, in which a sort keeps only its top. */
const MAX_CANDIDATES = 256;

export function ownerAt(bytes: Buffer, at: number): number {
  return readInt32(bytes, at + OWNER_OFFSET);
}

/** Returns a row without its tag. The new length is written over the tag's end, so the batch must have no other reader. */
export function untagged(bytes: Buffer, at: number): RawValue {
  const start = at + TAG_OFFSET + readInt32(bytes, at + TAG_OFFSET) - 4;
  bytes.writeInt32LE(readInt32(bytes, at) - (start - at), start);
  return rawDocument(bytes, start);
}

/** Gathers the candidates of some documents, which it numbers from zero. */
export class TaggedRows {
  ownerCount = 0;
  private rowCount = 0;
  private readonly writer = new BsonWriter();
  private readonly tag = new BsonWriter(256);

  /** Each variable has its encoded name, and its position among a document's values. */
  constructor(private readonly variables: readonly (readonly [Buffer, number])[]) {}

  get isFull(): boolean {
    return this.rowCount >= BATCH_DOCUMENTS - MAX_CANDIDATES || this.writer.length >= SLICE_BYTES;
  }

  /** Returns false, and adds nothing, if the candidates are many or large. */
  add(values: readonly Result[], positions: readonly number[], table: { get(position: number): RawValue }): boolean {
    const { writer, tag } = this;
    const before = writer.length;
    if (positions.length > MAX_CANDIDATES) return false;
    this.writeTag(values);
    for (let i = 0; i < positions.length; i++) {
      const { bytes, at } = table.get(positions[i]);
      const size = readInt32(bytes, at);
      if (writer.length + tag.length + size > before + SLICE_BYTES) {
        writer.rewind(before);
        return false;
      }
      writer.int32(size + tag.length);
      writer.copy(tag.bytes, 0, tag.length);
      writer.copy(bytes, at + 4, at + size);
    }
    this.rowCount += positions.length;
    this.ownerCount++;
    return true;
  }

  /** Returns the rows, which are good until the next `add`, and starts again. */
  take(): EncodedRows {
    const rows = new EncodedRows(this.writer.view(), this.rowCount);
    this.writer.reset();
    this.ownerCount = this.rowCount = 0;
    return rows;
  }

  private writeTag(values: readonly Result[]): void {
    const tag = this.tag.reset();
    tag.header(BsonType.object, TAG_NAME);
    const start = tag.open();
    tag.entry(OWNER_NAME, this.ownerCount);
    for (const [name, at] of this.variables) if (values[at] !== undefined) tag.entry(name, values[at]);
    tag.close(start);
  }
}

/** Skips and limits the rows of each owner. */
class OwnerPageSource extends Transform {
  private owner = -1;
  private seen = 0;

  constructor(
    input: RowSource,
    private readonly skip: number,
    private readonly limit: number,
  ) {
    super(input);
  }

  protected change(rows: Rows): Rows {
    const { bytes } = rows.encoded();
    const page = new RowsBuilder();
    for (let at = 0; at < bytes.length; at += readInt32(bytes, at)) {
      const owner = ownerAt(bytes, at);
      this.seen = owner === this.owner ? this.seen + 1 : 1;
      this.owner = owner;
      if (this.seen <= this.skip || this.seen > this.skip + this.limit) continue;
      page.writer.copy(bytes, at, at + readInt32(bytes, at));
      page.endRow(undefined, undefined);
    }
    return page.finish();
  }
}

export function compileTagged(
  { parts }: TaggedPipeline,
  context: QueryContext,
  compileInner: PipelineCompiler,
): Runner {
  const runners = parts.map(({ stages }) => compileInner(stages, context));
  return (input, environment) =>
    parts.reduce((source, { skip, limit }, at) => {
      const rows = runners[at](source, environment);
      return skip > 0 || limit < Infinity ? new OwnerPageSource(rows, skip, limit) : rows;
    }, input);
}
