// Splits and merges. They change no key's owner, so they need no lock and may run beside a migration.
import type { CodeName } from "../../base/error-codes.ts";
import { fail, hasCode } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { hashValue } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import { compileFilter } from "../../query/filter/filter.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { equalityFields } from "../../query/update/equality.ts";
import type { Shard } from "../../replication/shard.ts";
import type { RangeRequest } from "../../shard/messages.ts";
import type { ConfigStore } from "../config/config-store.ts";
import type { Chunk, ChunkSpec, RoutingTable } from "../config/routing-table.ts";
import type { Operation } from "../router/operation.ts";
import { unrouted } from "../router/route.ts";
import { shardRequest } from "../router/shard-request.ts";
import { pinnedValue } from "../router/targeting.ts";
import {
  type ChunkBounds,
  compareBounds,
  cutAt,
  formatBounds,
  isHighest,
  isKeyValue,
  isSameRange,
  orderOf,
  readBound,
  requireAscending,
  requireBound,
} from "./bounds.ts";
import { shardedTable } from "./holdings.ts";
import { zoneRangesOf } from "./zones.ts";

/** A command names a chunk by a query that pins a key in it, or by its exact bounds. */
export interface ChunkChoice {
  readonly find?: Doc;
  readonly bounds?: readonly Doc[];
}

/** MongoDB's commands have different codes for a choice that names no chunk. */
const MOVE_CODES = { noKey: 656450, noChunk: 656452 };

export function rangeRequest(
  operation: Operation,
  shard: Shard,
  { ns, key }: Pick<RoutingTable, "ns" | "key">,
  { min, max }: ChunkBounds,
): RangeRequest {
  return shardRequest(operation, unrouted(ns), shard, { keyPattern: key.pattern, min, max });
}

export function chooseChunk(table: RoutingTable, { find, bounds = [] }: ChunkChoice, codes = MOVE_CODES): Chunk {
  if (find) return chunkFrom(table, boundOfQuery(table, find, codes.noKey));
  const { min, max } = readBounds(table, bounds, 656451);
  const chunk = chunkFrom(table, min);
  if (isSameRange(chunk, { min, max })) return chunk;
  return fail(codes.noChunk, `no chunk found with the shard key bounds ${formatBounds({ min, max })}`);
}

/** Returns the chunk that holds the bound's key. */
export function chunkFrom(table: RoutingTable, bound: Doc): Chunk {
  return table.chunkAt(table.key.keyOfBound(bound));
}

function readBounds({ key }: RoutingTable, bounds: readonly Doc[], code: CodeName | number): ChunkBounds {
  if (bounds.length !== 2) fail("InvalidOptions", "bounds must be a lower bound and an upper bound");
  const [min, max] = bounds.map((bound) => readBound(key, bound));
  if (min && max) return { min, max };
  const given = formatBounds({ min: bounds[0], max: bounds[1] });
  return fail(code, `shard key bounds ${given} are not valid for shard key pattern ${formatValue(key.pattern)}`);
}

function boundOfQuery({ key }: RoutingTable, query: Doc, code: number): Doc {
  const equalities = equalityFields(compileFilter(parseFilter(query), {}).condition);
  return new Map(
    key.fields.map(({ path, hashed }) => {
      const value = pinnedValue(equalities, path);
      if (!isKeyValue(value)) fail(code, `no shard key found in chunk query ${formatValue(query)}`);
      return [path, hashed ? hashValue(value) : value];
    }),
  );
}

/** Returns the chunks that hold a key of the range. */
export function chunksIn(table: RoutingTable, { min, max }: ChunkBounds): Chunk[] {
  const last = table.indexAt(table.key.keyOfBound(max));
  const end = compareBounds(table.chunks[last].min, max) === 0 ? last : last + 1;
  return table.chunks.slice(table.indexAt(table.key.keyOfBound(min)), end);
}

/** Returns the chunks that the range touches, cut at its bounds, with `change` made to the pieces inside it. */
export function splitAround(table: RoutingTable, range: ChunkBounds, change: Partial<ChunkSpec>): ChunkSpec[] {
  return chunksIn(table, range).flatMap((chunk) => {
    const { shard } = chunk;
    const below = compareBounds(chunk.min, range.min) < 0 ? [{ min: chunk.min, max: range.min, shard }] : [];
    const above = compareBounds(range.max, chunk.max) < 0 ? [{ min: range.max, max: chunk.max, shard }] : [];
    const inside = { min: below[0]?.max ?? chunk.min, max: above[0]?.min ?? chunk.max, shard };
    const jumbo = chunk.jumbo && below.length + above.length === 0;
    return [...below, { ...inside, jumbo, ...change }, ...above];
  });
}

