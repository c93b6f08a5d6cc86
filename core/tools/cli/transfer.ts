// The commands that move data in and out: import, export and migrate.
import { type Command, Option } from "commander";
import { counted } from "../../base/display/figures.ts";
import { EXPORT_FORMATS, type ExportOptions, exportFile } from "../export/export.ts";
import type { ImportOptions, ImportResult } from "../import/collection.ts";
import { importFile } from "../import/import.ts";
import { IMPORT_MODES } from "../import/store.ts";
import type { Migrated } from "../migrate/copy.ts";
import { type MigrateOptions, migrate } from "../migrate/migrate.ts";
import { STANDARD_STREAM } from "../readers/input.ts";
import { addReadOptions, integerOption, jsonDocument, keyPattern, nameList } from "./arguments.ts";
import { examples, runReporting } from "./terminal.ts";

const IMPORT_EXAMPLES = [
  "import ./data cities.zips zips.json --shards 3 --shard-key _id:hashed",
  "import mongodb://localhost:27017 shop.prices prices.csv --mode upsert --upsert-fields sku",
  'import ./data "*" dump/',
];

function importSummary({ namespace, stored, matched, refused, indexes }: ImportResult): string {
  return [
    `Stored ${counted(stored, "document")} in ${namespace}`,
    matched ? ` (${counted(matched, "update")} of what was there)` : "",
    indexes ? ` and built ${counted(indexes, "index", "indexes")}` : "",
    refused ? `. ${counted(refused, "row was", "rows were")} not stored.` : ".",
  ].join("");
}

export function defineImport(command: Command): void {
  command
    .description("load JSON, CSV, TSV, an NeDB file or a mongodump folder")
    .argument("<location>", "a directory, made if need be, or a mongodb:// address")
    .argument("<namespace>", 'DATABASE.COLLECTION; for a dump also DATABASE, or "*" for all')
    .argument("<file>", "the file, which may be gzipped; a dump's folder; or - for standard input")
    .option("--shard-key <key>", "shard the collection first, as in state,city or _id:hashed", keyPattern("hashed"))
    .option("--no-presplit", "leave a ranged key as one chunk, where otherwise each shard gets an even one")
    .option("--shards <count>", "how many shards a new directory gets", integerOption(1))
    .option("--drop", "replace the collection, once its replacement is whole")
    .addOption(new Option("--mode <mode>", "upsert replaces a match; merge sets its fields").choices(IMPORT_MODES))
    .option("--upsert-fields <names>", "the fields to match by, in place of _id", nameList)
    .option("--no-indexes", "leave out the indexes of a dump or an NeDB file");
  addReadOptions(command)
    .addHelpText("after", examples(IMPORT_EXAMPLES, "some rows, indexes or collections were not stored"))
    .action((location: string, namespace: string, file: string, options: ImportOptions) =>
      runReporting(async (reporter) =>
        (await importFile(location, namespace, file, options, reporter)).map(importSummary),
      ),
    );
}

const EXPORT_EXAMPLES = [
  "export ./data cities.zips zips.json",
  `export ./data cities.zips ny.csv --query '{ state: "NY" }' --fields city,pop --sort pop:-1`,
  'export mongodb://localhost:27017 "*" dump/',
];

function runExport(
  location: string,
  namespace: string,
  file = STANDARD_STREAM,
  options: ExportOptions = {},
): Promise<void> {
  return runReporting(async (reporter) => {
    const results = await exportFile(location, namespace, file, options, reporter);
    return results.map((result) => `Exported ${counted(result.documents, "document")} from ${result.namespace}.`);
  }, console.error);
}

export function defineExport(command: Command): void {
  const format = "json is a document a line; by default told from the name: .csv, .tsv, .bson, or a final / for a dump";
  command
    .description("write a collection as JSON, CSV, TSV or a mongodump folder")
    .argument("<location>", "a directory or a mongodb:// address")
    .argument("<namespace>", 'DATABASE.COLLECTION; for a dump also DATABASE, or "*" for all')
    .argument("[file]", "the file, gzipped if it ends in .gz, or a dump's folder; without it, standard output")
    .addOption(new Option("--format <format>", format).choices(EXPORT_FORMATS))
    .option("--query <filter>", "only the documents that match", jsonDocument)
    .option("--fields <names>", "only these fields, as in name,address.city", nameList)
    .option("--sort <order>", "the order, as in state,pop:-1", keyPattern(-1))
    .option("--limit <count>", "at most this many documents", integerOption(1))
    .option("--canonical", "canonical Extended JSON, with every number in a wrapper")
    .option("--overwrite", "replace files that exist")
    .addHelpText("after", examples(EXPORT_EXAMPLES, "a collection was left out"))
    .action(runExport);
}

const MIGRATE_EXAMPLES = [
  "migrate ./data mongodb://localhost:27017",
  "migrate mongodb://localhost:27017 ./copy --only shop,cities.zips",
];

function migrationSummary({ namespace, isView, documents, indexes, chunks }: Migrated): string {
  const parts = [
    isView ? "a view" : counted(documents, "document"),
    indexes && counted(indexes, "secondary index", "secondary indexes"),
    chunks && counted(chunks, "chunk"),
  ];
  return `Copied and verified ${namespace}: ${parts.filter(Boolean).join(", ")}.`;
}

export function defineMigrate(command: Command): void {
  command
    .description("copy documents, indexes, options, shard keys, chunks and zones to or from MongoDB, and verify them")
    .argument("<from>", "a directory or a mongodb:// address; nothing should write to it meanwhile")
    .argument("<to>", "a directory, made if need be, or a mongodb:// address")
    .option("--only <namespaces>", "only these databases and collections", (text: string, earlier: string[] = []) => [
      ...earlier,
      ...nameList(text),
    ])
    .option("--resume", "go on with a migration that was interrupted")
    .option("--drop", "replace the collections that the target already has, each once its copy is verified")
    .option("--shards <count>", "how many shards a new directory gets; by default the source's", integerOption(1))
    .addHelpText("after", examples(MIGRATE_EXAMPLES, "some collections are not complete"))
    .action((from: string, to: string, options: MigrateOptions) =>
      runReporting(async (reporter) => (await migrate(from, to, options, reporter)).map(migrationSummary)),
    );
}
