/** A first-in, first-out queue. An array's `shift` copies the whole array once that is large. */
export class Queue<T> {
  private incoming: T[] = [];
  /** The oldest item is last. */
  private outgoing: T[] = [];

  get size(): number {
    return this.incoming.length + this.outgoing.length;
  }

  push(item: T): void {
    this.incoming.push(item);
  }

  shift(): T | undefined {
    if (this.outgoing.length === 0) [this.outgoing, this.incoming] = [this.incoming.reverse(), this.outgoing];
    return this.outgoing.pop();
  }
}
