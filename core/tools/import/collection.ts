// The import of one file, or of one collection or view of a dump.

import { counted } from "../../base/display/figures.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, doc } from "../../base/values.ts";
import { parseShardKey } from "../../cluster/placement/bounds.ts";
import { SIMPLE_COLLATION } from "../../cluster/router/views.ts";
import { type Endpoint, ignoring } from "../../doors/endpoint.ts";
import { groupByKey, layOut, startsWithMadeId } from "../advise/layout.ts";
import { DEFAULT_SAMPLE, fileSource, takeSample } from "../advise/sample.ts";
import { type DumpedCollection, missingFromDump, optionsOf } from "../readers/dump.ts";
import type { DocumentFile } from "../readers/file.ts";
import type { BadRow, ReadBatch, ReaderOptions } from "../readers/reader.ts";
import {
  countDocuments,
  createCollectionAt,
  createIndex,
  findCollection,
  fullName,
  listShards,
  type Namespace,
  portableIndexes,
} from "../transfer/catalog.ts";
import { Load } from "../transfer/load.ts";
import { applyShardLayout, readSharding, type Sharding } from "../transfer/sharding.ts";
import { writableParts } from "../transfer/writes.ts";
import { type BatchStore, batchStore, type StoreOptions } from "./store.ts";

export interface ImportOptions extends ReaderOptions, StoreOptions {
  readonly shards?: number;
  readonly shardKey?: Doc;
  /** False leaves a ranged key as one chunk. */
  readonly presplit?: boolean;
  readonly drop?: boolean;
  /** False leaves out the indexes that a dump or an NeDB file asks for. */
  readonly indexes?: boolean;
}

export interface ImportResult {
  readonly namespace: string;
  stored: number;
  /** This counts the stored documents that took the place of an earlier one. */
  matched: number;
  refused: number;
  indexes: number;
}

/** One collection to fill. */
export interface ImportJob extends DumpedCollection {
  readonly isDumped: boolean;
}

