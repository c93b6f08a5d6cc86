// Copies one collection or view, and verifies the copy by reading both sides again.

import { createHash } from "node:crypto";
import { splitBatch } from "../../base/batch.ts";
import { valuesEqual } from "../../base/compare.ts";
import { counted } from "../../base/display/figures.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, doc, firstName } from "../../base/values.ts";
import type { Endpoint } from "../../doors/endpoint.ts";
import {
  countDocuments,
  createIndex,
  dropCollectionAt,
  findCollection,
  findDocuments,
  fullName,
  type ListedCollection,
  listIndexes,
  type Namespace,
  portableIndexes,
  portableOptions,
} from "../transfer/catalog.ts";
import { restarting } from "../transfer/failover.ts";
import { Load } from "../transfer/load.ts";
import { applyShardLayout, readSharding, type Sharding, shardingDifference } from "../transfer/sharding.ts";
import { Inserter, writableParts } from "../transfer/writes.ts";

export interface CopyRoute {
  readonly source: Endpoint;
  readonly target: Endpoint;
  /** The target's shard for each of the source's. Empty unless both are sharded clusters. */
  readonly counterparts: ReadonlyMap<string, string>;
  readonly reporter: Reporter;
}

export interface MigrationPlan {
  readonly entry: ListedCollection;
  readonly sharding: Sharding | undefined;
  /** Whether to go on with an earlier run's copy. */
  readonly resumes: boolean;
  /** Whether a collection of its name at the target may be replaced. */
  readonly drops: boolean;
}

export interface Migrated {
  readonly namespace: string;
  readonly isView: boolean;
  readonly documents: number;
  readonly indexes: number;
  readonly chunks: number;
}

export class CollectionCopy {
  private readonly entry: ListedCollection;
  private readonly namespace: string;

  private constructor(
    private readonly route: CopyRoute,
    private readonly plan: MigrationPlan,
    readonly load: Load,
  ) {
    this.entry = plan.entry;
    this.namespace = fullName(plan.entry);
  }

  static async begin(route: CopyRoute, plan: MigrationPlan): Promise<CollectionCopy> {
    const { target, reporter } = route;
    const { entry } = plan;
    reporter.progress(`Preparing ${fullName(entry)}`, 0, 0);
    // The target is looked at again, since the plan may be hours old.
    const resumed = plan.resumes ? await Load.find(target, entry) : undefined;
    if (resumed && entry.type !== "timeseries") return new CollectionCopy(route, plan, resumed);
    // A time series has no unique _id by which to tell what is there already, so its copy starts again.
    if (resumed) await dropCollectionAt(target, resumed.namespace);
    const load = await Load.begin(target, entry, entry.options, { mayReplace: plan.drops, source: entry.uuid ?? null });
    return new CollectionCopy(route, plan, load);
  }

  async run(): Promise<Migrated> {
    const { load } = this;
    try {
      const migrated = await this.fill();
      await load.abandoningOnFailure(() => load.swap());
      return migrated;
    } catch (error) {
      // A replacement is kept for --resume only if it was interrupted, and has documents to show for it.
      if (error instanceof FaultyCopyError || !load.record.copied) await load.abandon();
      throw error;
    }
  }

  private async fill(): Promise<Migrated> {
    const { entry, load, namespace } = this;
    const { source, target, counterparts } = this.route;
    const isView = entry.type === "view";
    const indexes = portableIndexes(await listIndexes(source, entry), entry.options);
    if (load.record.copied === undefined) await this.layOut(indexes);
    // The documents are compared first, because a TTL index starts to remove some as soon as it is built.
    const documents = isView ? 0 : await this.copyAndVerify();
    await this.buildIndexes(indexes);
    await verifyDefinition(target, load.namespace, entry.options, indexes);
    const chunks = counterparts.size ? (this.plan.sharding?.chunks.length ?? 0) : 0;
    return { namespace, isView, documents, indexes: indexes.length, chunks };
  }

  private async layOut(indexes: readonly Doc[]): Promise<void> {
    const { target, counterparts } = this.route;
    const { sharding } = this.plan;
    const copy = { ...this.load.namespace, options: this.entry.options };
    if (sharding && counterparts.size) {
      // Otherwise sharding would make the key's index, under a name and with options of its own.
      const mayServeKey = (index: Doc): boolean => firstName(index.get("key") as Doc) === firstName(sharding.key);
      for (const index of indexes.filter(mayServeKey)) await createIndex(target, copy, index);
      await applyShardLayout(target, copy, sharding, (shard) => counterparts.get(shard));
      // Checked now, because a balancer is free to split and merge chunks once they hold data.
      const difference = shardingDifference(sharding, await readSharding(target, copy));
      if (difference) throw new FaultyCopyError(`the copy did not get the same ${difference}`);
    }
    await this.load.save({ copied: 0 });
  }

