// Tracks a member's open reads, so that other work can wait for them or kill them.
import { assert, type DatabaseError } from "../../base/errors.ts";

export interface OpenRead {
  readonly ns: string;
  /** A pinned read uses a transaction's or a reader's snapshot, which keeps its documents whatever is deleted. */
  readonly isPinned: boolean;
  /** This is the read's position in the list of open reads. Only that list may change it. */
  position: number;
  /** Makes the read's next slice fail. */
  kill(reason: DatabaseError): void;
}

/** The queries that have begun and not ended, which the deletion of orphans must not pull documents from under. */
export class OpenReads {
  /** Every request comes and goes here, and a set would take several times as long as this list does. */
  private readonly open: OpenRead[] = [];
  /** These callbacks run when their read ends. Reads that no one waits for pay nothing. */
  private readonly watchers = new Map<OpenRead, (() => void)[]>();

  add(read: OpenRead): void {
    read.position = this.open.push(read) - 1;
  }

  remove(read: OpenRead): void {
    assert(this.open[read.position] === read, "a read ends once");
    const last = this.open.pop() as OpenRead;
    if (last !== read) this.open[read.position] = last;
    last.position = read.position;
    if (this.watchers.size === 0) return;
    for (const watcher of this.watchers.get(read) ?? []) watcher();
    this.watchers.delete(read);
  }

  all(): OpenRead[] {
    return [...this.open];
  }

  on(ns: string): OpenRead[] {
    return this.open.filter((read) => read.ns === ns);
  }

  /**
   * Resolves once the collection's unpinned reads that are open now have ended. Returns undefined if there are none.
   */
  whenEnded(ns: string): Promise<void> | undefined {
    return this.whenAllEnded(this.on(ns).filter(({ isPinned }) => !isPinned));
  }

  /** Resolves once these open reads have ended. Returns undefined if there are none. */
  whenAllEnded(older: readonly OpenRead[]): Promise<void> | undefined {
    if (older.length === 0) return undefined;
    return new Promise((resolve) => {
      let left = older.length;
      const watcher = (): void => {
        if (--left === 0) resolve();
      };
      for (const read of older) if (!this.watchers.get(read)?.push(watcher)) this.watchers.set(read, [watcher]);
    });
  }
}
