import { BsonWriter } from "../../base/encode.ts";
import { MAX_DOCUMENT_BYTES } from "../../base/values.ts";
import type { BadRow, ReadBatch } from "./types.ts";

const INITIAL_BYTES = 64 * 1024;

/** Gathers the documents that a reader writes, and the rows that it could not read. */
export class DocumentCollector {
  readonly writer = new BsonWriter(INITIAL_BYTES);
  private lines: number[] = [];
  private bad: BadRow[] = [];
  private keptBytes = 0;

  /** The size of what was written since the last document. */
  get pendingBytes(): number {
    return this.writer.length - this.keptBytes;
  }

  /** Keeps the document that was just written. */
  keep(line: number): void {
    const size = this.pendingBytes;
    if (size > MAX_DOCUMENT_BYTES) {
      this.refuse(line, `the document takes ${size} bytes, and the limit is 16 MB`);
      return;
    }
    this.lines.push(line);
    this.keptBytes = this.writer.length;
  }

  /** Forgets what was written since the last document. */
  discard(): void {
    this.writer.length = this.keptBytes;
  }

  refuse(line: number, message: string, isRedundant = false): void {
    this.discard();
    this.bad.push({ line, message, isRedundant });
  }

  take(): ReadBatch {
    const { writer, lines, bad } = this;
    const bytes = Buffer.from(writer.view());
    writer.length = 0;
    this.keptBytes = 0;
    this.lines = [];
    this.bad = [];
    return { documents: { bytes, count: lines.length }, lines, bad };
  }
}
