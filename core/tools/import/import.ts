// A whole import: finds the collections in a file or a dump, and imports each.
import { stat } from "node:fs/promises";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/log.ts";
import { isUserData } from "../../cluster/config/namespace.ts";
import { type Endpoint, isReachable, withEndpoint } from "../../doors/endpoint.ts";
import { type DumpedCollection, listDump, optionsOf } from "../readers/dump.ts";
import { type DocumentFile, openDocumentFile } from "../readers/file.ts";
import type { BadRow } from "../readers/reader.ts";
import { fullName, type NamespaceSelection, parseSelection, viewsLast } from "../transfer/catalog.ts";
import { openEndpoint } from "../transfer/locations.ts";
import { CollectionImport, type ImportJob, type ImportOptions, type ImportResult } from "./collection.ts";

function chooseFromDump(
  dumped: DumpedCollection[],
  { db, name }: NamespaceSelection,
  folder: string,
): DumpedCollection[] {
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

async function planJobs(selection: NamespaceSelection, path: string): Promise<ImportJob[]> {
  if ((await stat(path).catch(() => undefined))?.isDirectory()) {
    const chosen = chooseFromDump(await listDump(path), selection, path);
    return viewsLast(chosen, optionsOf).map((one) => ({ ...one, isDumped: true }));
  }
  const { db, name } = selection;
  if (db === undefined || name === undefined) throw new Error("A file goes into one collection: DATABASE.COLLECTION");
  return [{ db, name, documentsPath: path, isDumped: false }];
}

/** A failed export, or the wrong file, is refused before a directory is made. */
async function requireDocument(file: DocumentFile): Promise<void> {
  let first: BadRow | undefined;
  for await (const { documents, bad } of file.rows()) {
    if (documents.count > 0) return;
    first ??= bad[0];
  }
  const cause = first ? ` that can be read (line ${first.line}: ${first.message})` : "";
  throw new Error(`The file holds no document${cause}, so nothing was dropped`);
}

async function withFile<T>(
  job: ImportJob,
  options: ImportOptions,
  work: (file?: DocumentFile) => Promise<T>,
): Promise<T> {
  if (job.documentsPath === undefined) return work();
  const file = await openDocumentFile(job.documentsPath, job.isDumped ? { ...options, format: "bson" } : options);
  return work(file).finally(() => file.close());
}

/** One collection that fails does not keep the others from being imported. */
async function importEach(
  endpoint: Endpoint,
  jobs: readonly ImportJob[],
  options: ImportOptions,
  reporter: Reporter,
): Promise<ImportResult[]> {
  const results: ImportResult[] = [];
  for (const job of jobs) {
    try {
      results.push(
        await withFile(job, options, (file) => new CollectionImport(endpoint, job, file, options, reporter).run()),
      );
    } catch (error) {
      if (!(await isReachable(endpoint))) throw error;
      reporter.problem(`${fullName(job)}: ${messageOf(error)}`);
    }
  }
  if (results.length === 0 && jobs.length > 0) throw new Error("No collection could be imported");
  return results;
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
  const jobs = await planJobs(parseSelection(namespace), path);
  if (options.shardKey && jobs.length > 1) throw new Error("--shard-key is for one collection at a time");
  const open = (): Promise<Endpoint> => openEndpoint(location, { writes: true, shards: options.shards });
  if (jobs.length !== 1) return withEndpoint(open(), (endpoint) => importEach(endpoint, jobs, options, reporter));
  const [job] = jobs;
  // The file is opened first, so that one which cannot be read makes no directory.
  return withFile(job, options, async (file) => {
    if (options.drop && !job.isDumped && file) await requireDocument(file);
    return [
      await withEndpoint(open(), (endpoint) => new CollectionImport(endpoint, job, file, options, reporter).run()),
    ];
  });
}
