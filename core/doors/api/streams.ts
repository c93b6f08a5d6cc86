// Node streams over cursors. `node:stream` is loaded only when a stream is first asked for.
import type { Readable } from "node:stream";
import { lazy } from "../../base/lazy.ts";

export const streams = lazy((): typeof import("node:stream") => require("node:stream"));

/** Returns a stream of a cursor's documents. Destroying it closes the cursor, even while a read is waiting. */
export function readableOf<T>(
  cursor: { next(): Promise<T | null>; close(): Promise<void>; closed: boolean },
  signal?: AbortSignal,
): Readable {
  return new (streams().Readable)({
    objectMode: true,
    highWaterMark: 1,
    read(): void {
      // An abort closes the cursor too, and must not pass for its end.
      if (cursor.closed && !signal?.aborted) {
        this.push(null);
        return;
      }
      cursor.next().then(
        (document) => this.push(document),
        (error) => this.destroy(error),
      );
    },
    destroy(error, done): void {
      cursor.close().then(() => done(error), done);
    },
  });
}
