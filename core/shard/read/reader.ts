// The streams from which cursors and writes take documents.
import { type Batch, cutBatch, ELEMENT_OVERHEAD_BYTES, EMPTY_BATCH } from "../../base/batch.ts";
import { BsonWriter } from "../../base/encode.ts";
import type { Key } from "../../base/keys.ts";
import type { MaybePromise } from "../../base/pace.ts";
import type { Hit } from "../../query/plan/plan.ts";

/** Documents, with an entry for each in the lists that are not empty. */
export interface Found extends Batch {
  readonly recordIds: readonly number[];
  readonly sortKeys: readonly Key[];
  readonly metadata?: readonly Hit["metadata"][];
}

export const NOTHING: Found = { ...EMPTY_BATCH, recordIds: [], sortKeys: [] };

export interface Reader {
  readonly isDone: boolean;
  /** Does a slice of work. It may find nothing, and may find more than is wanted. */
  read(wanted: number): MaybePromise<Found>;
  close(): void;
}

export interface SyncReader extends Reader {
  read(wanted: number): Found;
}

export const EMPTY_READER: SyncReader = { isDone: true, read: () => NOTHING, close: () => undefined };

/** `maxBytes` is room in a reply. */
export function cutFound(found: Found, maxCount: number, maxBytes?: number): [Found, Found] {
  const [head, rest] = cutBatch(found, maxCount, maxBytes, ELEMENT_OVERHEAD_BYTES);
  if (rest.count === 0) return [found, NOTHING];
  const part = ({ bytes, count }: Batch, start: number): Found => ({
    bytes,
    count,
    recordIds: found.recordIds.slice(start, start + count),
    sortKeys: found.sortKeys.slice(start, start + count),
    metadata: found.metadata?.slice(start, start + count),
  });
  return [part(head, 0), part(rest, head.count)];
}

export class FoundBuilder {
  readonly writer = new BsonWriter(1024);
  readonly recordIds: number[] = [];
  readonly sortKeys: Key[] = [];

  /** Follows the writing of each document. */
  note(recordId: number, sortKey: Key | undefined): void {
    this.recordIds.push(recordId);
    if (sortKey !== undefined) this.sortKeys.push(sortKey);
  }

  finish(metadata?: Found["metadata"]): Found {
    const { recordIds, sortKeys } = this;
    return { bytes: this.writer.view(), count: recordIds.length, recordIds, sortKeys, metadata };
  }
}

export class PageReader implements SyncReader {
  constructor(
    private readonly input: SyncReader,
    private toSkip: number,
    private left: number,
  ) {}

  get isDone(): boolean {
    return this.left === 0 || this.input.isDone;
  }

  read(wanted: number): Found {
    let found = this.input.read(this.toSkip + Math.min(wanted, this.left));
    if (this.toSkip > 0) {
      const [skipped, rest] = cutFound(found, this.toSkip);
      this.toSkip -= skipped.count;
      found = rest;
    }
    [found] = cutFound(found, this.left);
    this.left -= found.count;
    return found;
  }

  close(): void {
    this.input.close();
  }
}
