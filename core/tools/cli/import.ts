import { type Command, Option } from "commander";
import { counted } from "../../base/display/figures.ts";
import { type ImportOptions, type ImportResult, importFile } from "../import/import.ts";
import { IMPORT_MODES } from "../import/store.ts";
import { addReadOptions, integerOption, keyPattern, nameList } from "./arguments.ts";
import { examples, runReporting } from "./terminal.ts";

const EXAMPLES = [
  "import ./data cities.zips zips.json --shards 3 --shard-key _id:hashed",
  "import mongodb://localhost:27017 shop.prices prices.csv --mode upsert --upsert-fields sku",
  'import ./data "*" dump/',
];

function summaryOf({ namespace, stored, matched, refused, indexes }: ImportResult): string {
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
    .addHelpText("after", examples(EXAMPLES, "some rows, indexes or collections were not stored"))
    .action((location: string, namespace: string, file: string, options: ImportOptions) =>
      runReporting(async (reporter) => (await importFile(location, namespace, file, options, reporter)).map(summaryOf)),
    );
}
