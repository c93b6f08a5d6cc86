// The chunks that an empty or a resharded collection starts with.
import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, MinKey } from "../../base/values.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { ChunkSpec } from "../config/routing-table.ts";
import { type ChunkBounds, compareBounds, cutAt, extendBound, isExtreme, isSameRange, wholeRange } from "./bounds.ts";
import { openShards } from "./holdings.ts";
import { shardsInZone, type ZoneRange, zonesAndGaps } from "./zones.ts";

const HIGHEST_HASH = 2n ** 63n - 1n;

/** Returns the bounds that cut the hashes evenly, as MongoDB does. `prefix` has the fields before the hash. */
export function hashedSplitPoints(key: ShardKey, parts: number, prefix: Doc = new Map()): Doc[] {
  const { path } = key.fields.find(({ hashed }) => hashed) ?? key.fields[0];
  const half = HIGHEST_HASH / BigInt(parts);
  return Array.from({ length: parts - 1 }, (_, at) =>
    extendBound(key, new Map(prefix).set(path, half * BigInt(2 * (at + 1) - parts))),
  );
}

/** Cuts the key space at the ascending points and at the zones' bounds, and deals the pieces to the shards in turn. */
export function distributeChunks(
  config: ConfigStore,
  key: ShardKey,
  points: readonly Doc[],
  zones: readonly ZoneRange[],
  shards: readonly string[] = openShards(config),
): ChunkSpec[] {
  const dealt = new Map<string | undefined, number>();
  return zonesAndGaps(wholeRange(key), zones).flatMap(({ zone, ...bounds }) => {
    const takers = zone === undefined ? shards : shardsInZone(config, zone).filter((name) => shards.includes(name));
    if (takers.length === 0) fail("ZoneNotFound", `No shard that can be given data belongs to the zone '${zone}'`);
    const inside = points.filter(
      (point) => compareBounds(bounds.min, point) < 0 && compareBounds(point, bounds.max) < 0,
    );
    return cutAt(bounds, inside).map((piece) => {
      const turn = dealt.get(zone) ?? 0;
      dealt.set(zone, turn + 1);
      return { ...piece, shard: takers[turn % takers.length] };
    });
  });
}

/** Returns the points that give each shard of each zone an equal part of the zone's hashes. */
export function presplitPoints(config: ConfigStore, key: ShardKey, zones: readonly ZoneRange[]): Doc[] {
  const open = openShards(config);
  return zones.flatMap((range) => {
    const shards = shardsInZone(config, range.zone).filter((name) => open.includes(name));
    return hashedSplitPoints(key, Math.max(shards.length, 1), presplitPrefix(key, range));
  });
}

/** Returns the values before the hashed field. The zone must hold every hash that follows them. */
function presplitPrefix(key: ShardKey, { min, max }: ChunkBounds): Doc {
  const position = key.fields.findIndex(({ hashed }) => hashed);
  const refuse = (code: number, rule: string): never =>
    fail(code, `presplitHashedZones cannot use the zone from ${formatValue(min)} to ${formatValue(max)}: ${rule}`);
  if (position === 0) {
    const isWhole = isSameRange({ min, max }, wholeRange(key));
    return isWhole ? new Map() : refuse(31412, "a key that starts with a hash needs one zone, from MinKey to MaxKey");
  }
  const prefixOf = (bound: Doc): Doc => new Map([...bound].slice(0, position));
  const [hash, ...suffix] = [...min.values()].slice(position);
  const prefix = prefixOf(min);
  if ([...prefix.values()].some(isExtreme)) refuse(31388, "its lower bound needs values before the hashed field");
  if (!(hash instanceof MinKey)) refuse(31389, "its lower bound needs MinKey in the hashed field");
  if (compareBounds(prefix, prefixOf(max)) === 0) refuse(31390, "its bounds must differ before the hashed field");
  if (!suffix.every((value) => value instanceof MinKey)) refuse(31391, "its lower bound needs MinKey after the hash");
  return prefix;
}
