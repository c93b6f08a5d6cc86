// Shard keys, chunk bounds and zones: read from one cluster, and laid out again in another.
import { sleep, systemClock } from "../../base/clock.ts";
import { compareValues, valuesEqual } from "../../base/compare.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { type Doc, doc } from "../../base/values.ts";
import { SIMPLE_COLLATION } from "../../cluster/router/views.ts";
import { type Endpoint, failedWith, readAll } from "../../doors/endpoint.ts";
import { fullName, type ListedCollection, type Namespace, type ShardEntry } from "./catalog.ts";

export interface OwnedRange {
  readonly min: Doc;
  readonly max: Doc;
  /** A chunk's shard, or a zone's name. */
  readonly owner: string;
}

export interface Sharding {
  readonly key: Doc;
  readonly unique: boolean;
  readonly chunks: readonly OwnedRange[];
  readonly zones: readonly OwnedRange[];
}

const BUSY_TRIES = 40;
const BUSY_WAIT_MS = 250;

async function readRanges(endpoint: Endpoint, collection: string, filter: Doc, owner: string): Promise<OwnedRange[]> {
  return (await readAll(endpoint, "config", doc({ find: collection, filter })))
    .map((range) => ({ min: range.get("min") as Doc, max: range.get("max") as Doc, owner: range.get(owner) as string }))
    .sort((a, b) => compareValues(a.min, b.min));
}

export function readZones(endpoint: Endpoint, namespace: Namespace): Promise<OwnedRange[]> {
  return readRanges(endpoint, "tags", doc({ ns: fullName(namespace) }), "tag");
}

export async function readSharding(endpoint: Endpoint, namespace: Namespace): Promise<Sharding | undefined> {
  const ns = fullName(namespace);
  const [entry] = await readAll(endpoint, "config", doc({ find: "collections", filter: { _id: ns } }));
  if (!entry || entry.get("unsplittable") || entry.get("dropped")) return undefined;
  return {
    key: entry.get("key") as Doc,
    unique: entry.get("unique") === true,
    chunks: await readRanges(endpoint, "chunks", doc({ $or: [{ uuid: entry.get("uuid") }, { ns }] }), "shard"),
    zones: await readZones(endpoint, namespace),
  };
}

/** A shard goes to its namesake if all have one. Otherwise shards pair up in order, going round if there are fewer. */
export function pairShards(from: readonly ShardEntry[], to: readonly ShardEntry[]): Map<string, string> {
  const haveNamesakes = from.every(({ name }) => to.some((other) => other.name === name));
  return new Map(from.map(({ name }, index) => [name, haveNamesakes ? name : to[index % to.length].name]));
}

/**
 * Runs a command, and retries while it is busy. The balancer, or another client, may hold the collection or a shard for
 * a moment.
 */
async function administer(endpoint: Endpoint, command: Doc): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      await endpoint.run("admin", command);
      return;
    } catch (error) {
      const isBusy = failedWith(error, ErrorCode.LockBusy, ErrorCode.ConflictingOperationInProgress);
      if (!isBusy || tries === BUSY_TRIES) throw error;
      await sleep(systemClock, BUSY_WAIT_MS);
    }
  }
}

/** Gives the empty collection the same chunks, each on the counterpart of its shard. */
export async function applyShardLayout(
  endpoint: Endpoint,
  entry: Pick<ListedCollection, "db" | "name" | "options">,
  { key, unique, chunks, zones }: Sharding,
  counterpartOf: (shard: string) => string | undefined,
): Promise<void> {
  const ns = fullName(entry);
  const current = async (): Promise<OwnedRange[]> => [...((await readSharding(endpoint, entry))?.chunks ?? [])];
  const collation = entry.options.has("collation") ? SIMPLE_COLLATION : undefined;
  await administer(endpoint, doc({ shardCollection: ns, key, unique, collation }));
  const initial = await current();
  for (const { min } of chunks) {
    if (!initial.some((chunk) => valuesEqual(chunk.min, min)))
      await administer(endpoint, doc({ split: ns, middle: min }));
  }
  // A hashed key starts with bounds of the server's choosing, so a chunk may be in pieces. Moving them first and
  // merging them after moves no range twice.
  const pieces = await current();
  let next = 0;
  for (const { min, max, owner } of chunks) {
    const first = next;
    const to = counterpartOf(owner) ?? pieces[first].owner;
    for (; next < pieces.length && compareValues(pieces[next].min, max) < 0; next++) {
      const piece = pieces[next];
      // The range is empty. Deleting it now keeps it from barring a move back until the clean-up's delay is over.
      const move = doc({ moveChunk: ns, bounds: [piece.min, piece.max], to, _waitForDelete: true });
      if (piece.owner !== to) await administer(endpoint, move);
    }
    if (next - first > 1) await administer(endpoint, doc({ mergeChunks: ns, bounds: [min, max] }));
  }
  await updateZones(endpoint, entry, zones, "assign");
}

export async function updateZones(
  endpoint: Endpoint,
  namespace: Namespace,
  zones: readonly OwnedRange[],
  change: "assign" | "remove",
): Promise<void> {
  for (const { min, max, owner } of zones) {
    const zone = change === "assign" ? owner : null;
    await administer(endpoint, doc({ updateZoneKeyRange: fullName(namespace), min, max, zone }));
  }
}

/** Names what differs, leaving aside which shard holds what. */
export function shardingDifference(wanted: Sharding, found: Sharding | undefined): string | undefined {
  if (!found || !valuesEqual(wanted.key, found.key) || wanted.unique !== found.unique) return "shard key";
  const bounds = ({ chunks }: Sharding): Doc[] => chunks.map(({ min }) => min);
  if (!valuesEqual(bounds(wanted), bounds(found))) return "chunk bounds";
  const ranges = ({ zones }: Sharding): Doc[] => zones.map((zone) => doc({ ...zone }));
  return valuesEqual(ranges(wanted), ranges(found)) ? undefined : "zones";
}
