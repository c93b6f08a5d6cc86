// What a shard owns of its sharded collections.
import type { Engine } from "../../../bindings/engine/engine.ts";
import { ShardFilter } from "../../../bindings/engine/shard-filter.ts";
import { assert, fail } from "../../base/errors.ts";
import { AFTER, encodeKey, type Key, type KeyRange } from "../../base/keys.ts";
import { type Doc, MIN_KEY } from "../../base/values.ts";
import type { Envelope, Ownership } from "../messages.ts";
import { ShardKey } from "../shard-key.ts";

/** One version of a collection's ownership. Reads keep the one that they began with. */
export class OwnedRanges {
  readonly version: number;
  readonly key: ShardKey;
  readonly filter: ShardFilter;
  isOutdated = false;

  constructor(
    engine: Engine,
    readonly ownership: Ownership,
  ) {
    const { version, keyPattern, ranges } = ownership;
    this.version = version;
    this.key = new ShardKey(keyPattern);
    // Each move comes here on every shard, and `flatMap` takes ten times as long.
    const bounds: Key[] = [];
    for (const { low, high } of ranges) {
      assert(low < high && (bounds.length === 0 || bounds[bounds.length - 1] <= low), "owned ranges ascend apart");
      bounds.push(low, high);
    }
    this.filter = new ShardFilter(engine, this.key.fields, bounds);
  }

  has(key: Key): boolean {
    const { ranges } = this.ownership;
    let low = 0;
    for (let high = ranges.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (ranges[middle].high <= key) low = middle + 1;
      else high = middle;
    }
    return low < ranges.length && ranges[low].low <= key;
  }

  /** Returns true if the shard owns the bound, which may date from before the key was refined. */
  hasBound(bound: Doc): boolean {
    return this.has(
      this.key.keyOfBound(bound) + encodeKey(MIN_KEY).repeat(Math.max(this.key.fields.length - bound.size, 0)),
    );
  }

  /** Returns the keys that the shard does not own. */
  gaps(): KeyRange[] {
    const { ranges } = this.ownership;
    const gaps = [...ranges, undefined].map((next, at) => ({
      low: ranges[at - 1]?.high ?? "",
      high: next?.low ?? AFTER,
    }));
    return gaps.filter(({ low, high }) => low < high);
  }
}

export class Ownerships {
  private readonly byName = new Map<string, OwnedRanges>();
  private copy: ReadonlyMap<string, OwnedRanges> | undefined;

  constructor(private readonly engine: Engine) {}

  get(ns: string): OwnedRanges | undefined {
    return this.byName.get(ns);
  }

  /** Returns a copy of all ownerships that later changes do not affect. */
  frozen(): ReadonlyMap<string, OwnedRanges> {
    this.copy ??= new Map(this.byName);
    return this.copy;
  }

  set(ns: string, ownership: Ownership | undefined): void {
    this.copy = undefined;
    const former = this.byName.get(ns);
    assert(
      !former || !ownership || ownership.version >= former.version,
      "ownership arrives in the order of its versions",
    );
    const owned = ownership && new OwnedRanges(this.engine, ownership);
    if (former) former.isOutdated = true;
    former?.filter.release();
    if (owned) this.byName.set(ns, owned);
    else this.byName.delete(ns);
  }

  /** Returns the ranges that a request may see. Throws if it was planned with another version of the routing. */
  forRequest({ ns, routingVersion }: Envelope): OwnedRanges | undefined {
    if (routingVersion === undefined) return undefined;
    const owned = this.byName.get(ns);
    if (routingVersion === (owned?.version ?? 0)) return owned;
    return fail("StaleConfig", `The routing of ${ns} is at version ${owned?.version ?? 0}, not ${routingVersion}`);
  }

  /**
   * Gives a write the present version if migrations have passed it by. They wait in the router for each write that they
   * could mislead, so one that arrives late, as at a shard that was locked, is still at the right shard.
   */
  renew<T extends Envelope>(write: T): T {
    const { ns, routingVersion } = write;
    const version = routingVersion ? this.byName.get(ns)?.version : undefined;
    return routingVersion && version && routingVersion < version ? { ...write, routingVersion: version } : write;
  }

  clear(): void {
    for (const ns of this.byName.keys()) this.set(ns, undefined);
  }
}
