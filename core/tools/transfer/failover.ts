// Carries commands and cursors through a change of primary at a mongodb:// address.
import { crc32 } from "node:zlib";
import { type Batch, cutBatch } from "../../base/batch.ts";
import { elapsedMs, sleep, systemClock } from "../../base/clock.ts";
import { ErrorCategory } from "../../base/error-codes.ts";

const FAILOVER_NAMES = /^Mongo(Network|NetworkTimeout|PoolCleared|ServerSelection)Error$|^PoolClearedOnNetworkError$/;
const RETRY_WAIT_MS = 100;
const MAX_RESTARTS = 3;

/** Limits how long a server is retried. Only an answer renews the budget, so a dead server is waited for just once. */
export class RetryBudget {
  private sinceMs: number | undefined;

  constructor(private readonly limitMs: number) {}

  /** Waits before another try, or throws the error if that would not help. */
  async waitOrThrow(error: unknown): Promise<void> {
    const { code, name } = error as { code: number; name: string };
    if (!ErrorCategory.cursorLost.includes(code) && !FAILOVER_NAMES.test(name)) {
      this.renew();
      throw error;
    }
    this.sinceMs ??= elapsedMs();
    if (elapsedMs() - this.sinceMs >= this.limitMs) throw error;
    await sleep(systemClock, RETRY_WAIT_MS);
  }

  renew(): void {
    this.sinceMs = undefined;
  }
}

/** A cursor was lost, and a new one does not start with the documents that have been read already. */
export class LostPlaceError extends Error {
  constructor() {
    super("The read was cut off by a failover, and the documents have since changed or come in another order");
  }
}

/**
 * Reads a cursor to its end. A lost one is opened again and read past what was yielded. A checksum proves that those
 * are the same documents, since no server promises to repeat its order.
 */
export async function* resumingRead(open: () => AsyncGenerator<Batch>, budget: RetryBudget): AsyncGenerator<Batch> {
  const yielded = { count: 0, checksum: 0 };
  for (;;) {
    try {
      for await (const batch of after({ ...yielded }, open())) {
        yielded.count += batch.count;
        yielded.checksum = crc32(batch.bytes, yielded.checksum);
        budget.renew();
        yield batch;
      }
      return budget.renew();
    } catch (error) {
      await budget.waitOrThrow(error);
    }
  }
}

async function* after(
  seen: { count: number; checksum: number },
  batches: AsyncGenerator<Batch>,
): AsyncGenerator<Batch> {
  let left = seen.count;
  let checksum = 0;
  for await (const batch of batches) {
    const [passed, rest] = cutBatch(batch, left);
    left -= passed.count;
    if (passed.count > 0) checksum = crc32(passed.bytes, checksum);
    if (left === 0 && checksum !== seen.checksum) throw new LostPlaceError();
    if (rest.count > 0) yield rest;
  }
  if (left > 0) throw new LostPlaceError();
}

/** Does work that can start over, and starts it over when one of its reads loses its place. */
export async function restarting<T>(work: (isRestart: boolean) => Promise<T>): Promise<T> {
  for (let restarts = 0; ; restarts++) {
    try {
      return await work(restarts > 0);
    } catch (error) {
      if (!(error instanceof LostPlaceError) || restarts === MAX_RESTARTS) throw error;
    }
  }
}
