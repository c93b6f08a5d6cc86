// Zones: names that shards carry in `config.shards`, and ranges of keys that `config.tags` pins to them.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, ObjectId, type Value } from "../../base/values.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import type { ConfigStore } from "../config/config-store.ts";
import {
  type ChunkBounds,
  compareBounds,
  extendBound,
  formatBounds,
  isKeyValue,
  isSameRange,
  requireAscending,
  unhashedField,
} from "./bounds.ts";
import { requireShard } from "./holdings.ts";

export interface ZoneRange extends ChunkBounds {
  readonly zone: string;
}

type ZoneOrGap = ChunkBounds & Partial<ZoneRange>;

export function zonesOfShard(config: ConfigStore, shard: string): string[] {
  return (config.documents("shards").get(shard)?.get("tags") as string[] | undefined) ?? [];
}

export function shardsInZone(config: ConfigStore, zone: string): string[] {
  return config.topology.shards.map(({ name }) => name).filter((name) => zonesOfShard(config, name).includes(zone));
}

/** Sets fields of the shard's entry in `config.shards`. An undefined one is removed. */
export function changeShard(
  config: ConfigStore,
  shard: string,
  field: string,
  value: Value | undefined,
): Promise<void> {
  const entry = new Map(config.documents("shards").get(requireShard(config, shard).name));
  if (value === undefined) entry.delete(field);
  else entry.set(field, value);
  return config.commit(() => config.documents("shards").put(entry));
}

export function addShardToZone(config: ConfigStore, shard: string, zone: string): Promise<void> {
  if (zone === "") fail("BadValue", "A zone's name cannot be empty");
  return changeShard(config, shard, "tags", [...new Set([...zonesOfShard(config, shard), zone])]);
}

export function removeShardFromZone(config: ConfigStore, shard: string, zone: string): Promise<void> {
  if (isLastShardOfUsedZone(config, shard, zone)) {
    fail("ZoneStillInUse", `cannot remove the only shard of zone '${zone}' while a range is associated with that zone`);
  }
  const others = zonesOfShard(config, shard).filter((each) => each !== zone);
  return changeShard(config, shard, "tags", others);
}

export function isLastShardOfUsedZone(config: ConfigStore, shard: string, zone: string): boolean {
  const shards = shardsInZone(config, zone);
  const ranges = config.documents("tags").all();
  return shards.length === 1 && shards[0] === shard && ranges.some((range) => range.get("tag") === zone);
}

function readZoneRange(stored: Doc): ZoneRange {
  return { zone: stored.get("tag") as string, min: stored.get("min") as Doc, max: stored.get("max") as Doc };
}

function storedRanges(config: ConfigStore, ns: string): Doc[] {
  const ranges = config.documents("tags").all();
  return ranges.filter((range) => range.get("ns") === ns);
}

/** Returns the collection's zone ranges as they are stored, in order. */
export function zoneRangesOf(config: ConfigStore, ns: string): ZoneRange[] {
  return storedRanges(config, ns)
    .map(readZoneRange)
    .sort((left, right) => compareBounds(left.min, right.min));
}

/** Replaces all zone ranges of a collection. The caller is inside a commit of the config store. */
export function replaceZoneRanges(config: ConfigStore, ns: string, ranges: readonly ZoneRange[]): void {
  config.moveZoneRanges(ns, undefined);
  for (const range of ranges) storeRange(config, ns, range);
}

function storeRange(config: ConfigStore, ns: string, { min, max, zone }: ZoneRange, id?: Value): void {
  config.documents("tags").put(doc({ _id: id ?? new ObjectId(), ns, min, max, tag: zone }));
}

