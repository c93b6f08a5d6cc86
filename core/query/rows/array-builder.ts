// Gathers documents as one BSON array, which needs no object for each of them and is copied in one go.
import { readInt32 } from "../../base/decode.ts";
import { BsonWriter } from "../../base/encode.ts";
import { BsonType, RawValue } from "../../base/values.ts";

const FIRST_BYTES = 256;

export class ArrayBuilder {
  readonly writer = new BsonWriter(FIRST_BYTES);
  private count = 0;
  private finished: RawValue | undefined;

  constructor() {
    this.writer.open();
  }

  /** Starts an element, whose document the caller then writes. */
  startDocument(): void {
    this.writer.header(BsonType.object, this.count++);
  }

  add(bytes: Buffer, at: number): void {
    this.startDocument();
    this.writer.copy(bytes, at, at + readInt32(bytes, at));
  }

  /** Nothing may be added afterwards. */
  finish(): RawValue {
    if (!this.finished) this.writer.close(0);
    this.finished ??= new RawValue(this.writer.bytes, BsonType.array, 0);
    return this.finished;
  }
}
