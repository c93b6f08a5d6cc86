// Measures how well a key would shard a collection: how many values it has, how common they are, whether it only rises.
import { decodeBatch } from "../../base/batch.ts";
import { fail } from "../../base/errors.ts";
import { scatter } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, double, integer, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import { batchesOf } from "../../query/pipeline/source.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import type { Shard } from "../../replication/shard.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import { numberIn } from "../config/settings.ts";
import { type Aggregation, aggregateSource } from "../router/aggregation.ts";
import { indexNameOf } from "../router/indexes.ts";
import type { Operation } from "../router/operation.ts";
import type { Route } from "../router/route.ts";
import type { QueryServices } from "../router/services.ts";
import { SIMPLE_COLLATION } from "../router/views.ts";
import { ownedSizeOn } from "./holdings.ts";
import { scan } from "./live-copy.ts";

export interface Sampling {
  readonly sampleRate?: number;
  readonly sampleSize?: number;
}

const DEFAULT_SAMPLE_SIZE = 10_000_000;
const MOST_COMMON_VALUES = 5;
const MONOTONIC_CORRELATION = 0.7;

export async function describeAnalyzable({ ns, view, shards }: Route): Promise<CollectionDescription> {
  if (view) fail("CommandNotSupportedOnView", "Cannot analyze a shard key for a view");
  return (
    (await shards[0].send({ kind: "describeCollection", ns })) ??
    fail("NamespaceNotFound", "The namespace does not exist")
  );
}

/** Returns undefined if no index starts with the key's fields, hashed or not. */
export async function keyCharacteristics(
  services: QueryServices,
  operation: Operation,
  info: CollectionDescription,
  key: ShardKey,
  { sampleRate, sampleSize = DEFAULT_SAMPLE_SIZE }: Sampling,
): Promise<Doc | undefined> {
  const route = services.router.route(operation, info.ns);
  const shares = await scatter(route.shards, (shard) => ownedSizeOn(shard, info.ns));
  const total = sum(shares.map(({ count }) => count));
  if (total === 0) fail("IllegalOperation", "Cannot analyze a shard key for an empty collection");
  const index = indexOver(info, key);
  if (!index) return undefined;
  const rate = Math.min(sampleRate ?? sampleSize / total, 1);
  const source = await aggregateSource(services, operation, info.ns, groupingByKey(key, rate));
  const { sampled, distinct, common } = await countValues(source, key);
  const fullest = route.shards[shares.findIndex(({ count }) => shares.every((other) => other.count <= count))];
  const isUnique = isTruthy(index.get("unique")) || indexNameOf(index) === "_id_";
  return doc({
    numDocsTotal: BigInt(total),
    avgDocSizeBytes: BigInt(Math.round(sum(shares.map(({ bytes }) => bytes)) / total)),
    numDocsSampled: BigInt(sampled),
    isUnique: isUnique && (index.get("key") as Doc).size === key.fields.length,
    numDistinctValues: BigInt(distinct),
    mostCommonValues: common.map(({ value, frequency }) => ({ value, frequency: integer(frequency) })),
    monotonicity: await monotonicity(operation, route, fullest, key, index, Math.ceil(total * rate)),
  });
}

function indexOver({ indexes, arrayPaths }: CollectionDescription, { fields }: ShardKey): Doc | undefined {
  const usable = indexes.filter((spec) => {
    const pattern = [...(spec.get("key") as Doc)];
    const isPartial = ["sparse", "hidden", "partialFilterExpression", "collation"].some((name) =>
      isTruthy(spec.get(name)),
    );
    const isOrdered = pattern.every(([, kind]) => typeof kind !== "string" || kind === "hashed");
    const hasArrays = Boolean(arrayPaths.get(indexNameOf(spec))?.length);
    return !isPartial && isOrdered && !hasArrays && fields.every(({ path }, at) => pattern[at]?.[0] === path);
  });
  return usable.find((spec) => isTruthy(spec.get("unique"))) ?? usable.find((spec) => !startsHashed(spec)) ?? usable[0];
}

function startsHashed(index: Doc): boolean {
  return (index.get("key") as Doc).values().next().value === "hashed";
}

interface Counts {
  sampled: number;
  distinct: number;
  readonly common: { readonly value: Doc; readonly frequency: number }[];
}

function groupingByKey(key: ShardKey, rate: number): Aggregation {
  const values = new Map(key.fields.map(({ path }, at) => [`field${at}`, doc({ $ifNull: [`$${path}`, null] })]));
  const pipeline = [doc({ $group: { _id: values, frequency: { $sum: 1 } } })];
  if (rate < 1) pipeline.unshift(doc({ $match: { $sampleRate: double(rate) } }));
  return { pipeline: parsePipeline(pipeline), collation: SIMPLE_COLLATION, allowDiskUse: true, batchSize: 0 };
}

async function countValues(source: RowSource, key: ShardKey): Promise<Counts> {
  const counts: Counts = { sampled: 0, distinct: 0, common: [] };
  for await (const groups of batchesOf(source)) for (const group of groups) addGroup(counts, key, group);
  return counts;
}

function addGroup(counts: Counts, { fields }: ShardKey, group: Doc): void {
  const { common } = counts;
  const frequency = numberIn(group.get("frequency")) ?? 0;
  counts.sampled += frequency;
  counts.distinct++;
  if (common.length === MOST_COMMON_VALUES && frequency <= common[common.length - 1].frequency) return;
  const value: Doc = new Map();
  for (const [at, each] of [...(group.get("_id") as Doc).values()].entries())
    nest(value, fields[at].path.split("."), each);
  common.push({ value, frequency });
  common.sort((left, right) => right.frequency - left.frequency).splice(MOST_COMMON_VALUES);
}

function nest(into: Doc, [name, ...rest]: string[], value: Value): void {
  const existing = into.get(name);
  const child: Doc = new Map(isDoc(existing) ? existing : []);
  if (rest.length > 0) nest(child, rest, value);
  into.set(name, rest.length > 0 ? child : value);
}

/** Record ids rise with each insert, so a key is monotonic if they rise or fall along its index. */
async function monotonicity(
  operation: Operation,
  route: Route,
  shard: Shard,
  key: ShardKey,
  index: Doc,
  limit: number,
): Promise<Doc> {
  if (key.fields[0].hashed) return doc({ type: key.fields.length === 1 ? "not monotonic" : "unknown" });
  if (startsHashed(index)) return doc({ type: "unknown" });
  const correlation = new Correlation();
  const query = { filter: doc(), hint: indexNameOf(index), projection: doc({ _id: 1 }), showRecordId: true, limit };
  await scan(operation, shard, route, query, (batch) => {
    for (const document of decodeBatch(batch)) correlation.add(numberIn(document.get("$recordId")) ?? 0);
  });
  const coefficient = correlation.result();
  const type = Math.abs(coefficient) >= MONOTONIC_CORRELATION ? "monotonic" : "not monotonic";
  return doc({ recordIdCorrelationCoefficient: double(coefficient), type });
}

/** Pearson's correlation of some numbers with their positions, by Welford's method. */
class Correlation {
  private count = 0;
  private mean = 0;
  private squares = 0;
  private products = 0;

  add(value: number): void {
    const before = value - this.mean;
    this.count++;
    this.mean += before / this.count;
    this.squares += before * (value - this.mean);
    this.products += (before * (this.count - 1)) / 2;
  }

  result(): number {
    const positionSquares = (this.count * (this.count ** 2 - 1)) / 12;
    const coefficient = this.products / Math.sqrt(this.squares * positionSquares) || 0;
    return Math.round(coefficient * 1e10) / 1e10;
  }
}