/** Splits a chunk at the point, unless the point is a bound already. */
export async function splitAt(config: ConfigStore, ns: string, given: Doc): Promise<void> {
  const table = shardedTable(config, ns);
  const point = requireBound(table.key, given, "new split key");
  const { min, max, shard, lastmod } = chunkFrom(table, point);
  if (isHighest(point) || compareBounds(min, point) === 0) return;
  const [left, right] = cutAt({ min, max }, [point]);
  const details = { before: { min, max, lastmod }, left: { ...left }, right: { ...right }, owningShard: shard };
  const halves = [left, right].map((half) => ({ ...half, shard }));
  await config.replaceChunks(ns, halves, () => config.logChange("split", ns, details));
}

export async function splitAtMedian(
  config: ConfigStore,
  operation: Operation,
  ns: string,
  choice: ChunkChoice,
): Promise<void> {
  const table = shardedTable(config, ns);
  const chunk = chooseChunk(table, choice);
  const shard = config.topology.shard(chunk.shard);
  const range = rangeRequest(operation, shard, table, chunk);
  const { count } = await shard.send({ kind: "measureRange", ...range });
  const [median] = await shard.send({ kind: "splitPoints", ...range, everyDocuments: count >> 1, maxPoints: 1 });
  if (!median) {
    fail("CannotSplit", `Unable to find median in chunk ${formatBounds(chunk)} because chunk is indivisible or empty`);
  }
  await splitAt(config, ns, median);
}

export async function mergeChunks(config: ConfigStore, ns: string, bounds: readonly Doc[]): Promise<void> {
  const table = shardedTable(config, ns);
  if (bounds.length === 0) fail("BadValue", "no bounds were specified");
  if (bounds.length !== 2) fail("BadValue", "only a min and max bound may be specified");
  if (bounds[0].size === 0 || bounds[1].size === 0)
    fail("BadValue", `${bounds[0].size ? "max" : "min"} field is empty`);
  const range = readBounds(table, bounds, "InvalidOptions");
  requireAscending(range);
  const chunks = chunksIn(table, range);
  const [first, last] = [chunks[0], chunks[chunks.length - 1]];
  if (!isSameRange({ min: first.min, max: last.max }, range) || chunks.some(({ shard }) => shard !== first.shard)) {
    const rule = "Only a run of whole chunks on one shard can be merged";
    fail("StaleConfig", `Range with bounds ${formatBounds(range)} is not owned by this shard. ${rule}.`);
  }
  if (chunks.length > 1) await mergeRuns(config, ns, [chunks]);
}

/** Returns the runs of neighbours on one shard that have been there since `settledMs`. No run spans a zone's bound. */
export function mergeableRuns(config: ConfigStore, table: RoutingTable, settledMs: number): Chunk[][] {
  const zoneBounds = new Set(zoneRangesOf(config, table.ns).flatMap(({ min, max }) => [orderOf(min), orderOf(max)]));
  const runs: Chunk[][] = [];
  let run: Chunk[] = [];
  for (const chunk of table.chunks) {
    const isMergeable = !chunk.jumbo && chunk.onCurrentShardSince.t * 1000 <= settledMs;
    if (!isMergeable || run[0]?.shard !== chunk.shard || zoneBounds.has(chunk.low)) run = [];
    if (isMergeable && run.push(chunk) === 2) runs.push(run);
  }
  return runs;
}

export async function mergeRuns(config: ConfigStore, ns: string, runs: readonly Chunk[][]): Promise<void> {
  if (runs.length === 0) return;
  const merged = runs.map((run) => ({ min: run[0].min, max: run[run.length - 1].max, shard: run[0].shard }));
  await config.replaceChunks(ns, merged, () => {
    for (const [at, { min, max, shard }] of merged.entries()) {
      config.logChange("merge", ns, { owningShard: shard, min, max, numChunks: runs[at].length });
    }
  });
}

export async function setJumbo(config: ConfigStore, ns: string, range: ChunkBounds, jumbo: boolean): Promise<void> {
  await config.replaceChunks(ns, splitAround(shardedTable(config, ns), range, { jumbo }));
}

/** Handles a range that is too big to move, which may only have documents far above the average size. */
export async function splitOrMarkJumbo(
  config: ConfigStore,
  operation: Operation,
  ns: string,
  range: ChunkBounds,
): Promise<void> {
  await setJumbo(config, ns, range, false);
  await splitAtMedian(config, operation, ns, { bounds: [range.min, range.max] }).catch((error) => {
    if (!hasCode(error, "CannotSplit")) throw error;
    return setJumbo(config, ns, range, true);
  });
}
