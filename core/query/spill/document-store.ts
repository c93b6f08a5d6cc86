import { decode } from "../../base/decode.ts";
import type { Doc } from "../../base/values.ts";
import { packMetadata, unpackMetadata } from "../pipeline/carried-metadata.ts";
import { tabulate } from "../slicing.ts";
import { budgetOf, heapSize, JOINS_AND_WINDOWS, KeptResult, type MemorySettings } from "./budget.ts";
import { SpillFile } from "./spill-file.ts";

const MAY_SPILL: MemorySettings = { allowDiskUse: true };

/**
 * A list of documents, read by position. Those past the budget lie in a temporary file. A join or a window may
 * keep one with or without `allowDiskUse`.
 */
export class DocumentStore {
  count = 0;
  private readonly held: Doc[] = [];
  private spareBytes: number;
  private readonly kept = new KeptResult(JOINS_AND_WINDOWS);
  private file: SpillFile | undefined;
  /** Where each document in the file starts, and where the last one ends. */
  private readonly bounds = [0];

  constructor(settings: MemorySettings) {
    this.spareBytes = 2 * budgetOf({ ...settings, ...MAY_SPILL });
  }

  /** Returns its position. */
  add(document: Doc): number {
    if (this.file || !this.hold(document)) {
      this.file ??= new SpillFile();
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
    const bytes = heapSize(document);
    if (this.spareBytes <= 0 || !this.kept.keep(bytes, MAY_SPILL)) return false;
    this.spareBytes -= bytes;
    this.held.push(document);
    return true;
  }
}
