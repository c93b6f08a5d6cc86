// The memory into which a source writes its batches.
import { BsonWriter } from "../../base/encode.ts";
import type { RowSource } from "./rows.ts";

/** Gives fresh memory for each batch, until the source's reader allows it to give the same (`RowSource.allowReuse`). */
export class BatchMemory {
  mayReuse = false;
  private last: BsonWriter | undefined;

  /** Returns an empty writer with room for that many bytes. */
  writer(bytes: number): BsonWriter {
    if (!this.mayReuse) return new BsonWriter(bytes);
    this.last ??= new BsonWriter(bytes);
    this.last.reset().reserve(bytes);
    return this.last;
  }
}

/** Returns the source, which writes its batches into that memory, with the means for its reader to allow reuse. */
export function reusing(memory: BatchMemory, source: RowSource): RowSource {
  const allowReuse = (): void => {
    memory.mayReuse = true;
  };
  return Object.assign(source, { allowReuse });
}