export class CollectionImport {
  private readonly result: ImportResult;
  private readonly collectionOptions: Doc;
  /** The documents go to this namespace. For a replacement it is a spare one beside the collection. */
  private into: Namespace;
  private lostRows = 0;
  private lostIndexes = 0;
  private hasExplainedDuplicates = false;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly job: ImportJob,
    private readonly file: DocumentFile | undefined,
    private readonly options: ImportOptions,
    private readonly reporter: Reporter,
  ) {
    this.result = { namespace: fullName(job), stored: 0, matched: 0, refused: 0, indexes: 0 };
    this.collectionOptions = optionsOf(job);
    this.into = job;
  }

  async run(): Promise<ImportResult> {
    const { endpoint, job, options, result, reporter } = this;
    if (this.collectionOptions.has("timeseries")) {
      reporter.problem(`${result.namespace} was left out: a dump of a time series needs mongorestore`);
      return result;
    }
    if (options.shardKey) await this.checkShards();
    await Load.cleanUp(endpoint, job);
    const existing = await findCollection(endpoint, job);
    if (existing && options.drop) await this.replace();
    else await this.add(existing?.options);
    return result;
  }

  private async add(existingOptions: Doc | undefined): Promise<void> {
    const { endpoint, job, options, result, reporter } = this;
    if (!existingOptions) await createCollectionAt(endpoint, job, this.collectionOptions);
    if (options.shardKey) await this.shard(options.shardKey, existingOptions ?? this.collectionOptions);
    await this.fill(existingOptions ?? this.collectionOptions).catch((cause) =>
      this.stop(cause, `${counted(result.stored, "document")} had been stored in ${result.namespace}`),
    );
    const missing = job.isDumped && missingFromDump(job, result.stored + result.refused);
    if (missing) reporter.problem(`${result.namespace} is not complete: ${missing}`);
  }

  private async replace(): Promise<void> {
    const { endpoint, job, options, collectionOptions } = this;
    const load = await Load.begin(endpoint, job, collectionOptions).catch((cause) =>
      this.stop(cause, `${fullName(job)} is unchanged`),
    );
    this.into = load.namespace;
    try {
      if (options.shardKey) await this.shard(options.shardKey, collectionOptions);
      await this.fill(collectionOptions, () => this.requireAllDocuments());
      if (this.lostIndexes > 0) throw notWhole(`${counted(this.lostIndexes, "index", "indexes")} could not be built`);
      await load.swap();
    } catch (cause) {
      await load.abandon();
      this.stop(cause, `${fullName(job)} ${load.outcome}`);
    }
    // The collection has been replaced. A record that stays only makes the next run look for leftovers.
    await load.forget().catch(() => {});
  }

  private stop(cause: unknown, outcome: string): never {
    const message = this.withRealName(messageOf(cause)).replace(/\.$/, "");
    throw new Error(`${message}. The import stopped there; ${outcome}`, { cause });
  }

  private withRealName(message: string): string {
    return message.replaceAll(fullName(this.into), () => this.result.namespace);
  }

  /** `check` comes before the indexes, since a TTL index removes documents. */
  private async fill(collectionOptions: Doc, check?: () => Promise<void>): Promise<void> {
    const { endpoint, job, file, options, reporter } = this;
    const skipsValidation = job.isDumped && collectionOptions.has("validator");
    if (file) await this.load(file, batchStore(endpoint, this.into, options, skipsValidation));
    for (const note of file?.notes ?? []) reporter.note(note);
    await check?.();
    await this.noteAbsentKeyFields();
    if (options.indexes !== false) await this.buildIndexes();
  }

  private async requireAllDocuments(): Promise<void> {
    const { endpoint, job, collectionOptions, lostRows } = this;
    const { stored, matched, refused } = this.result;
    if (lostRows > 0) throw notWhole(`${counted(lostRows, "row")} could not be stored`);
    const missing = job.isDumped
      ? missingFromDump(job, stored + refused)
      : stored === 0 && "the file holds no document";
    if (missing) throw notWhole(missing);
    if (stored === 0 || collectionOptions.get("capped")) return;
    // With w=1, a failover takes back writes that were acknowledged.
    const lost = stored - matched - (await countDocuments(endpoint, this.into, doc()));
    if (lost > 0) throw notWhole(`the server has lost ${counted(lost, "document")}`);
  }

  private async checkShards(): Promise<void> {
    const { length } = await listShards(this.endpoint);
    if (length === 0) throw new Error("--shard-key needs a sharded cluster");
    if (length === 1 && this.options.shards === undefined) {
      this.reporter.note("The cluster has one shard, which gets every document. --shards gives a new directory more.");
    }
  }

  private async shard(key: Doc, collectionOptions: Doc): Promise<void> {
    const { endpoint, into, file } = this;
    const collation = collectionOptions.has("collation") ? SIMPLE_COLLATION : undefined;
    const isEmpty = (await countDocuments(endpoint, into)) === 0;
    const presplits = isEmpty && file && this.options.presplit !== false;
    const plan = presplits && (await planChunks(endpoint, into, key, file, this.reporter));
    if (plan) return applyShardLayout(endpoint, { ...into, options: collectionOptions }, plan, (shard) => shard);
    // Sharding makes the key's index itself only in an empty collection.
    if (!isEmpty) {
      const index = doc({ key, name: [...key].flat().join("_"), collation });
      const { IndexOptionsConflict, IndexKeySpecsConflict } = ErrorCode;
      await ignoring(createIndex(endpoint, into, index), IndexOptionsConflict, IndexKeySpecsConflict);
    }
    await endpoint.run("admin", doc({ shardCollection: fullName(into), key, collation }));
  }

  /** The next rows are parsed while the server stores the last. */
  private async load(file: DocumentFile, store: BatchStore): Promise<void> {
    let storing = Promise.resolve();
    try {
      for await (const rows of file.rows()) {
        await storing;
        storing = this.store(rows, file, store);
        // The failure is met at the next `await`, and must not count as unhandled until then.
        storing.catch(() => {});
      }
    } finally {
      await storing;
    }
  }

  private async store({ documents, lines, bad }: ReadBatch, file: DocumentFile, store: BatchStore): Promise<void> {
    const { result, reporter } = this;
    const refused: BadRow[] = [...bad];
    let first = 0;
    for (const part of writableParts(documents)) {
      const { matched, refusals } = await store(part);
      for (const { index, code, message } of refusals) {
        const isDuplicate = code === ErrorCode.DuplicateKey;
        if (isDuplicate) this.explainDuplicates();
        // A file may list a document twice, while each one of a dump was stored before.
        const isRedundant = isDuplicate && file.format !== "bson";
        refused.push({ line: lines[first + index], message: this.withRealName(message), isRedundant });
      }
      result.stored += part.count - refusals.length;
      result.matched += matched;
      first += part.count;
    }
    result.refused += refused.length;
    this.lostRows += refused.filter(({ isRedundant }) => !isRedundant).length;
    const unit = file.format === "bson" ? `${result.namespace}, document` : "Line";
    for (const { line, message } of refused.sort((a, b) => a.line - b.line)) {
      reporter.problem(`${unit} ${line}: ${message}`);
    }
    reporter.progress(result.namespace, file.fraction(), result.stored);
  }

  /** A misspelt key is valid, as a missing field counts as null, but it spreads nothing. */
  private async noteAbsentKeyFields(): Promise<void> {
    const { endpoint, into, options, result, reporter } = this;
    if (!options.shardKey || result.stored === 0) return;
    for (const field of options.shardKey.keys()) {
      const query = doc({ [field]: { $exists: true } });
      if ((await countDocuments(endpoint, into, query, 1)) > 0) continue;
      reporter.note(`No document has the shard key's field "${field}". If it is misspelt, import again with --drop.`);
    }
  }

  private explainDuplicates(): void {
    if (this.hasExplainedDuplicates || this.options.mode || this.options.upsertFields) return;
    this.hasExplainedDuplicates = true;
    this.reporter.note("Some keys are taken. With --mode upsert the last version wins; --drop starts afresh.");
  }

  private async buildIndexes(): Promise<void> {
    const { job, result } = this;
    const wanted = (job.metadata?.get("indexes") as Doc[] | undefined) ?? this.file?.indexes ?? [];
    for (const index of portableIndexes(wanted, this.collectionOptions)) {
      try {
        await createIndex(this.endpoint, this.into, index);
        result.indexes++;
      } catch (error) {
        this.lostIndexes++;
        const cause = this.withRealName(messageOf(error));
        this.reporter.problem(`The index ${index.get("name")} of ${result.namespace} was not built: ${cause}`);
      }
    }
  }
}

function notWhole(cause: string): Error {
  return new Error(`--drop needs a whole replacement, but ${cause}`);
}

/** Returns whether someone has already said where the documents go, by chunks or by zones. */
async function isLaidOut(endpoint: Endpoint, namespace: Namespace): Promise<boolean> {
  const zoneRanges = await countDocuments(endpoint, { db: "config", name: "tags" }, doc({ ns: fullName(namespace) }));
  return zoneRanges > 0 || (await readSharding(endpoint, namespace)) !== undefined;
}

/**
 * Returns even chunks for an empty collection, or undefined where `shardCollection` should choose. A ranged key would
 * otherwise start as one chunk, which the balancer leaves alone until it is hundreds of megabytes. So the file is
 * sampled first, and the collection gets the chunks that the advisor shows.
 */
async function planChunks(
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
