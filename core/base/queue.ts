// Queues: in order of arrival, and in order of priority.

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

export class Heap<Item> {
  private readonly items: Item[] = [];

  constructor(private readonly comesFirst: (left: Item, right: Item) => boolean) {}

  get size(): number {
    return this.items.length;
  }

  push(item: Item): void {
    const { items } = this;
    let at = items.length;
    for (; at > 0 && this.comesFirst(item, items[(at - 1) >> 1]); at = (at - 1) >> 1) items[at] = items[(at - 1) >> 1];
    items[at] = item;
  }

  get first(): Item | undefined {
    return this.items[0];
  }

  pop(): Item | undefined {
    const { first, items } = this;
    const last = items.pop() as Item;
    if (items.length > 0) this.replaceFirst(last);
    return first;
  }

  /** Does what `pop` and `push` would, in one pass. The item may be the first itself, after it has changed. */
  replaceFirst(item: Item): void {
    const { items } = this;
    let at = 0;
    for (let child = 1; child < items.length; child = 2 * at + 1) {
      if (child + 1 < items.length && this.comesFirst(items[child + 1], items[child])) child++;
      if (!this.comesFirst(items[child], item)) break;
      items[at] = items[child];
      at = child;
    }
    items[at] = item;
  }
}
