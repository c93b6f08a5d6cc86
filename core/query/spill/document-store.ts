// The documents that a join or a window holds, in memory or on disk.
import { decode } from "../../base/decode.ts";
import type { Doc } from "../../base/values.ts";
import { packMetadata, unpackMetadata } from "../annotations.ts";
import { tabulate } from "../slicing.ts";
import { budgetOf, heapSize, JOINS_AND_WINDOWS, type MemorySettings, PoolShare } from "./budget.ts";
import { SpillFile } from "./spill-file.ts";

/**
 * A list of documents, read by position. Those past the budget lie in a temporary file. A join or a window may
 * keep one with or without `allowDiskUse`.
 */
export class DocumentStore {
  count = 0;
  private readonly held: Doc[] = [];
  private readonly budgetBytes: number;
  private heldBytes = 0;
  private readonly kept = new PoolShare(JOINS_AND_WINDOWS, true);
  private file: SpillFile | undefined;
  /** Where each document in the file starts, and where the last one ends. */
  private readonly bounds = [0];

  constructor(private readonly settings: MemorySettings) {
    this.budgetBytes = 2 * budgetOf({ ...settings, allowDiskUse: true });
  }

  /** Returns its position. */
  add(document: Doc): number {
    if (this.file || !this.hold(document)) {
      this.file ??= new SpillFile(this.settings.disk);
      this.file.pending.document(packMetadata(document));
      this.bounds.push(this.file.size);
      this.file.flushIfFull();
    }
    return this.count++;
  }

  get(position: number): Doc {
    const { held, bounds, file } = this;
    if (position < held.length || !file) return held[position];
    const at = position - held.length;
    return unpackMetadata(decode(file.read(bounds[at], bounds[at + 1] - bounds[at])));
  }

  /** Within an evaluation, returns a value for each document. */
  map<T>(read: (document: Doc) => T): T[] {
    return tabulate(this.count, (position) => read(this.get(position)));
  }

  *[Symbol.iterator](): Generator<Doc, void> {
    for (let position = 0; position < this.count; position++) yield this.get(position);
  }

  close(): void {
    this.kept.release();
    this.file?.close();
  }

  private hold(document: Doc): boolean {
    const bytes = this.heldBytes + heapSize(document);
    if (this.heldBytes >= this.budgetBytes || !this.kept.keep(bytes)) return false;
    this.heldBytes = bytes;
    this.held.push(document);
    return true;
  }
}
