import { type Command, Option } from "commander";
import { counted } from "../../base/display/figures.ts";
import { EXPORT_FORMATS, type ExportOptions, exportFile } from "../export/export.ts";
import { STANDARD_STREAM } from "../readers/input.ts";
import { integerOption, jsonDocument, keyPattern, nameList } from "./arguments.ts";
import { examples, runReporting } from "./terminal.ts";

const EXAMPLES = [
  "export ./data cities.zips zips.json",
  `export ./data cities.zips ny.csv --query '{ state: "NY" }' --fields city,pop --sort pop:-1`,
  'export mongodb://localhost:27017 "*" dump/',
];

function run(location: string, namespace: string, file = STANDARD_STREAM, options: ExportOptions = {}): Promise<void> {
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
    .addHelpText("after", examples(EXAMPLES, "a collection was left out"))
    .action(run);
}
