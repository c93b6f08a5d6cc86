import { stat } from "node:fs/promises";
import { ErrorCode } from "../../base/error-codes.ts";
import { type Doc, doc } from "../../base/values.ts";
import { type DumpedCollection, listDump } from "../readers/dump.ts";
import { type DocumentFile, openDocumentFile } from "../readers/file.ts";
import type { BadRow, ReadOptions, Rows } from "../readers/types.ts";
import {
  countDocuments,
  createCollection,
  createIndex,
  dropCollection,
  fullName,
  isUserData,
  listCollections,
  listShards,
  type Namespace,
  parseSelection,
  portableIndexes,
  type Selection,
  SIMPLE_COLLATION,
} from "../transfer/catalog.ts";
import { type Endpoint, failedWith, openEndpoint, withEndpoint } from "../transfer/endpoint.ts";
import { counted, messageOf, type Reporter } from "../transfer/reporter.ts";
import { layOut } from "../transfer/sharding.ts";
import { writableParts } from "../transfer/writes.ts";
import { planChunks } from "./chunks.ts";
import { type StoreOptions, storeBatch } from "./store.ts";

export interface ImportOptions extends ReadOptions, StoreOptions {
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
  /** Those of the stored documents that took the place of an earlier one. */
  matched: number;
  refused: number;
  indexes: number;
}

/** One collection to fill. */
interface Job extends Namespace {
  readonly documentsPath?: string;
  /** A dump's options and indexes. */
  readonly metadata?: Doc;
}

function chooseFromDump(dumped: DumpedCollection[], { db, name }: Selection, folder: string): Job[] {
  const all = dumped.filter(isUserData);
  if (db === undefined) return all;
  const ofDatabase = all.some((one) => one.db === db) ? all.filter((one) => one.db === db) : all;
  const named = ofDatabase.filter((one) => one.name === name);
  const chosen = named.length ? named : ofDatabase;
  if (new Set(chosen.map(name === undefined ? (one) => one.db : fullName)).size !== 1) {
    const held = all.map(fullName).join(", ") || "only the server's own collections";
    throw new Error(`${folder} holds ${held}. Name one of these, its database, or "*" for all`);
  }
  return chosen.map((one) => ({ ...one, db, name: name ?? one.name }));
}

async function planJobs(selection: Selection, path: string): Promise<{ jobs: Job[]; isDump: boolean }> {
  const isDump = (await stat(path).catch(() => undefined))?.isDirectory() ?? false;
  if (isDump) return { jobs: chooseFromDump(await listDump(path), selection, path), isDump };
  const { db, name } = selection;
  if (db === undefined || name === undefined) throw new Error("A file goes into one collection: DATABASE.COLLECTION");
  return { jobs: [{ db, name, documentsPath: path }], isDump };
}

