// One key, tried on the documents and the queries.
import type { Batch } from "../../base/batch.ts";
import { readInt32 } from "../../base/decode.ts";
import { boundText } from "../../base/display/text.ts";
import { valueAt } from "../../base/field-values.ts";
import { formatValue } from "../../base/format.ts";
import { toJson } from "../../base/json/lossless.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, isNullish } from "../../base/values.ts";
import type { RoutingTable } from "../../cluster/config/routing-table.ts";
import { targetShards } from "../../cluster/router/targeting.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import { commandsFor, groupByKey, type KeyGroup, layOut, shardName } from "./layout.ts";
import type { SampleQuery } from "./queries.ts";
import type { Sample } from "./sample.ts";
import type { Measures, ShardShare, Targeting } from "./types.ts";

export interface Conditions {
  /** Whether some documents were given an `_id` for the trial. */
  readonly hasMadeIds: boolean;
  readonly namespace: string;
  readonly sample: Sample;
  readonly queries: readonly SampleQuery[];
  readonly shards: number;
  readonly chunkSizeBytes: number;
}

const PERIODS = 20;
const COMMON_VALUES = 5;
/** A migration refuses a chunk of more than so many chunk sizes, and the balancer then marks it as jumbo. */
const JUMBO_FACTOR = 2;

function extendedJson(document: Doc): unknown {
  return JSON.parse(toJson(document, false));
}

/** Returns Spearman's correlation of the key with the order of writing. Equal keys share a rank. */
function trendOf(groups: readonly KeyGroup[], count: number): number {
  const middle = (count - 1) / 2;
  let [below, product, rankSquares, positionSquares] = [0, 0, 0, 0];
  for (const { positions } of groups) {
    const rank = below + (positions.length - 1) / 2 - middle;
    below += positions.length;
    for (const position of positions) {
      product += rank * (position - middle);
      rankSquares += rank ** 2;
      positionSquares += (position - middle) ** 2;
    }
  }
  return product / Math.sqrt(rankSquares * positionSquares) || 0;
}

function targetingOf(table: RoutingTable, { queries, shards: shardCount }: Conditions): Targeting | null {
  if (queries.length === 0) return null;
  const route = { table, shards: table.shards.map((name) => ({ name })) };
  const reached = queries.map((query) => targetShards(route, query).length);
  const shareOf = (test: (count: number, at: number) => boolean): number =>
    reached.filter(test).length / queries.length;
  const isAll = (count: number): boolean => count > 1 && count === table.shards.length;
  const hashedPath = table.key.fields.find(({ hashed }) => hashed)?.path ?? "";
  return {
    oneShard: shareOf((count) => count === 1),
    someShards: shareOf((count) => count > 1 && !isAll(count)),
    allShards: shareOf(isAll),
    averageShards: Math.min(sum(reached) / queries.length, shardCount),
    hashedRanges: shareOf((count, at) => isAll(count) && queries[at].rangePaths.has(hashedPath)),
  };
}

type ValueMeasures = Omit<
  Measures,
  "key" | "name" | "distribution" | "unshardable" | "writesOverTime" | "targeting" | "commands"
>;

function measureValues(
  key: ShardKey,
  groups: readonly KeyGroup[],
  { sample, chunkSizeBytes }: Conditions,
): ValueMeasures {
  const { specimens } = sample;
  const sampleBytes = sum(specimens.map(({ bytes }) => bytes));
  const valuesOf = (document: Doc): Doc =>
    new Map(key.fields.map(({ path }) => [path, valueAt(document, path) ?? null]));
  const repeated = groups.filter(({ positions }) => positions.length > 1).sort((a, b) => b.bytes - a.bytes);
  const jumboAtBytes = ({ bytes }: KeyGroup): number =>
    Math.round((JUMBO_FACTOR * chunkSizeBytes * sampleBytes) / bytes);
  const missing = specimens.filter(({ document }) => key.fields.some(({ path }) => isNullish(valueAt(document, path))));
  return {
    missingShare: missing.length / specimens.length,
    distinctValues: groups.length,
    commonValues: repeated
      .slice(0, COMMON_VALUES)
      .map(({ document, bytes }) => ({ value: boundText(valuesOf(document)), share: bytes / sampleBytes })),
    trend: trendOf(groups, specimens.length),
    jumboChunks: repeated.filter((group) => jumboAtBytes(group) < sample.bytes).length,
    firstJumboAtBytes: repeated.length > 0 ? jumboAtBytes(repeated[0]) : null,
  };
}

export class KeyTrial {
  private readonly table: RoutingTable;
  private readonly values: ValueMeasures;
  /** The shard of each document of the sample, or -1. */
  private readonly owners: Int32Array;
  private readonly counts: { documents: number; bytes: number }[];
  private unshardable = 0;

  constructor(
    readonly key: ShardKey,
    private readonly conditions: Conditions,
  ) {
    const { namespace, sample, shards } = conditions;
    const groups = groupByKey(key, sample);
    this.table = layOut(namespace, key, groups, shards);
    this.values = measureValues(key, groups, conditions);
    this.counts = Array.from({ length: shards }, () => ({ documents: 0, bytes: 0 }));
    this.owners = new Int32Array(sample.specimens.length).fill(-1);
    for (const group of groups) {
      const owner = this.table.indexAt(group.key);
      for (const position of group.positions) this.owners[position] = owner;
    }
  }

  /** Places the documents as the router places an insert's. */
  route(batch: Batch): void {
    let at = 0;
    for (const owner of batch.count > 0 ? this.table.partitioner.ownersOf(batch) : []) {
      const size = readInt32(batch.bytes, at);
      at += size;
      if (owner < 0) this.unshardable++;
      else {
        this.counts[owner].documents++;
        this.counts[owner].bytes += size;
      }
    }
  }

  /** Returns the key's measures, which are complete once every document has been routed. */
  measures(): Measures {
    const periods = Math.min(PERIODS, this.owners.length);
    return {
      key: extendedJson(this.key.pattern),
      name: formatValue(this.key.pattern),
      distribution: this.distribution(),
      unshardable: this.unshardable,
      ...this.values,
      writesOverTime: Array.from({ length: periods }, (_, at) => this.writesBetween(at / periods, (at + 1) / periods)),
      targeting: targetingOf(this.table, this.conditions),
      commands: commandsFor(this.table, this.conditions.hasMadeIds).map(extendedJson),
    };
  }

  private distribution(): ShardShare[] {
    const total = sum(this.counts.map(({ bytes }) => bytes));
    // The newest must be fewer than a shard holds, or even a rising key would seem to spread them.
    const newest = this.writesBetween(1 - Math.min(0.1, 0.5 / this.counts.length), 1);
    return this.counts.map(({ documents, bytes }, at) => {
      const chunk = this.table.chunks.at(at);
      const range = chunk && {
        min: extendedJson(chunk.min),
        max: extendedJson(chunk.max),
        text: `${boundText(chunk.min)} → ${boundText(chunk.max)}`,
      };
      const share = bytes / total || 0;
      return { shard: shardName(at), range: range ?? null, documents, bytes, share, newestWritesShare: newest[at] };
    });
  }

  /** Returns each shard's share of a part of the sample, whose ends are given as fractions from 0 to 1. */
  private writesBetween(from: number, to: number): number[] {
    const part = this.owners.subarray(Math.floor(from * this.owners.length), Math.ceil(to * this.owners.length));
    const writes = this.counts.map(() => 0);
    for (const owner of part) if (owner >= 0) writes[owner]++;
    return writes.map((count) => count / part.length);
  }
}
