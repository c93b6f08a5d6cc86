// The migration of one collection or view.
import { ErrorCode } from "../../base/error-codes.ts";
import { type Doc, doc, firstName } from "../../base/values.ts";
import {
  type CollectionEntry,
  countDocuments,
  createCollection,
  createIndex,
  dropCollection,
  findDocuments,
  fullName,
  listCollections,
  listIndexes,
  portableIndexes,
} from "../transfer/catalog.ts";
import type { Endpoint } from "../transfer/endpoint.ts";
import { messageOf, type Reporter } from "../transfer/reporter.ts";
import { layOut, readSharding, type Sharding, shardingDifference } from "../transfer/sharding.ts";
import { insertBatch, writableParts } from "../transfer/writes.ts";
import { type Checkpoint, saveCheckpoint } from "./checkpoints.ts";
import { verifyCopy } from "./verify.ts";

export interface Route {
  readonly source: Endpoint;
  readonly target: Endpoint;
  /** The target's shard for each of the source's. Empty unless both are sharded clusters. */
  readonly counterparts: ReadonlyMap<string, string>;
  readonly reporter: Reporter;
}

export interface Plan {
  readonly entry: CollectionEntry;
  readonly sharding: Sharding | undefined;
  /** Where to go on from. */
  readonly checkpoint: Checkpoint | undefined;
  /** Whether the target's collection of this name may be dropped. */
  readonly replaces: boolean;
}

export interface Migrated {
  readonly namespace: string;
  readonly isView: boolean;
  readonly documents: number;
  readonly indexes: number;
  readonly chunks: number;
}

async function prepare({ target, counterparts }: Route, plan: Plan, indexes: readonly Doc[]): Promise<void> {
  const { entry, sharding } = plan;
  await saveCheckpoint(target, entry, { isPrepared: false, copied: 0 });
  if (plan.replaces) await dropCollection(target, entry);
  await createCollection(target, entry, entry.options);
  if (sharding && counterparts.size) {
    // Otherwise sharding would make the key's index, under a name and with options of its own.
    const mayServeKey = (index: Doc): boolean => firstName(index.get("key") as Doc) === firstName(sharding.key);
    for (const index of indexes.filter(mayServeKey)) await createIndex(target, entry, index);
    await layOut(target, entry, sharding, (shard) => counterparts.get(shard));
    // Checked now, because a balancer is free to split and merge chunks once they hold data.
    const difference = shardingDifference(sharding, await readSharding(target, entry));
    if (difference) throw new Error(`the copy did not get the same ${difference}`);
  }
  await saveCheckpoint(target, entry, { isPrepared: true, copied: 0 });
}

async function copyDocuments(route: Route, plan: Plan, from: number | undefined, total: number): Promise<void> {
  const { source, target, reporter } = route;
  const { entry } = plan;
  let copied = from ?? 0;
  // Resuming counts on a repeatable order. Natural order is one, except across shards.
  const order = doc({ sort: plan.sharding && { _id: 1 }, skip: copied || undefined });
  for await (const batch of findDocuments(source, entry, order)) {
    for (const part of writableParts(batch)) {
      const refusals = await insertBatch(target, entry, part, entry.options.has("validator"));
      // The interrupted run may have stored documents past its checkpoint.
      const refusal = refusals.find(({ code }) => from === undefined || code !== ErrorCode.DuplicateKey);
      if (refusal) throw new Error(`a document was refused: ${refusal.message}`);
      copied += part.count;
      await saveCheckpoint(target, entry, { isPrepared: true, copied });
      reporter.progress(`Copying ${fullName(entry)}`, copied / total, copied);
    }
  }
}

/** One index that the target lacks the means for does not keep the others from being built. */
async function buildIndexes(target: Endpoint, entry: CollectionEntry, indexes: readonly Doc[]): Promise<void> {
  const failures: string[] = [];
  for (const index of indexes) {
    await createIndex(target, entry, index).catch((error) =>
      failures.push(`${index.get("name")} (${messageOf(error)})`),
    );
  }
  if (failures.length) throw new Error(`its documents were copied, but not these indexes: ${failures.join(", ")}`);
}

export async function migrateCollection(route: Route, plan: Plan): Promise<Migrated> {
  const { source, target, reporter } = route;
  const { entry, checkpoint } = plan;
  const namespace = fullName(entry);
  const isView = entry.type === "view";
  const indexes = portableIndexes(await listIndexes(source, entry), entry.options);
  const total = isView ? 0 : await countDocuments(source, entry);
  // A time series has no unique _id by which to tell what is there already.
  const resumes =
    checkpoint?.isPrepared && entry.type !== "timeseries" && (await listCollections(target, entry)).length;
  reporter.progress(`Preparing ${namespace}`, 0, 0);
  if (!resumes) await prepare(route, plan, indexes);
  if (!isView) await copyDocuments(route, plan, resumes ? checkpoint.copied : undefined, total);
  await buildIndexes(target, entry, indexes);
  const documents = await verifyCopy(source, target, entry, (count) =>
    reporter.progress(`Verifying ${namespace}`, count / total, count),
  );
  const chunks = route.counterparts.size ? (plan.sharding?.chunks.length ?? 0) : 0;
  return { namespace, isView, documents, indexes: indexes.length, chunks };
}