class CollectionImport {
  private readonly result: ImportResult;
  private readonly collectionOptions: Doc;
  private hasExplainedDuplicates = false;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly job: Job,
    private readonly file: DocumentFile | undefined,
    private readonly options: ImportOptions,
    private readonly reporter: Reporter,
  ) {
    this.result = { namespace: fullName(job), stored: 0, matched: 0, refused: 0, indexes: 0 };
    this.collectionOptions = (job.metadata?.get("options") as Doc | undefined) ?? doc();
  }

  async run(): Promise<ImportResult> {
    const { file, result, reporter } = this;
    if (this.collectionOptions.has("timeseries")) {
      reporter.problem(`${result.namespace} was left out: a dump of a time series needs mongorestore`);
      return result;
    }
    await this.prepare();
    try {
      if (file) await this.load(file);
    } catch (cause) {
      const stored = `${counted(result.stored, "document")} had been stored in ${result.namespace}`;
      throw new Error(`${messageOf(cause).replace(/\.$/, "")}. The import stopped there; ${stored}`, { cause });
    }
    for (const note of file?.notes ?? []) reporter.note(note);
    await this.noteAbsentKeyFields();
    if (this.options.indexes !== false) await this.buildIndexes();
    return result;
  }

  private async prepare(): Promise<void> {
    const { endpoint, job, options } = this;
    if (options.shardKey) await this.checkShards();
    if (options.drop) await dropCollection(endpoint, job);
    const [existing] = await listCollections(endpoint, job);
    if (!existing) await createCollection(endpoint, job, this.collectionOptions);
    if (options.shardKey) await this.shard(options.shardKey, existing?.options ?? this.collectionOptions);
  }

  private async checkShards(): Promise<void> {
    const { length } = await listShards(this.endpoint);
    if (length === 0) throw new Error("--shard-key needs a sharded cluster");
    if (length === 1 && this.options.shards === undefined) {
      this.reporter.note("The cluster has one shard, which gets every document. --shards gives a new directory more.");
    }
  }

  private async shard(key: Doc, collectionOptions: Doc): Promise<void> {
    const { endpoint, job, file } = this;
    const collation = collectionOptions.has("collation") ? SIMPLE_COLLATION : undefined;
    const isEmpty = (await countDocuments(endpoint, job)) === 0;
    const plan =
      isEmpty && file && this.options.presplit !== false && (await planChunks(endpoint, job, key, file, this.reporter));
    if (plan) return layOut(endpoint, { ...job, options: collectionOptions }, plan, (shard) => shard);
    // Sharding makes the key's index itself only in an empty collection.
    if (!isEmpty) {
      await createIndex(endpoint, job, doc({ key, name: [...key].flat().join("_"), collation })).catch((error) => {
        if (!failedWith(error, ErrorCode.IndexOptionsConflict, ErrorCode.IndexKeySpecsConflict)) throw error;
      });
    }
    await endpoint.run("admin", doc({ shardCollection: fullName(job), key, collation }));
  }

  /** The next rows are parsed while the server stores the last. */
  private async load(file: DocumentFile): Promise<void> {
    let storing = Promise.resolve();
    try {
      for await (const rows of file.rows()) {
        await storing;
        storing = this.store(rows, file);
        // The failure is met at the next `await`, and must not count as unhandled until then.
        storing.catch(() => {});
      }
    } finally {
      await storing;
    }
  }

  private async store({ documents, lines, bad }: Rows, file: DocumentFile): Promise<void> {
    const { endpoint, job, options, result, reporter } = this;
    const refused: BadRow[] = [...bad];
    let first = 0;
    for (const part of writableParts(documents)) {
      const { matched, refusals } = await storeBatch(endpoint, job, part, options, job.metadata !== undefined);
      for (const { index, message } of refusals) refused.push({ line: lines[first + index], message });
      if (refusals.some(({ code }) => code === ErrorCode.DuplicateKey)) this.explainDuplicates();
      result.stored += part.count - refusals.length;
      result.matched += matched;
      first += part.count;
    }
    result.refused += refused.length;
    const unit = file.format === "bson" ? `${result.namespace}, document` : "Line";
    for (const { line, message } of refused.sort((a, b) => a.line - b.line)) {
      reporter.problem(`${unit} ${line}: ${message}`);
    }
    reporter.progress(result.namespace, file.fraction(), result.stored);
  }

  /** A misspelt key is valid, as a missing field counts as null, but it spreads nothing. */
  private async noteAbsentKeyFields(): Promise<void> {
    const { endpoint, job, options, result, reporter } = this;
    if (!options.shardKey || result.stored === 0) return;
    for (const field of options.shardKey.keys()) {
      const query = doc({ [field]: { $exists: true } });
      if ((await countDocuments(endpoint, job, query, 1)) > 0) continue;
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
        await createIndex(this.endpoint, job, index);
        result.indexes++;
      } catch (error) {
        this.reporter.problem(
          `The index ${index.get("name")} of ${result.namespace} was not built: ${messageOf(error)}`,
        );
      }
    }
  }
}

/** A failed export, or the wrong file, must not cost the collection. */
async function requireDocument(file: DocumentFile): Promise<void> {
  let first: BadRow | undefined;
  for await (const { documents, bad } of file.rows()) {
    if (documents.count > 0) return;
    first ??= bad[0];
  }
  const cause = first ? ` that can be read (line ${first.line}: ${first.message})` : "";
  throw new Error(`The file holds no document${cause}, so nothing was dropped`);
}

/** Imports a file or a dump's folder. Rows that cannot be stored go to the reporter, and the rest is stored. */
export async function importFile(
  location: string,
  namespace: string,
  path: string,
  options: ImportOptions,
  reporter: Reporter,
): Promise<ImportResult[]> {
  if (options.mode === "insert" && options.upsertFields)
    throw new Error("--upsert-fields needs --mode upsert or merge");
  const { jobs, isDump } = await planJobs(parseSelection(namespace), path);
  if (options.shardKey && jobs.length > 1) throw new Error("--shard-key is for one collection at a time");
  const openJob = async (job: Job | undefined): Promise<DocumentFile | undefined> =>
    job?.documentsPath === undefined
      ? undefined
      : openDocumentFile(job.documentsPath, isDump ? { ...options, format: "bson" } : options);
  // The file is opened first, so that one which cannot be read makes no directory and drops nothing.
  let file = await openJob(jobs[0]);
  try {
    if (options.drop && !isDump && file) await requireDocument(file);
    return await withEndpoint(openEndpoint(location, { create: true, shards: options.shards }), async (endpoint) => {
      const results: ImportResult[] = [];
      for (const [index, job] of jobs.entries()) {
        results.push(await new CollectionImport(endpoint, job, file, options, reporter).run());
        await file?.close();
        file = await openJob(jobs[index + 1]);
      }
      return results;
    });
  } finally {
    await file?.close();
  }
}