  private async copyAndVerify(): Promise<number> {
    const { entry, load } = this;
    const { source, target, reporter } = this.route;
    const total = await countDocuments(source, entry);
    const from = load.record.copied ?? 0;
    const copyFrom = (start: number): Promise<void> =>
      restarting((isRestart) => this.copyDocuments(isRestart ? 0 : start, total, isRestart || this.plan.resumes));
    await copyFrom(from);
    // Another member of the source may have another order, so that other documents were skipped than had been copied.
    if (from > 0 && (await countDocuments(target, load.namespace)) < total) await copyFrom(0);
    const onProgress = (count: number): void => reporter.progress(`Verifying ${this.namespace}`, count / total, count);
    return restarting(() => verifyDocuments(source, entry, target, load.namespace, onProgress));
  }

  private async copyDocuments(from: number, total: number, mayBeThere: boolean): Promise<void> {
    const { entry, load } = this;
    const { source, target, reporter } = this.route;
    if (entry.type === "timeseries" && load.record.copied) {
      throw new Error("its read was cut off by a failover, and a time series can only be copied from the start");
    }
    const inserter = new Inserter(target, load.namespace, entry.options.has("validator"));
    let copied = from;
    // Resuming counts on a repeatable order. Natural order is one, except across shards.
    const order = doc({ sort: this.plan.sharding && { _id: 1 }, skip: copied || undefined });
    for await (const batch of findDocuments(source, entry, order)) {
      for (const part of writableParts(batch)) {
        const refusal = (await inserter.insert(part)).find(
          ({ code }) => !mayBeThere || code !== ErrorCode.DuplicateKey,
        );
        if (refusal) throw new FaultyCopyError(`a document was refused: ${refusal.message}`);
        copied += part.count;
        await load.save({ copied });
        reporter.progress(`Copying ${this.namespace}`, copied / total, copied);
      }
    }
  }

  /** One index that the target lacks the means for does not keep the others from being built. */
  private async buildIndexes(indexes: readonly Doc[]): Promise<void> {
    const failures: string[] = [];
    for (const index of indexes) {
      await createIndex(this.route.target, this.load.namespace, index).catch((error) =>
        failures.push(`${index.get("name")} (${messageOf(error)})`),
      );
    }
    if (failures.length) throw new FaultyCopyError(`these indexes were not built: ${failures.join(", ")}`);
  }
}

const DIGEST_WORDS = 4;

/** The copy is not what the source is, which is more than an interruption. */
class FaultyCopyError extends Error {}

/** Returns the sum of the documents' hashes, which does not depend on their order. */
async function digestOf(
  endpoint: Endpoint,
  namespace: Namespace,
  onProgress: (count: number) => void,
): Promise<{ count: number; sum: string }> {
  const sum = new Uint32Array(DIGEST_WORDS);
  let count = 0;
  for await (const batch of findDocuments(endpoint, namespace)) {
    for (const bytes of splitBatch(batch)) {
      const hash = createHash("sha256").update(bytes).digest();
      for (let word = 0; word < DIGEST_WORDS; word++) sum[word] += hash.readUInt32LE(word * 4);
    }
    count += batch.count;
    onProgress(count);
  }
  return { count, sum: sum.join() };
}

/** A server may add defaults of its own, so only what the source states is compared. */
function holdsAll(wanted: Doc, found: Doc | undefined): boolean {
  return found !== undefined && [...wanted].every(([name, value]) => valuesEqual(value, found.get(name)));
}

/** Throws if the copy lacks one of the options or indexes. */
async function verifyDefinition(
  target: Endpoint,
  namespace: Namespace,
  options: Doc,
  indexes: readonly Doc[],
): Promise<void> {
  const copy = await findCollection(target, namespace);
  if (!copy || !holdsAll(portableOptions(options), portableOptions(copy.options))) {
    throw new FaultyCopyError("the copy's options differ");
  }
  const copied = portableIndexes(await listIndexes(target, copy), copy.options);
  for (const index of indexes) {
    const name = index.get("name");
    const twin = copied.find((other) => other.get("name") === name);
    if (!holdsAll(index, twin)) throw new FaultyCopyError(`the copy's index ${name} differs`);
  }
}

/** Throws if the documents differ. Returns their number. */
async function verifyDocuments(
  source: Endpoint,
  entry: ListedCollection,
  target: Endpoint,
  copy: Namespace,
  onProgress: (count: number) => void,
): Promise<number> {
  const [wanted, found] = await Promise.all([digestOf(source, entry, () => {}), digestOf(target, copy, onProgress)]);
  const advice = "If the source was written to meanwhile, stop that and run again with --drop";
  if (wanted.count !== found.count) {
    const counts = `the source has ${counted(wanted.count, "document")} and the copy ${found.count}`;
    throw new FaultyCopyError(`${counts}. ${advice}`);
  }
  // A time series does not keep the order of its fields.
  if (wanted.sum !== found.sum && entry.type !== "timeseries")
    throw new FaultyCopyError(`the copy's documents differ. ${advice}`);
  return found.count;
}