/** Checks bounds on the key's first fields, and extends them to all. */
export function fitToKey(key: ShardKey, { min, max }: ChunkBounds): ChunkBounds {
  for (const bound of [min, max]) {
    if (![...bound.keys()].every((path, at) => key.fields[at]?.path === path)) {
      fail("ShardKeyNotFound", `${formatValue(bound)} is not a prefix of the shard key ${formatValue(key.pattern)}`);
    }
    const path = unhashedField(key, bound);
    if (path !== undefined) {
      fail("InvalidOptions", `The zone bound ${formatValue(bound)} needs a hash, of type NumberLong, in ${path}`);
    }
  }
  return { min: extendBound(key, min), max: extendBound(key, max) };
}

/** A range that was given before the collection had a key must name all of the key's fields. */
export function checkZoneFits(key: ShardKey, range: ChunkBounds): void {
  if (!hasSameFields(range.min, key.pattern)) {
    const problem = `does not match with the shard key of the existing zone ${formatBounds(range)}`;
    fail("InvalidOptions", `the proposed shard key ${formatValue(key.pattern)} ${problem}`);
  }
  fitToKey(key, range);
}

function hasSameFields(left: Doc, right: Doc): boolean {
  const paths = [...right.keys()];
  return left.size === right.size && [...left.keys()].every((path, at) => paths[at] === path);
}

export function checkZoneBounds(bounds: ChunkBounds): void {
  const { min, max } = bounds;
  if (min.size === 0 || max.size === 0) fail("BadValue", `${min.size ? "max" : "min"} field is empty`);
  if (!hasSameFields(min, max)) {
    fail("ShardKeyNotFound", `The bounds ${formatBounds(bounds)} must name the same fields of the shard key`);
  }
  if (![...min.values(), ...max.values()].every(isKeyValue)) {
    fail("BadValue", `The bounds ${formatBounds(bounds)} hold a value that a shard key cannot have`);
  }
  requireAscending(bounds);
}

export function requireZone(config: ConfigStore, zone: string): void {
  if (shardsInZone(config, zone).length === 0) fail("ZoneNotFound", `zone ${zone} does not exist`);
}

export function checkNoOverlap(range: ZoneRange, others: readonly ZoneRange[]): void {
  const other = others.find(({ min, max }) => compareBounds(min, range.max) < 0 && compareBounds(range.min, max) < 0);
  if (!other) return;
  const [wanted, existing] = [range, other].map((each) => `${formatBounds(each)} on ${each.zone}`);
  fail("RangeOverlapConflict", `Zone range: ${wanted} is overlapping with existing: ${existing}`);
}

/** A zone of null frees the range with just these bounds. The collection need not be sharded yet. */
export async function updateZoneRange(
  config: ConfigStore,
  ns: string,
  given: ChunkBounds,
  zone: string | null,
): Promise<void> {
  checkZoneBounds(given);
  const table = config.table(ns);
  const bounds = table && !table.unsplittable ? fitToKey(table.key, given) : given;
  const same = storedRanges(config, ns).find((each) => isSameRange(readZoneRange(each), bounds));
  if (zone === null) return same && config.commit(() => config.documents("tags").delete(same.get("_id") ?? null));
  requireZone(config, zone);
  if (same?.get("tag") === zone) return;
  const others = zoneRangesOf(config, ns);
  if (others.length > 0 && !hasSameFields(others[0].min, bounds.min)) {
    fail(16634, `field names of ${formatBounds(bounds)} do not match those of the zone ${formatBounds(others[0])}`);
  }
  checkNoOverlap({ ...bounds, zone }, others);
  await config.commit(() => storeRange(config, ns, { ...bounds, zone }));
}

/** Cuts the whole key space at the zones' bounds. A piece between zones has none. */
export function zonesAndGaps(whole: ChunkBounds, ranges: readonly ZoneRange[]): ZoneOrGap[] {
  const pieces: ZoneOrGap[] = [];
  let reached = whole.min;
  for (const range of ranges) {
    if (compareBounds(reached, range.min) < 0) pieces.push({ min: reached, max: range.min });
    pieces.push(range);
    reached = range.max;
  }
  if (compareBounds(reached, whole.max) < 0) pieces.push({ min: reached, max: whole.max });
  return pieces;
}
