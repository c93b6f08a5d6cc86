import type { DatabaseError } from "../../base/errors.ts";

export interface OpenRead {
  readonly ns: string;
  /** Whether it reads the moment of a transaction or a snapshot, which keeps its documents whatever is deleted. */
  readonly isPinned: boolean;
  /** Makes its next slice fail. */
  kill(reason: DatabaseError): void;
}

/** The queries that have begun and not ended, which the deletion of orphans must not pull documents from under. */
export class OpenReads {
  private readonly open = new Set<OpenRead>();
  private readonly watchers = new Set<() => void>();

  add(read: OpenRead): void {
    this.open.add(read);
  }

  remove(read: OpenRead): void {
    this.open.delete(read);
    if (this.watchers.size > 0) for (const watcher of this.watchers) watcher();
  }

  all(): Iterable<OpenRead> {
    return this.open;
  }

  on(ns: string): OpenRead[] {
    return [...this.open].filter((read) => read.ns === ns);
  }

  /** Resolves once the collection's unpinned reads that are open now have ended. Undefined if there are none. */
  whenEnded(ns: string): Promise<void> | undefined {
    const older = this.on(ns).filter(({ isPinned }) => !isPinned);
    if (older.length === 0) return undefined;
    return new Promise((resolve) => {
      const watcher = (): void => {
        if (older.some((read) => this.open.has(read))) return;
        this.watchers.delete(watcher);
        resolve();
      };
      this.watchers.add(watcher);
    });
  }
}
