import { join } from "node:path";
import { type Batch, decodeBatch } from "../../base/batch.ts";
import { type Doc, doc } from "../../base/values.ts";
import { STANDARD_STREAM } from "../readers/input.ts";
import {
  type CollectionEntry,
  countDocuments,
  findDocuments,
  fullName,
  listCollections,
  listIndexes,
  parseSelection,
} from "../transfer/catalog.ts";
import { type Endpoint, openEndpoint, withEndpoint } from "../transfer/endpoint.ts";
import type { Reporter } from "../transfer/reporter.ts";
import { writableParts } from "../transfer/writes.ts";
import { toJson } from "./json.ts";
import { checkFree, writeOutput } from "./output.ts";

export const EXPORT_FORMATS = ["json", "array", "csv", "tsv", "bson", "dump"] as const;
type ExportFormat = (typeof EXPORT_FORMATS)[number];

export interface ExportOptions {
  readonly format?: ExportFormat;
  readonly query?: Doc;
  readonly fields?: readonly string[];
  readonly sort?: Doc;
  readonly limit?: number;
  readonly canonical?: boolean;
  readonly overwrite?: boolean;
}

export interface ExportResult {
  readonly namespace: string;
  documents: number;
}

function formatOf(path: string): ExportFormat {
  if (/[/\\]$/.test(path)) return "dump";
  if (/\.xlsx?$/i.test(path)) throw new Error("Shardlite writes no workbooks. A spreadsheet opens a .csv file");
  return (/\.(csv|tsv|bson)(\.gz)?$/i.exec(path)?.[1].toLowerCase() as ExportFormat | undefined) ?? "json";
}

/** A projection cannot pick an array's item by number, nor name both a field and a part of it. */
function projectionOf(fields: readonly string[]): Doc {
  const paths = fields.map((field) => field.replace(/\.\d+(\..*)?$/, ""));
  const widest = paths.filter((path) => !paths.some((other) => path.startsWith(`${other}.`)));
  const projection: Doc = new Map(widest.map((path) => [path, 1]));
  return widest.some((path) => path.split(".")[0] === "_id") ? projection : projection.set("_id", 0);
}

class CollectionExport {
  readonly result: ExportResult;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly entry: CollectionEntry,
    private readonly options: ExportOptions,
    private readonly reporter: Reporter,
  ) {
    this.result = { namespace: fullName(entry), documents: 0 };
  }

  private async *batches(projects = true): AsyncGenerator<Batch> {
    const { endpoint, entry, result } = this;
    const { query, fields, sort, limit } = this.options;
    // Counting the matches of a query would run it twice, so the bar measures against the whole collection.
    const size = entry.type === "view" ? Number.POSITIVE_INFINITY : await countDocuments(endpoint, entry);
    const projection = projects && fields ? projectionOf(fields) : undefined;
    result.documents = 0;
    for await (const batch of findDocuments(endpoint, entry, doc({ filter: query, projection, sort, limit }))) {
      for (const part of writableParts(batch)) {
        result.documents += part.count;
        yield part;
        this.reporter.progress(result.namespace, result.documents / Math.min(size, limit ?? size), result.documents);
      }
    }
  }

  async *pieces(format: ExportFormat): AsyncGenerator<string | Buffer> {
    if (format === "json" || format === "array") {
      yield* this.json(format === "array");
    } else if (format === "csv" || format === "tsv") {
      const { findColumns, tableText } = await import("./table.ts");
      const columns = this.options.fields ?? (await findColumns(this.batches()));
      yield* tableText(this.batches(false), columns, format === "csv" ? "," : "\t");
    } else {
      for await (const batch of this.batches()) yield batch.bytes;
    }
  }

  private async *json(isArray: boolean): AsyncGenerator<string> {
    const canonical = this.options.canonical ?? false;
    let isFirst = true;
    for await (const batch of this.batches()) {
      const texts = decodeBatch(batch).map((document) => toJson(document, canonical));
      yield isArray ? `${isFirst ? "[" : ","}\n${texts.join(",\n")}` : `${texts.join("\n")}\n`;
      isFirst = false;
    }
    if (isArray) yield isFirst ? "[]\n" : "\n]\n";
  }

  async dump(folder: string): Promise<void> {
    const { entry } = this;
    const { name, type, options } = entry;
    if (type === "timeseries") {
      this.reporter.problem(
        `${fullName(entry)} was left out: a time series is dumped by mongodump, or exported as JSON`,
      );
      return;
    }
    const [documentsPath, metadataPath] = dumpPaths(folder, entry);
    const metadata = doc({ indexes: await listIndexes(this.endpoint, entry), collectionName: name, type, options });
    if (type !== "view") await writeOutput(documentsPath, this.pieces("bson"));
    await writeOutput(metadataPath, [toJson(metadata, true)]);
  }
}

function dumpPaths(folder: string, { db, name }: CollectionEntry): string[] {
  const stem = encodeURIComponent(name).replaceAll("*", "%2A");
  return [".bson", ".metadata.json"].map((ending) => join(folder, db, stem + ending));
}

/** Writes a collection to a file or, for "-", to standard output. A dump can take a database, or "*" for all. */
export async function exportFile(
  location: string,
  namespace: string,
  path: string,
  options: ExportOptions,
  reporter: Reporter,
): Promise<ExportResult[]> {
  const selection = parseSelection(namespace);
  const format = options.format ?? formatOf(path);
  if (format === "dump" && path === STANDARD_STREAM) throw new Error("A dump needs the name of a folder");
  if (format !== "dump" && selection.name === undefined) {
    throw new Error("A file holds one collection. Name it as DATABASE.COLLECTION, or pass --format dump");
  }
  if (options.canonical && format !== "json" && format !== "array") throw new Error("--canonical is for JSON");
  return withEndpoint(openEndpoint(location), async (endpoint) => {
    const entries = await listCollections(endpoint, selection);
    if (entries.length === 0) throw new Error(`No collection matches ${namespace}`);
    const paths = format === "dump" ? entries.flatMap((entry) => dumpPaths(path, entry)) : [path];
    for (const target of paths) await checkFree(target, options.overwrite);
    const jobs = entries.map((entry) => new CollectionExport(endpoint, entry, options, reporter));
    for (const job of jobs) await (format === "dump" ? job.dump(path) : writeOutput(path, job.pieces(format)));
    return jobs.map((job) => job.result);
  });
}
