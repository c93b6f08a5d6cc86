// Exports collections as JSON, CSV, TSV, BSON or a mongodump folder.
import { join } from "node:path";
import { type Batch, decodeBatch } from "../../base/batch.ts";
import { RAW_VALUE_START, toJson } from "../../base/json/lossless.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, doc, integer } from "../../base/values.ts";
import { type Endpoint, withEndpoint } from "../../doors/endpoint.ts";
import { DOCUMENT_COUNT, stemOfName } from "../readers/dump.ts";
import { STANDARD_STREAM } from "../readers/input.ts";
import {
  countDocuments,
  findDocuments,
  fullName,
  type ListedCollection,
  listCollectionsAt,
  listIndexes,
  type Namespace,
  parseSelection,
} from "../transfer/catalog.ts";
import { openEndpoint } from "../transfer/locations.ts";
import { writableParts } from "../transfer/writes.ts";
import { findColumns } from "./columns.ts";
import { Outputs } from "./output.ts";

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
    private readonly entry: ListedCollection,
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
      const { tableText } = await import("./csv.ts");
      const columns = await findColumns(this.batches(false), this.options.fields, this.reporter);
      yield* tableText(this.batches(false), columns, format === "csv" ? "," : "\t");
    } else {
      for await (const batch of this.batches()) yield batch.bytes;
    }
  }

  private async *json(isArray: boolean): AsyncGenerator<string> {
    const canonical = this.options.canonical ?? false;
    let isFirst = true;
    let hasRawValue = false;
    for await (const batch of this.batches()) {
      const texts = decodeBatch(batch).map((document) => toJson(document, canonical));
      hasRawValue ||= texts.some((text) => text.includes(RAW_VALUE_START));
      yield isArray ? `${isFirst ? "[" : ","}\n${texts.join(",\n")}` : `${texts.join("\n")}\n`;
      isFirst = false;
    }
    if (isArray) yield isFirst ? "[]\n" : "\n]\n";
    if (hasRawValue)
      this.reporter.note("Some values have no Extended JSON, and are in $bson, which only Shardlite reads.");
  }

  async dump(outputs: Outputs, [documentsPath, metadataPath]: readonly string[]): Promise<void> {
    const { entry } = this;
    const { name, type, options } = entry;
    if (type === "timeseries") {
      this.reporter.problem(
        `${fullName(entry)} was left out: a time series is dumped by mongodump, or exported as JSON`,
      );
      return;
    }
    const metadata = doc({ indexes: await listIndexes(this.endpoint, entry), collectionName: name, type, options });
    if (type !== "view") await outputs.write(documentsPath, () => this.pieces("bson"));
    await outputs.write(metadataPath, () => [
      toJson(metadata.set(DOCUMENT_COUNT, integer(this.result.documents)), true),
    ]);
  }
}

/** Returns the two files of each collection. Their names do not depend on which others are dumped with it. */
function dumpPaths(folder: string, entries: readonly Namespace[], all: readonly Namespace[]): string[][] {
  const folded = (namespace: Namespace): string => fullName(namespace).toLowerCase();
  const counts = new Map<string, number>();
  for (const key of all.map(folded)) counts.set(key, (counts.get(key) ?? 0) + 1);
  return entries.map((entry) => {
    const stem = stemOfName(entry.name, (counts.get(folded(entry)) ?? 0) > 1);
    return [".bson", ".metadata.json"].map((ending) => join(folder, entry.db, stem + ending));
  });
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
    const entries = await listCollectionsAt(endpoint, selection);
    if (entries.length === 0) throw new Error(`No collection matches ${namespace}`);
    const jobs = entries.map((entry) => new CollectionExport(endpoint, entry, options, reporter));
    const files =
      format === "dump" ? dumpPaths(path, entries, await listCollectionsAt(endpoint, { db: selection.db })) : [[path]];
    await Outputs.produce(
      { paths: files.flat(), inputs: [location], overwrite: options.overwrite },
      async (outputs) => {
        for (const [at, job] of jobs.entries()) {
          await (format === "dump" ? job.dump(outputs, files[at]) : outputs.write(path, () => job.pieces(format)));
        }
      },
    );
    return jobs.map((job) => job.result);
  });
}
