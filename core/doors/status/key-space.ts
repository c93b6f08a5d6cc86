// Lays a sharded collection's chunks, zones, migrations and orphans along its key space.
import { boundText } from "../../base/display/text.ts";
import { documentAt, documentsAt, numberAt, textAt } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { encodeKey, type Key } from "../../base/keys.ts";
import { type Doc, MinKey } from "../../base/values.ts";
import { compareShardNames } from "../../cluster/config/routing-table.ts";
import { orderOf } from "../../cluster/placement/bounds.ts";
import type { Holding, KeySpan, ShardedCollectionStatus } from "./types.ts";

/** Each list covers the whole cluster, in the form in which the server stores or reports it. */
export interface ShardingMetadata {
  readonly collections: readonly Doc[];
  readonly chunks: readonly Doc[];
  readonly tags: readonly Doc[];
  readonly distribution: readonly Doc[];
  /** The commands of the migrations that run. */
  readonly moves: readonly Doc[];
  readonly deletions: readonly { readonly shard: string; readonly task: Doc }[];
}

function uuidOf(entry: Doc): Key {
  return encodeKey(entry.get("uuid") ?? null);
}

function hashPosition(bound: Doc): number {
  const [hash] = bound.values();
  return typeof hash === "bigint" ? Number(hash) / 2 ** 64 + 0.5 : Number(!(hash instanceof MinKey));
}

/** Returns a function that places any of the ranges in the key space. Each range has `min` and `max`. */
function placer(ranges: readonly Doc[], isHashed: boolean): (range: Doc) => KeySpan {
  const ends = (range: Doc): Doc[] => [documentAt(range, "min"), documentAt(range, "max")];
  const keys = isHashed ? [] : [...new Set(ranges.flatMap(ends).map(orderOf))].sort();
  const positions = new Map(keys.map((key, at) => [key, at / (keys.length - 1)]));
  const positionOf = isHashed ? hashPosition : (bound: Doc): number => positions.get(orderOf(bound)) ?? 0;
  return (range) => {
    const [min, max] = ends(range);
    return { min: boundText(min), max: boundText(max), start: positionOf(min), end: positionOf(max) };
  };
}

function holdingsOf(chunks: readonly Doc[], distribution: Doc | undefined): Holding[] {
  const owners = chunks.map((chunk) => textAt(chunk, "shard"));
  const measured = distribution ? documentsAt(distribution, "shards") : [];
  const byShard = new Map(measured.map((entry) => [textAt(entry, "shardName"), entry]));
  return [...new Set([...owners, ...byShard.keys()])].sort(compareShardNames).map((shard) => {
    const entry = byShard.get(shard) ?? new Map();
    return {
      shard,
      chunks: owners.filter((owner) => owner === shard).length,
      documents: numberAt(entry, "numOwnedDocuments"),
      bytes: numberAt(entry, "ownedSizeBytes"),
      orphans: numberAt(entry, "numOrphanedDocs"),
    };
  });
}

function describe(entry: Doc, chunks: readonly Doc[], metadata: ShardingMetadata): ShardedCollectionStatus {
  const ns = textAt(entry, "_id");
  const pattern = documentAt(entry, "key");
  const isHashed = [...pattern.values()][0] === "hashed";
  const tags = metadata.tags.filter((tag) => tag.get("ns") === ns);
  const moves = metadata.moves.filter((move) => move.get("moveRange") === ns);
  // A pending task belongs to a migration that is not yet decided.
  const deletions = metadata.deletions.filter(({ task }) => task.get("nss") === ns && !task.get("pending"));
  const place = placer(
    [...chunks, ...tags, ...moves, ...deletions.map(({ task }) => documentAt(task, "range"))],
    isHashed,
  );
  const inOrder = (left: KeySpan, right: KeySpan): number => left.start - right.start;
  return {
    ns,
    key: formatValue(pattern),
    isHashed,
    chunks: chunks
      .map((chunk) => ({ ...place(chunk), shard: textAt(chunk, "shard"), isJumbo: chunk.get("jumbo") === true }))
      .sort(inOrder),
    zones: tags.map((tag) => ({ ...place(tag), zone: textAt(tag, "tag") })).sort(inOrder),
    moving: moves.map((move) => ({ ...place(move), from: textAt(move, "fromShard"), to: textAt(move, "toShard") })),
    orphaned: deletions.map(({ shard, task }) => ({ ...place(documentAt(task, "range")), shard })).sort(inOrder),
    holdings: holdingsOf(
      chunks,
      metadata.distribution.find((each) => each.get("ns") === ns),
    ),
  };
}

export function describeCollections(metadata: ShardingMetadata): ShardedCollectionStatus[] {
  const shown = metadata.collections.filter(
    (entry) => !entry.get("unsplittable") && !textAt(entry, "_id").startsWith("config."),
  );
  const chunks = new Map(shown.map((entry): [Key, Doc[]] => [uuidOf(entry), []]));
  for (const chunk of metadata.chunks) chunks.get(uuidOf(chunk))?.push(chunk);
  return shown
    .map((entry) => describe(entry, chunks.get(uuidOf(entry)) ?? [], metadata))
    .sort((left, right) => (left.ns < right.ns ? -1 : 1));
}

/** Returns the collections that `moveCollection` has put on a shard other than their database's. */
export function movedCollections({
  collections,
  chunks,
}: Pick<ShardingMetadata, "collections" | "chunks">): Map<string, string> {
  const moved = collections.filter((entry) => entry.get("unsplittable"));
  const owners = new Map(chunks.map((chunk) => [uuidOf(chunk), textAt(chunk, "shard")]));
  return new Map(moved.map((entry) => [textAt(entry, "_id"), owners.get(uuidOf(entry)) ?? ""]));
}
