// Shares one source between several readers, none of which may get far ahead of the slowest.
import type { MaybePromise } from "../../base/pace.ts";
import { NO_ROWS, type RowSource, type Rows } from "./rows.ts";

/** With room for two batches, readers of a small input can take their turns one after another, and never wait. */
const MAX_HELD_BATCHES = 2;

/** All branches must be made before any is read. The owner closes the input. */
export class Tee {
  /** Each open branch has the batches that it has yet to read. */
  private readonly queues = new Set<Rows[]>();
  private readonly waiters: (() => void)[] = [];
  private isReading = false;

  constructor(private readonly input: RowSource) {}

  branch(): RowSource {
    const { queues } = this;
    const queue: Rows[] = [];
    const isExhausted = (): boolean => !this.isReading && this.input.isDone;
    queues.add(queue);
    return {
      get isDone(): boolean {
        return !queues.has(queue) || (queue.length === 0 && isExhausted());
      },
      next: (wanted, roomBytes) => (queue.length > 0 ? this.take(queue) : this.readOn(wanted, roomBytes)),
      close: () => {
        queues.delete(queue);
        this.wake();
      },
    };
  }

  private take(queue: Rows[]): Rows {
    this.wake();
    return queue.shift() as Rows;
  }

  /** Gives an empty batch once there may be more to take. */
  private readOn(wanted: number, roomBytes: number): MaybePromise<Rows> {
    if (this.isReading || [...this.queues].some(({ length }) => length >= MAX_HELD_BATCHES)) {
      return new Promise((resolve) => this.waiters.push(() => resolve(NO_ROWS)));
    }
    // After a failure this stays set, so that no other branch reads on or takes the input for ended.
    this.isReading = true;
    const rows = this.input.next(wanted, roomBytes);
    return rows instanceof Promise ? rows.then((arrived) => this.share(arrived)) : this.share(rows);
  }

  private share(rows: Rows): Rows {
    this.isReading = false;
    if (rows.count > 0) for (const queue of this.queues) queue.push(rows);
    this.wake();
    return NO_ROWS;
  }

  private wake(): void {
    for (const waiter of this.waiters.splice(0)) waiter();
  }
}
