// A ranged key starts as one chunk, which the balancer leaves alone until it is hundreds of megabytes. So the file is
// sampled first, and the collection gets the chunks that the advisor shows.
import type { Reporter } from "../../base/log.ts";
import { type Doc, doc } from "../../base/values.ts";
import { parseShardKey } from "../../cluster/placement/bounds.ts";
import type { Endpoint } from "../../doors/endpoint.ts";
import { groupByKey, layOut, startsWithMadeId } from "../advise/layout.ts";
import { DEFAULT_SAMPLE, takeSample } from "../advise/sample.ts";
import { fileSource } from "../advise/source.ts";
import type { DocumentFile } from "../readers/file.ts";
import { countDocuments, fullName, listShards, type Namespace } from "../transfer/catalog.ts";
import { readSharding, type Sharding } from "../transfer/sharding.ts";

/** Whether someone has already said where the documents go, by chunks or by zones. */
async function isLaidOut(endpoint: Endpoint, namespace: Namespace): Promise<boolean> {
  const zoneRanges = await countDocuments(endpoint, { db: "config", name: "tags" }, doc({ ns: fullName(namespace) }));
  return zoneRanges > 0 || (await readSharding(endpoint, namespace)) !== undefined;
}

/** Even chunks for an empty collection, or undefined where `shardCollection` should choose. */
export async function planChunks(
  endpoint: Endpoint,
  namespace: Namespace,
  pattern: Doc,
  file: DocumentFile,
  reporter: Reporter,
): Promise<Sharding | undefined> {
  const key = parseShardKey(pattern);
  const shards = await listShards(endpoint);
  if (key.fields[0].hashed || shards.length < 2 || (await isLaidOut(endpoint, namespace))) return undefined;
  // The import itself reports the file's bad rows and notes.
  const progressOnly: Reporter = { progress: reporter.progress.bind(reporter), note: () => {}, problem: () => {} };
  const source = fileSource(file, "choosing the chunks", progressOnly);
  const sample = await takeSample(source, DEFAULT_SAMPLE, key.topLevelFields);
  if (startsWithMadeId(key, source.hasMadeIds)) return undefined;
  const { chunks } = layOut(fullName(namespace), key, groupByKey(key, sample), shards.length);
  const owned = chunks.map(({ min, max }, at) => ({ min, max, owner: shards[at].name }));
  return { key: pattern, unique: false, chunks: owned, zones: [] };
}
