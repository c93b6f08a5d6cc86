// The locks that keep catalog changes and migrations out of each other's way. A scope is a namespace or a database.
import type { MaybePromise } from "../../base/pace.ts";
import { isWithin } from "../config/namespace.ts";

interface Holder {
  readonly scopes: readonly string[];
  readonly ended: Promise<unknown>;
  readonly onContention: (() => void) | undefined;
}

/** Runs catalog changes with overlapping scopes one at a time, in order of arrival. They are not re-entrant. */
export class CatalogLocks {
  /** These count the requests for a lock, and those of them that had to wait. */
  acquired = 0;
  waited = 0;
  private readonly holders = new Set<Holder>();

  /** Returns the holders and the waiters, in order of arrival. */
  list(): { scopes: readonly string[]; isGranted: boolean }[] {
    return [...this.holders].map(({ scopes }, at, all) => ({
      scopes,
      isGranted: !all.slice(0, at).some((earlier) => overlap(earlier.scopes, scopes)),
    }));
  }

  isHeld(scope: string): boolean {
    return [...this.holders].some((holder) => overlap(holder.scopes, [scope]));
  }

  /** `onContention` is called when other work starts to wait for this, so that a migration can give way. */
  hold<T>(scopes: readonly string[], work: () => MaybePromise<T>, onContention?: () => void): Promise<T> {
    const earlier = [...this.holders].filter((holder) => overlap(holder.scopes, scopes));
    const ended: Promise<T> = Promise.allSettled(earlier.map((holder) => holder.ended))
      .then(work)
      .finally(() => this.holders.delete(holder));
    const holder = { scopes, ended, onContention };
    this.holders.add(holder);
    this.acquired++;
    if (earlier.length > 0) this.waited++;
    for (const each of earlier) each.onContention?.();
    return ended;
  }
}

function overlap(left: readonly string[], right: readonly string[]): boolean {
  return left.some((one) => right.some((other) => isWithin(one, other) || isWithin(other, one)));
}
