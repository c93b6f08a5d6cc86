// What the balancer should do next for a collection. In order: empty draining shards, obey zones, even out data size.
import { scatter } from "../../base/pace.ts";
import type { Doc } from "../../base/values.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { Chunk, RoutingTable } from "../config/routing-table.ts";
import { chunkSizeOf } from "../config/settings.ts";
import { compareBounds, isHighest, wholeRange } from "./bounds.ts";
import { chunkFrom, chunksIn } from "./chunks.ts";
import { openShards, ownedSizeOn } from "./holdings.ts";
import { shardsInZone, zoneRangesOf, zonesAndGaps } from "./zones.ts";

export type Remedy =
  | { readonly violation: "zoneViolation"; readonly splitAt: Doc }
  | {
      readonly violation: "draining" | "zoneViolation" | "chunksImbalance";
      readonly chunk: Chunk;
      readonly to: string;
    };

/** The chunks of one zone, or of none, and the shards that may hold them. */
interface Group {
  readonly chunks: Chunk[];
  readonly shards: readonly string[];
}

/** Shards count as even while they differ by less than this many chunk sizes. */
const TOLERATED_CHUNKS = 3;

export async function nextRemedy(
  config: ConfigStore,
  table: RoutingTable,
  movesJumbo: boolean,
): Promise<Remedy | undefined> {
  const zones = zoneRangesOf(config, table.ns);
  const splitAt = zones
    .flatMap(({ min, max }) => [min, max])
    .find((bound) => !isHighest(bound) && compareBounds(chunkFrom(table, bound).min, bound) !== 0);
  if (splitAt) return { violation: "zoneViolation", splitAt };
  const open = openShards(config);
  const groups = new Map<string | undefined, Group>();
  for (const { zone, ...bounds } of zonesAndGaps(wholeRange(table.key), zones)) {
    const shards = zone === undefined ? open : shardsInZone(config, zone).filter((name) => open.includes(name));
    const movable = chunksIn(table, bounds).filter(({ jumbo }) => movesJumbo || !jumbo);
    if (shards.length > 0) groups.set(zone, { shards, chunks: (groups.get(zone)?.chunks ?? []).concat(movable) });
  }
  const shares = await scatter(table.shards, (name) => ownedSizeOn(config.topology.shard(name), table.ns));
  const sizeOf = (shard: string): number => shares[table.shards.indexOf(shard)]?.bytes ?? 0;
  const bySize = [...groups.values()].map(({ chunks, shards }) => ({
    chunks,
    shards: [...shards].sort((left, right) => sizeOf(left) - sizeOf(right)),
  }));
  return (
    misplaced(bySize, "draining", () => open) ??
    misplaced(bySize, "zoneViolation", ({ shards }) => shards) ??
    uneven(bySize, sizeOf, TOLERATED_CHUNKS * chunkSizeOf(config, table))
  );
}

function misplaced(
  groups: readonly Group[],
  violation: "draining" | "zoneViolation",
  allowed: (group: Group) => readonly string[],
): Remedy | undefined {
  for (const group of groups) {
    const chunk = group.chunks.find(({ shard }) => !allowed(group).includes(shard));
    if (chunk) return { violation, chunk, to: group.shards[0] };
  }
  return undefined;
}

function uneven(groups: readonly Group[], sizeOf: (shard: string) => number, tolerance: number): Remedy | undefined {
  for (const { chunks, shards } of groups) {
    const [to] = shards;
    const donors = shards.filter((shard) => sizeOf(shard) - sizeOf(to) >= tolerance).reverse();
    for (const donor of donors) {
      const chunk = chunks.find(({ shard }) => shard === donor);
      if (chunk) return { violation: "chunksImbalance", chunk, to };
    }
  }
  return undefined;
}
