// Tries shard keys on a user's documents and queries, and ranks them.
import { whole } from "../../base/display/figures.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, ObjectId } from "../../base/values.ts";
import { DEFAULT_CHUNK_SIZE_MB, MEGABYTE } from "../../cluster/config/settings.ts";
import { parseShardKey } from "../../cluster/placement/bounds.ts";
import type { ShardKey } from "../../shard/shard-key.ts";
import type { ReaderOptions } from "../readers/reader.ts";
import { parseSelection } from "../transfer/catalog.ts";
import { restarting } from "../transfer/failover.ts";
import { proposeKeys } from "./candidates.ts";
import { readQueries } from "./queries.ts";
import { DEFAULT_SAMPLE, openSource, orderedBy, type Sample, type SampleSource, takeSample } from "./sample.ts";
import { type Conditions, KeyTrial } from "./trial.ts";
import type { Advice } from "./types.ts";
import { judge } from "./verdict.ts";

export interface AdviseOptions extends ReaderOptions {
  /** If no keys are given, some are proposed. */
  readonly key?: readonly Doc[];
  /** The path of a file of queries. */
  readonly queries?: string;
  readonly shards?: number;
  /** The chunk size is in megabytes. */
  readonly chunkSize?: number;
  readonly sample?: number;
  /** The field that tells the order of writing. */
  readonly orderBy?: string;
  /** The namespace that the data is to have. */
  readonly as?: string;
}

export const DEFAULT_SHARDS = 3;

/** A sharded collection is read a shard at a time, so its own order says nothing of time. Its ObjectIds do. */
function timeField(source: SampleSource, { specimens }: Sample, { orderBy }: AdviseOptions): string | undefined {
  const hasTimedIds = source.shards > 1 && specimens.every(({ document }) => document.get("_id") instanceof ObjectId);
  return orderBy ?? (hasTimedIds ? "_id" : undefined);
}

/** A misspelt field, or a wrapper around a filter, makes a valid query that no key can target. */
function unknownFields({ sample, queries }: Conditions): string[] {
  const paths = queries.flatMap(({ equalityPaths, rangePaths }) => [...equalityPaths, ...rangePaths]);
  const fields = new Set(paths.map((path) => path.split(".")[0]));
  return [...fields].filter((field) => !sample.specimens.some(({ document }) => document.has(field)));
}

function notesOn(source: SampleSource, conditions: Conditions, keys: ShardKey[], order?: string): string[] {
  const { sample, queries } = conditions;
  const unknown = unknownFields(conditions);
  const { specimens, documents } = sample;
  const usesMadeIds = source.hasMadeIds && keys.some(({ topLevelFields }) => topLevelFields.has("_id"));
  return [
    order === undefined
      ? "The newest writes are taken to be the last documents read. If a field tells their age, pass --order-by."
      : `The newest writes are the documents with the highest ${order}.`,
    queries.length === 0 && "Reads were not weighed. With --queries, keys that send queries to one shard rank higher.",
    unknown.length > 0 &&
      `The queries ask for fields that no examined document has: ${unknown.slice(0, 10).join(", ")}.`,
    specimens.length < documents &&
      `The distribution counts every document. The other figures are from a sample of ${whole(specimens.length)}.`,
    usesMadeIds && "Documents without an _id were given rising ObjectIds. Theirs will differ, and so will the counts.",
  ].filter((note) => note !== false);
}

async function adviseOn(source: SampleSource, options: AdviseOptions, reporter: Reporter): Promise<Advice> {
  const given = options.key?.map(parseShardKey);
  const namespace = options.as ?? source.namespace;
  if (parseSelection(namespace).name === undefined) throw new Error("--as takes DATABASE.COLLECTION");
  const queries = options.queries === undefined ? [] : await readQueries(options.queries, namespace, reporter);
  const asRead = await takeSample(source, options.sample ?? DEFAULT_SAMPLE);
  if (asRead.documents === 0) throw new Error(`There are no documents in ${source.name}`);
  const order = timeField(source, asRead, options);
  const sample = order === undefined ? asRead : orderedBy(asRead, order);
  const shards = options.shards ?? (source.shards > 1 ? source.shards : DEFAULT_SHARDS);
  const chunkSizeBytes = (options.chunkSize ?? DEFAULT_CHUNK_SIZE_MB) * MEGABYTE;
  const conditions = { namespace, sample, queries, shards, chunkSizeBytes, hasMadeIds: source.hasMadeIds };
  const keys = given ?? proposeKeys(sample, queries).map(parseShardKey);
  const trials = keys.map((key) => new KeyTrial(key, conditions));
  for await (const batch of source.batches()) for (const trial of trials) trial.route(batch);
  return {
    source: source.name,
    namespace,
    documents: sample.documents,
    bytes: sample.bytes,
    sampled: sample.specimens.length,
    shards,
    chunkSizeBytes,
    queries: queries.length,
    notes: notesOn(source, conditions, keys, order),
    keys: trials.map((trial) => judge(trial.measures(), conditions, trial.key)).sort((a, b) => b.score - a.score),
  };
}

/** `location` is a file or, with a namespace, a directory or an address. */
export async function advise(
  location: string,
  namespace: string | undefined,
  options: AdviseOptions,
  reporter: Reporter,
): Promise<Advice> {
  const source = await openSource(location, namespace, options, reporter);
  return restarting(() => adviseOn(source, options, reporter)).finally(() => source.close());
}
