// What a shard owns of its sharded collections.
import type { Engine } from "../../../bindings/engine.ts";
import { ShardFilter } from "../../../bindings/shard-filter.ts";
import { fail } from "../../base/errors.ts";
import type { Key, KeyRange } from "../../base/keys.ts";
import type { Envelope, Ownership } from "../messages.ts";
import { ShardKey } from "../shard-key.ts";

/** One version of a collection's ownership. Reads keep the one that they began with. */
export class Owned {
  readonly version: number;
  readonly key: ShardKey;
  readonly filter: ShardFilter;
  isOutdated = false;
  private readonly ranges: readonly KeyRange[];

  constructor(engine: Engine, { version, keyPattern, ranges }: Ownership) {
    this.version = version;
    this.key = new ShardKey(keyPattern);
    this.ranges = ranges;
    this.filter = new ShardFilter(
      engine,
      this.key.fields,
      ranges.flatMap(({ low, high }) => [low, high]),
    );
  }

  has(key: Key): boolean {
    let low = 0;
    for (let high = this.ranges.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.ranges[middle].high <= key) low = middle + 1;
      else high = middle;
    }
    return low < this.ranges.length && this.ranges[low].low <= key;
  }
}

export class Ownerships {
  private readonly byName = new Map<string, Owned>();
  private copy: ReadonlyMap<string, Owned> | undefined;

  constructor(private readonly engine: Engine) {}

  get(ns: string): Owned | undefined {
    return this.byName.get(ns);
  }

  /** As they are now, whatever changes later. */
  frozen(): ReadonlyMap<string, Owned> {
    this.copy ??= new Map(this.byName);
    return this.copy;
  }

  set(ns: string, ownership: Ownership | undefined): void {
    this.copy = undefined;
    const former = this.byName.get(ns);
    if (former) former.isOutdated = true;
    former?.filter.release();
    if (ownership) this.byName.set(ns, new Owned(this.engine, ownership));
    else this.byName.delete(ns);
  }

  /** What a request may see. It is refused if it was planned with another version of the routing. */
  forRequest({ ns, routingVersion }: Envelope): Owned | undefined {
    if (routingVersion === undefined) return undefined;
    const owned = this.byName.get(ns);
    if (routingVersion === (owned?.version ?? 0)) return owned;
    return fail("StaleConfig", `The routing of ${ns} is at version ${owned?.version ?? 0}, not ${routingVersion}`);
  }

  clear(): void {
    for (const ns of this.byName.keys()) this.set(ns, undefined);
  }
}
